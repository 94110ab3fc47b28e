"""Checking many files: each by itself, and then the files of each project against each other."""

import collections
import functools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ccbmgr.archive.project_folder import Found, is_project_folder, plain_name, time_in_name
from ccbmgr.base.progress import tracked
from ccbmgr.verify.checker import Report, verify_file
from ccbmgr.verify.model import Finding, Rule


def verify_all(found: Found) -> Iterator[Report]:
    """Reports come a project at a time. A file that was named directly is checked by itself."""
    for folder, error in found.errors.items():
        yield Report(folder, error=error)
    named = [path for path, in_folder in found.files.items() if not in_folder]
    yield from [verify_file(path) for path in tracked(named, "files")]
    in_folders = (path for path, in_folder in found.files.items() if in_folder)
    for folder, paths in _by_project(in_folders).items():
        reports = [verify_file(path, in_project=True) for path in tracked(paths, "files")]
        # A replaced file already has its finding, and must not get the others blamed.
        genuine = [r for r in reports if all(f.rule is not Rule.FILE_NAME for f in r.findings)]
        _check_project_ids(folder, genuine)
        _check_scan_numbers(genuine)
        yield from reports


def _by_project(paths: Iterable[Path]) -> dict[Path, list[Path]]:
    """The files by their project's folder, or by their own folder if it is in no project."""
    projects: dict[Path, list[Path]] = collections.defaultdict(list)
    is_project = functools.cache(is_project_folder)
    for path in paths:
        folder = path.parent
        is_device_folder = is_project(folder.parent) and not is_project(folder)
        projects[folder.parent if is_device_folder else folder].append(path)
    return projects


def _check_project_ids(folder: Path, reports: Sequence[Report]) -> None:
    """Report each file whose PROJID is not the usual one.

    Folders' names only break a tie, since they may have been changed. A file that a user has
    named is left out, since people collect files from several projects in that way.
    """
    compared = [
        report
        for report in reports
        if report.project_id and (report.kind == "ScanLog" or time_in_name(report.path))
    ]
    counts = collections.Counter(report.project_id for report in compared)
    if len(counts) < 2:
        return
    folder_names = [plain_name(part) for part in folder.absolute().parts]
    usual = max(counts, key=lambda name: (counts[name], plain_name(name) in folder_names))
    others = "another file has" if counts[usual] == 1 else f"{counts[usual]:,} other files have"
    for report in compared:
        if report.project_id != usual:
            text = f"is {report.project_id!r}, but {others} {usual!r}"
            report.findings.append(Finding(Rule.PROJECT_ID, "PRIMARY", "PROJID", text))


def _check_scan_numbers(reports: Sequence[Report]) -> None:
    first_uses: dict[tuple[object, ...], tuple[float, Path]] = {}
    for report in reports:
        if scan := report.scan:
            key = (report.path.parent, scan.project, report.device, scan.number, scan.part)
            first_start_s, first_path = first_uses.setdefault(key, (scan.start_s, report.path))
            # A copy, or another bank's file, has the same start and so is the same scan.
            if scan.start_s != first_start_s:
                text = f"is {scan.number}, which is also the number of {first_path.name}"
                report.findings.append(Finding(Rule.SCAN_NUMBER, "PRIMARY", "SCAN", text))
