"""Seals the files that the last run left open, and makes each scan's record agree with its file.

The scan that was under way goes to `ScanRun.resumed` instead, which may go on in its file.
"""

import logging
from pathlib import Path

from msgspec.structs import replace

from ccbmgr.archive import gbt, recovery
from ccbmgr.archive.data_folder import DataFolder
from ccbmgr.archive.progress_cards import read_progress
from ccbmgr.archive.record_from_file import record_from_file
from ccbmgr.archive.recovery import Result
from ccbmgr.base import disk
from ccbmgr.base.errors import CcbError, DiskError
from ccbmgr.base.text import command_line
from ccbmgr.base.worker import Worker
from ccbmgr.catalogue import SCAN_RECOVERED, SCAN_UNRECOVERED
from ccbmgr.daemon.recording.outcomes import Outcomes
from ccbmgr.health.messages import Messages
from ccbmgr.history.record import EndedBy, ScanRecord
from ccbmgr.instrument.plan import End, Progress

log = logging.getLogger(__name__)

PATIENCE_S = 5.0
# A reader may be testing a file's lock, or a file server may not have freed it yet.
LOCK_WAITS_S = [0.1] * 20


def read_left_file(path: Path) -> tuple[int, Progress | None]:
    """The rows and the progress that reached a scan's file, if it has one."""
    disk.remove_temporary_names(path)
    return read_progress(path) or (0, None)


async def finish_file(
    record: ScanRecord, reason: str, folder: DataFolder, messages: Messages
) -> ScanRecord:
    """Seal the file of a scan that cannot go on, and return its record as the file now has it."""
    ended_by = record.ended_by or EndedBy.MANAGER
    record = replace(record, end=End.RECOVERED, ended_by=ended_by, reason=reason)
    if record.path is None:
        return record
    path, worker = Path(record.path), Worker("recovery")
    try:
        await worker.run_with_retries(lambda: _seal(path, folder, record), LOCK_WAITS_S)
        return await worker.run(_as_sealed, path, record)
    except CcbError as error:
        _report_failure(messages, path, error)
        return record


async def finish_scan_of_1_0(
    record: ScanRecord, device: str, folder: DataFolder, messages: Messages
) -> ScanRecord:
    """Release 1.0 saved too little of a scan to resume it."""
    path = gbt.scan_path(folder.data_dir, record.project, device, record.start_s)
    return await finish_file(replace(record, path=str(path)), recovery.CAUSE, folder, messages)


async def finish_others(
    paths: list[Path], device: str, folder: DataFolder, outcomes: Outcomes, messages: Messages
) -> None:
    """These are monitor logs, scans that could not be sealed, and any that the state forgot."""
    worker = Worker("recovery")
    for path in paths:
        known = outcomes.record_of(path)
        try:
            result = await worker.run(_recover, path, folder, known)
            if known and result in (Result.RECOVERED, Result.FINISHED):
                outcomes.correct(await worker.run(_as_sealed, path, known))
            elif result is Result.RECOVERED and path.parent.name == device:
                text = f"A scan that the saved state does not know of was cut short, in {path}"
                messages.post(SCAN_RECOVERED, text)
                outcomes.correct(await worker.run(record_from_file, path))
        except CcbError as error:
            _report_failure(messages, path, error)


def _report_failure(messages: Messages, path: Path, error: CcbError) -> None:
    messages.post(SCAN_UNRECOVERED, str(error), more=f"Then run {command_line('recover', path)}.")


def _seal(path: Path, folder: DataFolder, record: ScanRecord) -> None:
    if _recover(path, folder, record) is Result.BEING_WRITTEN:
        raise DiskError(f"cannot recover {path}: another program has it locked", temporary=True)


def _recover(path: Path, folder: DataFolder, record: ScanRecord | None) -> Result | None:
    """The file gets the record's reason, and any troubles that had not reached its header."""
    reason = (record and record.reason) or recovery.CAUSE
    troubles = record.timed_troubles() if record else {}
    result = recovery.recover_listed(path, folder.open_files, reason, troubles)
    if result is Result.RECOVERED:
        log.warning("Recovered %s", path)
    return result


def _as_sealed(path: Path, record: ScanRecord) -> ScanRecord:
    rows, found = read_progress(path) or (0, None)
    if found is None:
        no_file = "the manager ended, and no file of the scan was found"
        reason = no_file if record.reason == recovery.CAUSE else record.reason
        return replace(record, path=None, rows=0, reason=reason)
    record = record.with_troubles(found.troubles) if found.troubles else record
    record = replace(record, rows=rows, missing=found.missing)
    if found.end in (None, record.end):
        return record
    ended_by = None if found.end is End.COMPLETE else record.ended_by
    return replace(record, end=found.end, ended_by=ended_by, reason=found.reason)
