"""The data folder, which holds the projects: where a scan's files go, and whether they will fit."""

import contextlib
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccbmgr.archive import gbt
from ccbmgr.archive.ccb_format import Layout
from ccbmgr.archive.ccb_writer import CcbWriter, row_bytes
from ccbmgr.archive.if_file import write_if_file
from ccbmgr.archive.open_files import OpenFiles
from ccbmgr.archive.progress_cards import read_progress
from ccbmgr.archive.scan_log import LoggedScan, log_scan
from ccbmgr.base import disk
from ccbmgr.base.errors import DiskError, FileError
from ccbmgr.catalogue import YGOR_MISLABELLED
from ccbmgr.fits.header import BLOCK, read_primary
from ccbmgr.instrument.plan import ScanPlan

_HEADERS_BYTES = 10 * BLOCK
_NO_NUMBER = 0
_NAMES_AT_ONCE = 1000
# An entry that sorts after every file's, so that a search always lands on one.
_LAST_HASH, _LAST_NUMBER = np.array([2**63 - 1]), np.array([_NO_NUMBER])


class _ScanNumbers:
    """The scan number of each file in the latest folder, so that each header is read only once.

    A project can have many thousands of files, so this keeps only a hash of each one's path.
    """

    def __init__(self) -> None:
        self._hashes, self._numbers = _LAST_HASH, _LAST_NUMBER  # both in order of hash

    def files_numbered(self, folder: Path, number: int) -> list[Path]:
        """Raises OSError if the folder cannot be listed."""
        found, hashes, numbers = [], [_LAST_HASH], [_LAST_NUMBER]
        with os.scandir(folder) as entries:
            while names := [entry.name for entry in itertools.islice(entries, _NAMES_AT_ONCE)]:
                hashes.append(np.fromiter(map(hash, names), np.int64) ^ hash(folder))
                numbers.append(self._look_up(folder, names, hashes[-1]))
                found += [folder / names[i] for i in np.flatnonzero(numbers[-1] == number)]
        order = (all_hashes := np.concatenate(hashes)).argsort()
        self._hashes, self._numbers = all_hashes[order], np.concatenate(numbers)[order]
        return sorted(found)

    def _look_up(self, folder: Path, names: list[str], hashes: NDArray[Any]) -> NDArray[Any]:
        places = self._hashes.searchsorted(hashes)
        numbers = self._numbers[places]
        for new in np.flatnonzero(self._hashes[places] != hashes):
            numbers[new] = _scan_number_of(folder, names[new])
        return numbers


@dataclass
class DataFolder:
    """Every method except `path_of` and `writer` uses the disk, and so can block."""

    data_dir: Path
    layout: Layout
    standalone: bool
    keep_free_bytes: int
    open_files: OpenFiles
    _scan_numbers: _ScanNumbers = field(default_factory=_ScanNumbers)

    def path_of(self, plan: ScanPlan, folder: str | None = None) -> Path:
        """The scan's file in the device's folder, or in `folder` if that is given."""
        return gbt.scan_path(self.data_dir, plan.project, folder or plan.device, plan.start_s)

    def writer(self, plan: ScanPlan) -> CcbWriter:
        return CcbWriter(self.path_of(plan), plan, self.layout, self.open_files)

    def check(self, plan: ScanPlan, seconds: Iterable[int]) -> dict[int, Path]:
        """Raise DiskError if the scan could not be written. This leaves nothing behind.

        A file is named for its scan's start. So this also returns each of the start times in
        `seconds` whose name is already taken, with the file that has it.
        """
        size = _HEADERS_BYTES + plan.expected * row_bytes(plan, self.layout)
        folders = (plan.device, gbt.IF_FOLDER) if self.standalone else (plan.device,)
        for path in (self.path_of(plan, folder) for folder in folders):
            with disk.writing(path):
                nearest = next(folder for folder in path.parents if os.path.lexists(folder))
                with tempfile.TemporaryFile(dir=nearest):  # which proves that we may write there
                    self._check_room(nearest, size)
        return {
            second: path
            for second in seconds
            for folder in folders
            if os.path.lexists(path := self.path_of(replace(plan, start_s=second), folder))
        }

    def count_parts(self, plan: ScanPlan) -> int:
        """How many files the scan that starts on `plan.start_s` already has."""
        first = self.path_of(plan)
        if _part_of_scan(first, plan.number) != 1 and not _is_mislabelled(first):
            return 0
        with disk.writing(first):
            later = [name for name in os.listdir(first.parent) if name > first.name]
        return max([1, *(_part_of_scan(first.with_name(name), plan.number) for name in later)])

    def free_bytes(self) -> int:
        with disk.writing(self.data_dir):
            return shutil.disk_usage(self.data_dir).free

    def same_number(self, plan: ScanPlan) -> Path | None:
        """Another of the device's files in the project that has the plan's scan number."""
        if plan.part > 1:
            return None  # it shares its number with the scan's first part, which was checked
        own_path, paths = self.path_of(plan), []
        with contextlib.suppress(OSError):
            paths = self._scan_numbers.files_numbered(own_path.parent, plan.number)
        return next((path for path in paths if path != own_path), None)

    def write_side_files(self, plan: ScanPlan, ended_s: float | None = None) -> None:
        """In standalone mode, add whatever the scan's IF file and ScanLog rows still lack."""
        if not self.standalone:
            return
        disk.remove_temporary_names(if_path := self.path_of(plan, gbt.IF_FOLDER))
        if not os.path.lexists(if_path):
            write_if_file(if_path, plan)
        path = self.path_of(plan)
        log_scan(LoggedScan(path, plan.project, plan.number, plan.start_s, plan.simulated), ended_s)

    def _check_room(self, folder: Path, size: int) -> None:
        free = shutil.disk_usage(folder).free
        if size > free - self.keep_free_bytes:
            spare = self.keep_free_bytes / 1e6
            kept = f", and keep_free_mb holds back {spare:,.0f}" if spare else ""
            raise DiskError(
                f"the scan needs {size / 1e6:,.2f} MB, but {folder} has {free / 1e6:,.2f} MB free"
                f"{kept}; make room or shorten the scan"
            )


def _is_mislabelled(path: Path) -> bool:
    with contextlib.suppress(FileError):
        found = read_progress(path) if os.path.isfile(path) else None
        return found is not None and YGOR_MISLABELLED.id in found[1].troubles
    return False


def _part_of_scan(path: Path, number: int) -> int:
    """Which part of scan `number` this file is, or 0 if it is none."""
    if path.suffix == ".fits" and os.path.isfile(path):
        with contextlib.suppress(OSError):
            primary = read_primary(path)
            if primary.integer("SCAN") == number:
                return primary.integer("PART") or 1
    return 0


def _scan_number_of(folder: Path, name: str) -> int:
    """A self-test takes no number of its own, and a file that is unreadable shows none."""
    path = os.path.join(folder, name)  # a Path would leave its name in Python's table of strings
    if name.endswith(".fits") and not name.startswith(".") and os.path.isfile(path):
        with contextlib.suppress(OSError):
            primary = read_primary(path)
            if not primary.integer("SELFTEST") and primary.integer("SCAN") < 2**63:
                return primary.integer("SCAN")
    return _NO_NUMBER
