"""Checking many files: each by itself, and those of a folder against each other."""

from collections.abc import Iterator
from pathlib import Path

from ccbmgr.archive.project_folder import Found
from ccbmgr.verify.checker import Report, verify_file
from ccbmgr.verify.model import Finding, Rule


def verify_all(found: Found) -> Iterator[Report]:
    for folder, error in found.errors.items():
        yield Report(folder, error=error)
    first_uses: dict[tuple[object, ...], tuple[float, Path]] = {}
    for path, in_folder in found.files.items():
        report = verify_file(path, in_project=in_folder)
        if in_folder and (scan := report.scan):
            key = (path.parent, scan.project, report.device, scan.number)
            start_s, first = first_uses.setdefault(key, (scan.start_s, path))
            # A copy, or another bank's file, has the same start and is the same scan.
            if start_s != scan.start_s:
                text = f"is {scan.number}, which is also the number of {first.name}"
                report.findings.append(Finding(Rule.SCAN_NUMBER, "PRIMARY", "SCAN", text))
        yield report
