"""The data folder, which holds the projects: where a scan's files go, and whether they will fit."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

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


@dataclass
class DataFolder:
    """Every method except `path_of` and `writer` uses the disk, and so can block."""

    data_dir: Path
    layout: Layout
    standalone: bool
    keep_free_bytes: int
    open_files: OpenFiles
    # The scan number of each file in the latest project, so that each header is read only once.
    _scan_numbers: dict[Path, int | None] = field(default_factory=dict)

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
        own_path, known = self.path_of(plan), self._scan_numbers
        paths = []
        with contextlib.suppress(OSError):
            paths = sorted(set(own_path.parent.glob("[!.]*.fits")) - {own_path})
        self._scan_numbers = {
            path: known[path] if path in known else _scan_number_of(path) for path in paths
        }
        return next((path for path in paths if self._scan_numbers[path] == plan.number), None)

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


def _scan_number_of(path: Path) -> int | None:
    """None for a self-test, which takes no number of its own, and for a file that is unreadable."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                primary = Header.read(file.fileno(), 0)
            if primary and not primary.integer("SELFTEST"):
                return primary.integer("SCAN")
    return None
