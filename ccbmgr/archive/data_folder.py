"""The data folder, which holds the projects: where a scan's files go, and whether they will fit."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ccbmgr.archive import gbt
from ccbmgr.archive.ccb_format import Layout
from ccbmgr.archive.ccb_writer import CcbWriter, row_bytes
from ccbmgr.archive.if_file import write_if_file
from ccbmgr.archive.open_files import OpenFiles
from ccbmgr.archive.scan_log import LoggedScan, log_scan
from ccbmgr.base import disk
from ccbmgr.base.errors import DiskError
from ccbmgr.fits.header import BLOCK, Header
from ccbmgr.instrument.plan import ScanPlan

_HEADERS_BYTES = 10 * BLOCK
_NO_NUMBER = 0


class _ScanNumbers:
    """The scan number of each file in the latest folder, so that each header is read only once.

    A project can have many thousands of files, so this keeps only a hash of each one's path.
    """

    def __init__(self) -> None:
        self._hashes = np.empty(0, np.int64)  # sorted
        self._numbers = np.empty(0, np.int64)  # in the same order

    def files_numbered(self, folder: Path, number: int) -> list[Path]:
        """Raises OSError if the folder cannot be listed."""
        names = os.listdir(folder)
        hashes = np.fromiter(map(hash, names), np.int64, len(names)) ^ hash(folder)
        order = hashes.argsort()
        hashes = hashes[order]

        places = self._hashes.searchsorted(hashes)
        is_known = places < self._hashes.searchsorted(hashes, side="right")
        numbers = np.empty_like(hashes)
        numbers[is_known] = self._numbers[places[is_known]]
        for new in np.flatnonzero(~is_known):
            numbers[new] = _scan_number_of(folder, names[order[new]])
        self._hashes, self._numbers = hashes, numbers
        return sorted(folder / names[i] for i in order[numbers == number])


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


def _scan_number_of(folder: Path, name: str) -> int:
    """A self-test takes no number of its own, and a file that is unreadable shows none."""
    path = os.path.join(folder, name)  # a Path would leave its name in Python's table of strings
    if name.endswith(".fits") and not name.startswith(".") and os.path.isfile(path):
        with contextlib.suppress(OSError), open(path, "rb") as file:
            primary = Header.read(file.fileno(), 0) or Header()
            if not primary.integer("SELFTEST") and primary.integer("SCAN") < 2**63:
                return primary.integer("SCAN")
    return _NO_NUMBER
