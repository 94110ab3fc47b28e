"""Finishing the files that a killed manager left open."""

import contextlib
import fcntl
import logging
import os
import struct
from enum import StrEnum
from pathlib import Path

from ccbmgr.archive import gbt
from ccbmgr.archive.ccb_writer import end_values
from ccbmgr.archive.open_files import OpenFiles
from ccbmgr.archive.scan_log import LoggedScan, log_scan
from ccbmgr.base import disk
from ccbmgr.base.errors import CcbError, FileError, cause_of
from ccbmgr.base.times import from_dmjd
from ccbmgr.fits import checksum
from ccbmgr.fits.header import Header, padded
from ccbmgr.fits.stream import Values, finish
from ccbmgr.instrument.plan import End

log = logging.getLogger(__name__)


class Outcome(StrEnum):
    RECOVERED = "recovered"
    FINISHED = "already finished"
    BEING_WRITTEN = "being written"
    NOT_OURS = "not written by ccbmgr"


def recover(path: Path) -> Outcome:
    """Seal `path` with the rows that were committed. A file that needs nothing is not touched."""
    try:
        with path.open("rb") as file:  # read-only first, since an archive may be
            primary = Header.read(file.fileno(), 0)
            if primary is None or not gbt.is_ours(primary.text("GBTMCVER")):
                return Outcome.NOT_OURS
            if _open_table(file.fileno()) is None:
                return Outcome.FINISHED
        with path.open("r+b") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return Outcome.BEING_WRITTEN
            return _repair(path, file.fileno())
    except (OSError, ValueError) as error:
        raise FileError(f"cannot recover {path}: {cause_of(error)}") from None


def recover_open_files(open_files: OpenFiles) -> tuple[list[Path], list[str]]:
    """Recover what the list of open files has. Returns the files repaired, and what went wrong."""
    repaired, problems = [], []
    for path in open_files.paths():
        try:
            for unfinished in (path, _if_path(path)):
                with contextlib.suppress(OSError):
                    disk.draft_of(unfinished).unlink()
            outcome = recover(path) if path.exists() else None
            if outcome is Outcome.RECOVERED:
                repaired.append(path)
            if outcome is not Outcome.BEING_WRITTEN:
                open_files.forget(path)
        except (CcbError, OSError) as error:
            problems.append(str(error))
    return repaired, problems


def _open_table(fd: int) -> tuple[int, Header] | None:
    """The place and header of the streaming table if it is not sealed, or None if it is."""
    at, last_name = 0, ""
    while header := Header.read(fd, at):
        if at and header.has_room_for_seal and "CHECKSUM" not in header:
            return at, header
        at += header.size + padded(header.rows_bytes + header.integer("PCOUNT"))
        last_name = header.text("EXTNAME")
    if at != os.fstat(fd).st_size or last_name in ("", "PORT", "CCBSTATE"):
        raise ValueError("it is truncated or damaged, which a crash of the manager does not do")
    return None


def _repair(path: Path, fd: int) -> Outcome:
    found = _open_table(fd)  # again, now that no writer can be at work
    if found is None:
        return Outcome.FINISHED
    header_at, header = found
    rows_at, width = header_at + header.size, header.integer("NAXIS1")
    counted = header.integer("NAXIS2")
    rows = min(counted, max(0, os.fstat(fd).st_size - rows_at) // max(width, 1))
    header.set("NAXIS2", rows)

    values: Values = {}
    if "SCANEND" in header:
        missing = header.integer("NMISSING") + counted - rows
        values = end_values(End.RECOVERED, "the manager ended before it closed the file", missing)
        last_dmjd = os.pread(fd, 8, rows_at + (rows - 1) * width) if rows else None
        _finish_scan_log(path, last_dmjd)
    finish(fd, header_at, header, checksum.sum_file(fd, rows_at, rows * width), values)
    return Outcome.RECOVERED


def _finish_scan_log(path: Path, last_dmjd: bytes | None) -> None:
    """An IF file of ours shows that the scan was standalone, so that the log is ours too."""
    try:
        with _if_path(path).open("rb") as file:
            primary = Header.read(file.fileno(), 0)
        if primary and gbt.is_ours(primary.text("GBTMCVER")):
            scan = LoggedScan.of(path.absolute())
            ended_s = from_dmjd(struct.unpack(">d", last_dmjd)[0]) if last_dmjd else scan.start_s
            log_scan(scan, ended_s)
    except FileNotFoundError:
        pass
    except (CcbError, OSError) as error:
        log.warning("The ScanLog was not completed for %s: %s", path, error)


def _if_path(ccb_path: Path) -> Path:
    return ccb_path.absolute().parent.parent / gbt.IF_FOLDER / ccb_path.name
