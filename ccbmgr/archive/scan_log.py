"""ScanLog.fits: the list of a project's files, scan by scan.

The file is small, so each change writes a new copy and renames it into place.
"""

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ccbmgr.archive import gbt
from ccbmgr.base import disk
from ccbmgr.base.times import NS_PER_S, from_iso, iso, mjd_and_second, utc
from ccbmgr.fits.header import Header
from ccbmgr.fits.reading import Malformed, open_fits
from ccbmgr.fits.table import Column, Table, finished_hdu

COLUMNS = (
    Column("DATE-OBS", "20A", "UTC", "scheduled start of the scan"),
    Column("SCAN", "1J", "none", "scan number"),
    Column("FILEPATH", "192A", "none", "a file of the scan, or a marker"),
)
STARTING, FINISHED = "SCAN STARTING AT", "SCAN FINISHED AT"
LOCK_PATIENCE_S, LOCK_RETRY_S = 10.0, 0.02


@dataclass(frozen=True)
class LoggedScan:
    ccb_path: Path  # <project folder>/<device>/<name>
    project: str
    number: int
    start_s: int
    simulated: bool

    @property
    def log_path(self) -> Path:
        return self.ccb_path.parent.parent / gbt.SCAN_LOG_NAME

    @classmethod
    def of(cls, ccb_path: Path) -> "LoggedScan":
        with ccb_path.open("rb") as file:
            primary = Header.read(file.fileno(), 0) or Header()
        start_s, simulated = from_iso(primary.text("DATE-OBS")), primary.integer("SIMULATE") == 1
        return cls(
            ccb_path, primary.text("PROJID"), primary.integer("SCAN"), int(start_s), simulated
        )


def log_scan(scan: LoggedScan, finished_s: float | None = None) -> None:
    """Add those of the scan's four rows that the log lacks. The last needs `finished_s`."""
    folders = (scan.ccb_path.parent.name, gbt.IF_FOLDER)
    entries = [f"./{scan.project}/{folder}/{scan.ccb_path.name}" for folder in folders]
    entries.append(_marker(STARTING, scan.start_s))

    with disk.writing(scan.log_path), _locked(scan.log_path.parent):
        primary, old_rows, logged = _read(scan)
        # Recovery can work out another finishing time than the one that was logged.
        finish_is_logged = any(entry.startswith(FINISHED) for entry in logged)
        if finished_s is not None and not finish_is_logged:
            entries.append(_marker(FINISHED, finished_s))
        if new_entries := [entry for entry in entries if entry not in logged]:
            table = Table("ScanLog", COLUMNS)
            values = {"DATE-OBS": iso(scan.start_s), "SCAN": scan.number, "FILEPATH": new_entries}
            new_rows = table.encode(len(new_entries), values)
            content = primary + finished_hdu(table.header, old_rows + new_rows)
            disk.write_file(scan.log_path, content, replace=True)


def _read(scan: LoggedScan) -> tuple[bytes, bytes, set[str]]:
    """The log's primary HDU and rows as they stand, and the entries that it has for `scan`."""
    if not scan.log_path.exists():
        cards = [gbt.TELESCOPE, gbt.project_card(scan.project)]
        return gbt.primary_hdu("ScanLog", "2.1", scan.simulated, cards), b"", set()
    with open_fits(scan.log_path, in_memory=True) as file:
        table = file.table("ScanLog")
        width = sum(column.dtype.itemsize for column in COLUMNS)
        has_usual_columns = list(table.columns) == [column.name for column in COLUMNS]
        if not has_usual_columns or table.header["NAXIS1"] != width or len(file.hdus) != 2:
            raise Malformed("it is not laid out as a ScanLog, so it is left as it is")
        logged = set()
        for rows in table.chunks():
            of_scan = (rows["SCAN"] == scan.number) & (rows["DATE-OBS"] == iso(scan.start_s))
            logged.update(rows["FILEPATH"][of_scan].tolist())
        old_rows = os.pread(file.fd, width * table.nrows, table.data_at)
        return os.pread(file.fd, table.header_at, 0), old_rows, logged


def _marker(words: str, unix_s: float) -> str:
    mjd, _ = mjd_and_second(int(unix_s) * NS_PER_S)
    return f"{words} {mjd} {utc(int(unix_s)):%H:%M:%S}"


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Lock a project's folder, because two devices can share it and its ScanLog."""
    fd = os.open(folder, os.O_RDONLY)
    try:
        give_up = time.monotonic() + LOCK_PATIENCE_S
        while not _try_lock(fd):
            if time.monotonic() > give_up:
                raise OSError(
                    f"another process has kept its folder locked for {LOCK_PATIENCE_S:g} s"
                )
            time.sleep(LOCK_RETRY_S)
        yield
    finally:
        os.close(fd)


def _try_lock(fd: int) -> bool:
    """False only if another process has the lock. A file system without locks must not stop us."""
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True
