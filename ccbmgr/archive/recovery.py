"""Finishing the files that a killed manager left open."""

import logging
import os
import struct
from enum import StrEnum
from pathlib import Path

from ccbmgr.archive import gbt
from ccbmgr.archive.ccb_format import RUNNING
from ccbmgr.archive.open_files import OpenFiles
from ccbmgr.archive.progress_cards import end_cards
from ccbmgr.archive.scan_log import LoggedScan, log_scan
from ccbmgr.base import disk
from ccbmgr.base.errors import CcbError, FileError, cause_of
from ccbmgr.base.times import from_dmjd
from ccbmgr.fits import checksum, stream
from ccbmgr.fits.header import Header
from ccbmgr.fits.reading import GZIP_MARK
from ccbmgr.instrument.plan import End

log = logging.getLogger(__name__)

CAUSE = "the manager ended before it closed the file"


class Outcome(StrEnum):
    RECOVERED = "recovered"
    FINISHED = "already finished"
    BEING_WRITTEN = "being written"
    NOT_OURS = "not written by ccbmgr"
    COMPRESSED = "compressed, so left alone"


def recover(path: Path) -> Outcome:
    """Seal `path` with the rows that were committed. A file that needs nothing is not touched."""
    try:
        with path.open("rb") as file:  # read-only first, since an archive may be
            if file.read(len(GZIP_MARK)) == GZIP_MARK:
                return Outcome.COMPRESSED
            if not _is_ours(path):
                return Outcome.NOT_OURS
            if not _is_open(_last_table(file.fileno())[1]):
                return Outcome.FINISHED
        fd = disk.open_locked(path)
        try:
            return _repair(path, fd)
        finally:
            os.close(fd)
    except BlockingIOError:
        return Outcome.BEING_WRITTEN
    except OSError as error:
        raise FileError(f"cannot recover {path}: {cause_of(error)}") from None


def recover_listed(path: Path, open_files: OpenFiles) -> Outcome | None:
    """Finish whatever a crash left undone about a file on the list. None if there is no file."""
    for unfinished in (path, _if_path(path)):
        disk.remove_temporary_names(unfinished)
    with disk.writing(path):
        outcome = recover(path) if path.exists() else None
    if outcome is not Outcome.BEING_WRITTEN:
        open_files.forget(path)
    return outcome


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        primary = Header.read(file.fileno(), 0)
    return primary is not None and gbt.is_ours(primary.text("GBTMCVER"))


def _is_open(header: Header) -> bool:
    """A scan's file whose owner has only taken the checksums off still says how it ended."""
    return stream.is_open(header) and header.text("SCANEND") in ("", RUNNING)


def _last_table(fd: int) -> tuple[int, Header]:
    header_at, header = stream.last_header(fd)
    if header.text("EXTNAME") in ("", "PORT", "CCBSTATE"):
        raise OSError("it is truncated, which a crash of its writer does not do")
    return header_at, header


def _repair(path: Path, fd: int) -> Outcome:
    header_at, header = _last_table(fd)  # again, now that no writer can be at work
    if not _is_open(header):
        return Outcome.FINISHED
    rows_at, width = header_at + header.size, header.integer("NAXIS1")
    counted = header.integer("NAXIS2")
    rows = min(counted, max(0, os.fstat(fd).st_size - rows_at) // max(width, 1))
    header.set("NAXIS2", rows)
    cards = []
    if "SCANEND" in header:
        cards = end_cards(header.integer("NMISSING") + counted - rows, End.RECOVERED, CAUSE)
        header.put(cards[:1])  # with NAXIS2, or a kill in here would lose count of the rows cut off
    _finish_scan_log(path, fd, header_at, header)
    stream.seal(fd, header_at, header, checksum.sum_file(fd, rows_at, rows * width), cards)
    return Outcome.RECOVERED


def _finish_scan_log(path: Path, fd: int, header_at: int, header: Header) -> None:
    """An IF file of ours shows that the scan was standalone, so that the log is ours too."""
    try:
        if "SCANEND" in header and _is_ours(_if_path(path)):
            scan = LoggedScan.of(path.absolute())
            ended_s: float = scan.start_s
            if header.rows_bytes:
                last_row_at = header_at + header.size + header.rows_bytes - header.integer("NAXIS1")
                ended_s = from_dmjd(struct.unpack(">d", os.pread(fd, 8, last_row_at))[0])
            log_scan(scan, ended_s)
    except FileNotFoundError:
        pass
    except (CcbError, OSError, ValueError) as error:
        log.warning("The ScanLog was not completed for %s: %s", path, error)


def _if_path(ccb_path: Path) -> Path:
    return ccb_path.absolute().parent.parent / gbt.IF_FOLDER / ccb_path.name
