"""Finishing the files that a manager left open when it crashed or was killed.

Recovery keeps the rows that were committed, records in the header that the scan ended as
`recovered`, and writes the checksums. If recovery is killed too, it can simply be run again.
"""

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
from ccbmgr.archive.trouble_cards import trouble_cards, troubles_from
from ccbmgr.base import disk
from ccbmgr.base.errors import CcbError, FileError, cause_of
from ccbmgr.base.times import from_dmjd
from ccbmgr.fits import checksum, stream
from ccbmgr.fits.header import Card, Header, read_primary
from ccbmgr.fits.reading import GZIP_MARK
from ccbmgr.instrument.plan import End
from ccbmgr.instrument.troubles import MAX_TROUBLES, Troubles, merged

log = logging.getLogger(__name__)

CAUSE = "the manager ended before it closed the file"


class Result(StrEnum):
    RECOVERED = "recovered"
    FINISHED = "already finished"
    BEING_WRITTEN = "being written"
    NOT_OURS = "not written by ccbmgr"
    COMPRESSED = "compressed, so left alone"


def recover(path: Path, reason: str = CAUSE, troubles: Troubles | None = None) -> Result:
    """Finish `path` with the rows that were committed. A finished file is left as it is.

    In a scan's file, `reason` becomes ENDCAUSE, and `troubles` are merged with those that the
    header already records. A monitor log has no place for either.
    """
    try:
        with path.open("rb") as file:  # only read at first, since an archive may be read-only
            if file.read(len(GZIP_MARK)) == GZIP_MARK:
                return Result.COMPRESSED
            if not _is_ours(path):
                return Result.NOT_OURS
            if not _is_open(_last_table(file.fileno())[1]):
                return Result.FINISHED
        fd = disk.open_locked(path)
        try:
            return _repair(path, fd, reason, troubles or {})
        finally:
            os.close(fd)
    except BlockingIOError:
        return Result.BEING_WRITTEN
    except OSError as error:
        raise FileError(f"cannot recover {path}: {cause_of(error)}") from None


def recover_listed(
    path: Path, open_files: OpenFiles, reason: str = CAUSE, troubles: Troubles | None = None
) -> Result | None:
    """Recover a file on the list of open files, remove its drafts, and take it off the list.

    Returns None if the manager crashed before it created the file.
    """
    for unfinished in (path, _if_path(path)):
        disk.remove_temporary_names(unfinished)
    with disk.writing(path):
        result = recover(path, reason, troubles) if path.exists() else None
    if result is not Result.BEING_WRITTEN:
        open_files.forget(path)
    return result


def _is_ours(path: Path) -> bool:
    return gbt.is_ours(read_primary(path).text("GBTMCVER"))


def _is_open(header: Header) -> bool:
    """A finished file whose checksums a user removed is not open: SCANEND says how it ended."""
    return stream.is_open(header) and header.text("SCANEND") in ("", RUNNING)


def _last_table(fd: int) -> tuple[int, Header]:
    header_at, header = stream.last_header(fd)
    if header.text("EXTNAME") in ("", "PORT", "CCBSTATE"):
        raise OSError("it is truncated, in a way that a crash cannot cause")
    return header_at, header


def _repair(path: Path, fd: int, reason: str, troubles: Troubles) -> Result:
    header_at, header = _last_table(fd)  # read again, now that we hold the lock
    if not _is_open(header):
        return Result.FINISHED
    rows_counted = header.integer("NAXIS2")
    rows_kept = stream.rows_present(fd, header_at, header)  # fewer only in a partial copy
    header.set("NAXIS2", rows_kept)
    ending = []
    if "SCANEND" in header:
        missing = header.integer("NMISSING") + rows_counted - rows_kept
        # NMISSING must reach the disk together with NAXIS2. Otherwise a kill during recovery
        # would lose count of the rows that were cut off.
        header.set("NMISSING", missing)
        reason = reason.replace(str(path), "this file")  # so that it fits on its card
        ending = [*end_cards(missing, End.RECOVERED, reason), *_merged_cards(header, troubles)]
    _finish_scan_log(path, fd, header_at, header)
    datasum = checksum.sum_file(fd, header_at + header.size, header.rows_bytes)
    stream.seal(fd, header_at, header, datasum, ending)
    return Result.RECOVERED


def _merged_cards(header: Header, more: Troubles) -> list[Card]:
    """The cards for the header's own troubles, and for as many `more` as it has room for."""
    recorded = troubles_from(header.values())
    if recorded is None or not more:  # release 1.0 kept no record, and a partial one would mislead
        return []
    troubles = list(merged(recorded, more.items()).items())
    room = min(MAX_TROUBLES, len(recorded) + header.spare_cards)
    for name, _ in troubles[room:]:
        log.warning("The header has no room to record the trouble %s", name)
    return trouble_cards(dict(troubles[:room]))


def _finish_scan_log(path: Path, fd: int, header_at: int, header: Header) -> None:
    """Log the scan's end, if the ScanLog is ours to write.

    It is ours only for a standalone scan, and those are the scans for which we wrote the IF file.
    """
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
