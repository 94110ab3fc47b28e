"""All the files of one scan: the CCB file and, in standalone mode, the IF file and the ScanLog."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ccbmgr.archive import gbt
from ccbmgr.archive.ccb_format import Layout
from ccbmgr.archive.ccb_writer import CcbWriter, row_bytes
from ccbmgr.archive.if_file import write_if_file
from ccbmgr.archive.open_files import OpenFiles
from ccbmgr.archive.scan_log import LoggedScan, log_scan
from ccbmgr.base import disk
from ccbmgr.base.errors import CcbError, DiskError
from ccbmgr.base.times import NS_PER_S
from ccbmgr.fits.header import BLOCK
from ccbmgr.instrument.integrations import Batch
from ccbmgr.instrument.plan import End, ScanPlan

_HEADERS_BYTES = 10 * BLOCK


@dataclass(frozen=True)
class DataFolder:
    """Where and how scans are written."""

    data_dir: Path
    layout: Layout
    standalone: bool
    keep_free_bytes: int
    open_files: OpenFiles

    def check(self, plan: ScanPlan) -> None:
        """Raise DiskError if the scan could not be written. This leaves nothing behind."""
        folders = (plan.device, gbt.IF_FOLDER) if self.standalone else (plan.device,)
        size = _HEADERS_BYTES + plan.expected * row_bytes(plan, self.layout)
        for path in (gbt.scan_path(self.data_dir, plan, folder) for folder in folders):
            with disk.writing(path):
                if os.path.lexists(path):
                    raise DiskError(f"{path} exists and is never overwritten; start a second later")
                nearest = next(folder for folder in path.parents if os.path.lexists(folder))
                with tempfile.TemporaryFile(dir=nearest):
                    self._check_room(nearest, size)

    def _check_room(self, folder: Path, size: int) -> None:
        free = shutil.disk_usage(folder).free
        if size > free - self.keep_free_bytes:
            spare = self.keep_free_bytes / 1e6
            kept = f", and keep_free_mb holds back {spare:,.0f}" if spare else ""
            raise DiskError(
                f"the scan needs {size / 1e6:,.2f} MB, but {folder} has {free / 1e6:,.2f} MB free"
                f"{kept}; make room or shorten the scan"
            )


class ScanFiles:
    """Nothing is created before the first rows. Every method blocks, and can raise DiskError."""

    def __init__(self, data_folder: DataFolder, plan: ScanPlan) -> None:
        self.path = gbt.scan_path(data_folder.data_dir, plan)
        self.side_problem: str | None = None  # with the IF file or the ScanLog, not with the data
        self._data_folder, self._plan = data_folder, plan
        self._logged = LoggedScan(
            self.path, plan.project, plan.number, plan.start_s, plan.simulated
        )
        self._writer: CcbWriter | None = None
        self._start_ns = 0

    @property
    def exists(self) -> bool:
        return self._writer is not None and not self._writer.deleted

    @property
    def rows(self) -> int:
        return self._writer.rows if self._writer else 0

    def write(self, batches: Sequence[Batch], commit: bool) -> None:
        try:
            if batches:
                (self._writer or self._create(batches[0])).append(batches)
        except DiskError:
            commit = True  # keep the rows that did fit
            raise
        finally:
            if commit and self._writer:
                self._writer.commit()

    def close(self, end: End, reason: str, spanned: int) -> None:
        if self._writer is None:
            return
        # The log first: once the CCB file is finished, recovery will not look at this scan again.
        if self._data_folder.standalone:
            with self._side_file():
                ended_ns = self._start_ns + spanned * self._plan.setup.duration_ns
                log_scan(self._logged, ended_ns / NS_PER_S)
        self._writer.close(end, reason, spanned)
        with contextlib.suppress(DiskError):  # a note left behind costs one look at start-up
            self._data_folder.open_files.forget(self.path)

    def _create(self, first: Batch) -> CcbWriter:
        data_folder, plan = self._data_folder, self._plan
        self._start_ns = int(first["time_ns"][0]) - int(first["number"][0]) * plan.setup.duration_ns
        with data_folder.open_files.creating(self.path):
            if data_folder.standalone:
                with self._side_file():
                    write_if_file(gbt.scan_path(data_folder.data_dir, plan, gbt.IF_FOLDER), plan)
            self._writer = CcbWriter(self.path, plan, data_folder.layout, self._start_ns)
        if data_folder.standalone:
            with self._side_file():
                log_scan(self._logged)
        return self._writer

    @contextlib.contextmanager
    def _side_file(self) -> Iterator[None]:
        try:
            yield
        except CcbError as error:
            self.side_problem = str(error)
