"""Lists many scans, one line each. It reads headers and very few rows, so it is quick."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from ccbmgr.analysis.summary import (
    Json,
    logged_scans,
    rows_and_time,
    scan_facts,
    troubles_as_json,
)
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.archive.file_kinds import BACKENDS, kind_of, part_of, project_of
from ccbmgr.archive.project_folder import plain_name
from ccbmgr.base.errors import FileError
from ccbmgr.base.progress import tracked
from ccbmgr.fits.reading import FitsFile, open_fits

_FACTS = ("project", "device", "number", "start", "source")


@dataclass(frozen=True)
class ScansWithoutFile:
    project: str | None
    device: str | None
    ranges: list[tuple[int, int]]  # the first and last number of each run of scans


class Listing:
    """`scans` has a line for each scan of a backend among `paths`, in time order."""

    def __init__(self, paths: Collection[Path]) -> None:
        self.errors: dict[Path, str] = {}
        self.other_files = 0
        self._lines: dict[tuple[object, ...], Json] = {}
        self._numbers_by_project: dict[str | None, set[int]] = {}
        for path in tracked(paths, "files"):
            try:
                with open_fits(path) as file:
                    self._add(file)
            except FileError as error:
                self.errors[path] = str(error)
        self.scans = sorted(self._lines.values(), key=lambda line: line["start"] or "")

    def _add(self, file: FitsFile) -> None:
        numbers = []
        if line := _line_of(file):
            # A file and its gzipped copy are one scan.
            identity = (file.path.parent, plain_name(file.path.name), line["start"])
            self._lines.setdefault(identity, line)
            numbers = [line["number"]]
        else:
            if kind_of(file.primary) == "ScanLog":
                numbers = [scan["number"] for scan in logged_scans(file)]
            self.other_files += 1
        known = self._numbers_by_project.setdefault(project_of(file.primary), set())
        known.update(number for number in numbers if isinstance(number, int))

    def scans_without_file(self) -> list[ScansWithoutFile]:
        """For each device of each project, the scan numbers for which it has no file.

        A project's numbers run from the lowest to the highest that a backend's file or its ScanLog
        mentions. So scans missed at the end of a night are found too, if the ScanLog has them.
        """
        numbers_by_device: dict[tuple[str | None, str | None], set[int]] = {}
        for line in self.scans:
            if isinstance(line["number"], int):
                device = (line["project"], line["device"])
                numbers_by_device.setdefault(device, set()).add(line["number"])
        found = []
        for (project, device_name), numbers in numbers_by_device.items():
            known = self._numbers_by_project.get(project, set()) | numbers
            fence = [min(known) - 1, *sorted(numbers), max(known) + 1]
            ranges = [(a + 1, b - 1) for a, b in itertools.pairwise(fence) if b > a + 1]
            if ranges:
                found.append(ScansWithoutFile(project, device_name, ranges))
        return found


def _line_of(file: FitsFile) -> Json | None:
    """A fact that the file does not record is None."""
    if (kind := kind_of(file.primary)) not in BACKENDS:
        return None
    facts, table = scan_facts(file.primary), file.table("DATA")
    reader = CcbReader(file) if kind == "CCB" else None
    missing = table.header.get("NMISSING")
    if reader and missing is not None:
        length_s = round((table.nrows + missing) * reader.setup.duration_s, 4)
    else:
        length_s = rows_and_time(file, kind).get("time", {}).get("span_s")
    troubles = reader.troubles if reader else None
    return {
        "file": str(file.path),
        "kind": kind,
        **{name: facts.get(name) for name in _FACTS},
        "part": part_of(file.primary),
        "length_s": length_s,
        "end": table.header.get("SCANEND"),
        "missing": missing,
        "troubles": None if troubles is None else troubles_as_json(troubles),
        "simulated": facts.get("simulated"),
        "selftest": bool(file.primary.get("SELFTEST")),
    }
