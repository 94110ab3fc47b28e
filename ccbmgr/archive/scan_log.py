"""ScanLog.fits: the list of a project's files, scan by scan.

Each change writes a new copy and renames it into place, so a crash never leaves it half written.
The old rows are copied a piece at a time, since a large project has megabytes of them.
"""

import contextlib
import fcntl
import functools
import itertools
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ccbmgr.archive import gbt
from ccbmgr.base import disk
from ccbmgr.base.errors import FileError
from ccbmgr.base.times import NS_PER_S, from_iso, iso, mjd_and_second, utc
from ccbmgr.fits import checksum
from ccbmgr.fits.header import padded, read_primary
from ccbmgr.fits.reading import Malformed, find_headers
from ccbmgr.fits.table import Column, Table

COLUMNS = (
    Column("DATE-OBS", "20A", "UTC", "scheduled start of the scan"),
    Column("SCAN", "1J", "none", "scan number"),
    Column("FILEPATH", "192A", "none", "a file of the scan, or a marker"),
)
STARTING, FINISHED = "SCAN STARTING AT", "SCAN FINISHED AT"
LOCK_PATIENCE_S, LOCK_RETRY_S = 10.0, 0.02
ROWS_PER_PIECE = 1000
_ROW = np.dtype([(column.name, column.dtype) for column in COLUMNS]).newbyteorder(">")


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
        primary = read_primary(ccb_path)
        start_s, simulated = from_iso(primary.text("DATE-OBS")), primary.integer("SIMULATE") == 1
        return cls(
            ccb_path, primary.text("PROJID"), primary.integer("SCAN"), int(start_s), simulated
        )


def log_scan(scan: LoggedScan, finished_s: float | None = None) -> None:
    """Add those of the scan's four rows that the log lacks. The last needs `finished_s`."""
    folders = (scan.ccb_path.parent.name, gbt.IF_FOLDER)
    entries = [f"./{scan.project}/{folder}/{scan.ccb_path.name}" for folder in folders]
    entries.append(_marker(STARTING, scan.start_s))

    with disk.writing(scan.log_path), contextlib.ExitStack() as open_files:
        _wait_for_lock(_open(scan.log_path.parent, open_files))
        old = _old_log(scan, open_files)
        logged, old_sum = set(), 0
        for piece in old.pieces():
            logged |= _entries_for(scan, piece)
            old_sum = checksum.add(old_sum, checksum.sum_bytes(piece))  # a row is whole words
        # Recovery can work out another finishing time than the one that was logged.
        finish_is_logged = any(entry.startswith(FINISHED) for entry in logged)
        if finished_s is not None and not finish_is_logged:
            entries.append(_marker(FINISHED, finished_s))
        if new_entries := [entry for entry in entries if entry not in logged]:
            _write(scan, old, old_sum, new_entries)


@dataclass(frozen=True)
class _OldLog:
    """The log as it stands. A project's first has only its primary HDU."""

    primary: bytes
    fd: int = -1
    rows_at: int = 0
    rows_bytes: int = 0

    def pieces(self) -> Iterator[bytes]:
        step = ROWS_PER_PIECE * _ROW.itemsize
        for done in range(0, self.rows_bytes, step):
            size = min(step, self.rows_bytes - done)
            if len(piece := os.pread(self.fd, size, self.rows_at + done)) < size:
                raise OSError("another program has cut it short")
            yield piece


def _open(path: Path, open_files: contextlib.ExitStack) -> int:
    fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # a named pipe must not hang us
    open_files.callback(os.close, fd)
    return fd


def _old_log(scan: LoggedScan, open_files: contextlib.ExitStack) -> _OldLog:
    if not scan.log_path.exists():
        cards = [gbt.TELESCOPE, gbt.project_card(scan.project)]
        return _OldLog(gbt.primary_hdu("ScanLog", "2.1", scan.simulated, cards))
    try:
        return _read_headers(_open(scan.log_path, open_files))
    except Malformed as error:
        raise FileError(f"{scan.log_path}: {error}") from None


def _read_headers(fd: int) -> _OldLog:
    headers = find_headers(functools.partial(os.pread, fd))
    header_at, header = max(headers.items())
    names = [header.text(f"TTYPE{number}").upper() for number in range(1, len(COLUMNS) + 1)]
    is_scan_log = len(headers) == 2 and header.text("EXTNAME").upper() == "SCANLOG"
    has_usual_columns = tuple(names) == _ROW.names and header.integer("NAXIS1") == _ROW.itemsize
    if not (is_scan_log and has_usual_columns):
        raise Malformed("it is not laid out as a ScanLog, so it is left as it is")
    rows_at = header_at + header.size
    if os.fstat(fd).st_size != rows_at + padded(header.rows_bytes):
        raise Malformed("its length does not match its header, so it is left as it is")
    return _OldLog(os.pread(fd, header_at, 0), fd, rows_at, header.rows_bytes)


def _entries_for(scan: LoggedScan, piece: bytes) -> set[str]:
    rows = np.frombuffer(piece, _ROW)
    return {
        _text(entry)
        for date, _, entry in rows[rows["SCAN"] == scan.number].tolist()
        if _text(date) == iso(scan.start_s)
    }


def _text(cell: bytes) -> str:
    """FITS text ends at its first NUL, or may be padded with spaces."""
    return cell.partition(b"\0")[0].decode("latin-1").rstrip()


def _write(scan: LoggedScan, old: _OldLog, old_sum: int, entries: list[str]) -> None:
    table = Table("ScanLog", COLUMNS)
    values = {"DATE-OBS": iso(scan.start_s), "SCAN": scan.number, "FILEPATH": entries}
    new_rows = bytes(table.encode(len(entries), values))
    rows_bytes = old.rows_bytes + len(new_rows)
    table.header.set("NAXIS2", rows_bytes // table.row_bytes)
    table.header.seal(checksum.add(old_sum, checksum.sum_bytes(new_rows)))
    headers, padding = old.primary + bytes(table.header), bytes(padded(rows_bytes) - rows_bytes)
    content = itertools.chain([headers], old.pieces(), [new_rows + padding])
    disk.write_file(scan.log_path, content, replace=True)


def _marker(words: str, unix_s: float) -> str:
    mjd, _ = mjd_and_second(int(unix_s) * NS_PER_S)
    return f"{words} {mjd} {utc(int(unix_s)):%H:%M:%S}"


def _wait_for_lock(folder_fd: int) -> None:
    """Lock a project's folder, because two devices can share it and its ScanLog."""
    give_up = time.monotonic() + LOCK_PATIENCE_S
    while time.monotonic() < give_up:
        try:
            fcntl.flock(folder_fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        except BlockingIOError:
            time.sleep(LOCK_RETRY_S)
        except OSError:  # a file system without locks must not stop us
            return
    raise OSError(f"another process has kept its folder locked for {LOCK_PATIENCE_S:g} s")
