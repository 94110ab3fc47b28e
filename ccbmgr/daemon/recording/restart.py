"""Deals with what the last run left open, before the daemon takes any call.

A scan that was under way is resumed in its own file if that is possible. Otherwise its file goes
to `archive/recovery.py` to be sealed, as does any other file that was open.
"""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterable
from pathlib import Path

from msgspec.structs import replace

from ccbmgr.archive import gbt, recovery
from ccbmgr.archive.ccb_writer import CcbWriter
from ccbmgr.archive.progress_cards import read_progress
from ccbmgr.base import disk
from ccbmgr.base.errors import CcbError, DiskError
from ccbmgr.base.text import command_line
from ccbmgr.base.times import from_iso
from ccbmgr.base.worker import Worker, within
from ccbmgr.catalogue import SCAN_RECOVERED, SCAN_UNRECOVERED
from ccbmgr.daemon.recording.scan_lifecycle import ScanLifecycle
from ccbmgr.daemon.recording.state_file import StateFile
from ccbmgr.health.messages import Messages
from ccbmgr.instrument.plan import End
from ccbmgr.instrument.troubles import Troubles
from ccbmgr.scan.account import Account, ScanRecord

log = logging.getLogger(__name__)

MAX_RESTARTS = 3
PATIENCE_S = 5.0
TRIES, RETRY_S = 20, 0.1
_NO_FILE = "the manager ended, and no file of the scan was found"
_DISPLACED = "the manager ended, and another scan's file has taken this one's name"


class Restart:
    def __init__(
        self,
        device: str,
        state_file: StateFile,
        lifecycle: ScanLifecycle,
        messages: Messages,
        tasks: asyncio.TaskGroup,
    ) -> None:
        self._device, self._state_file, self._lifecycle = device, state_file, lifecycle
        self._open_files = state_file.open_files
        self._messages, self._tasks = messages, tasks

    async def resume_or_finish(self, now: float) -> tuple[Account, CcbWriter] | None:
        """Return the scan to go on with, if there is one, and finish everything else."""
        state = self._state_file.state
        self._lifecycle.project_files.catch_up()
        resumed, scan_path = None, None
        if account := state.account:
            writer = self._lifecycle.folder.writer(account.plan)
            scan_path = writer.path
            if reason := await self._resume(account, writer, now):
                await self._finish_account(account, reason)
            else:
                resumed = account, writer
        elif running := state.running:  # release 1.0 saved too little of a scan to resume it
            data_dir, start_s = self._lifecycle.folder.data_dir, from_iso(running.start)
            scan_path = gbt.scan_path(data_dir, running.project, self._device, start_s)
            running = replace(running, path=str(scan_path))
            self._lifecycle.settle(await self._finish(running, recovery.CAUSE, {}))

        other_paths = [path for path in self._open_files.paths() if path != scan_path]
        # A stalled log folder must hold up neither the start nor a scan that is going on.
        recovering = self._tasks.create_task(self._recover_others(other_paths))
        await within(0 if resumed else PATIENCE_S, asyncio.shield(recovering))
        return resumed

    # The first way: resume the scan

    async def _resume(self, account: Account, writer: CcbWriter, now: float) -> str:
        """Reopen the scan's file, or else return the reason why the scan cannot go on."""
        # Counted first of all, in case it is resuming that kills the manager.
        account.restarts += 1
        self._state_file.save()
        await self._state_file.saved(PATIENCE_S)

        account.path = str(writer.path)
        disk.remove_temporary_names(writer.path)
        try:
            rows, found = read_progress(writer.path) or (0, None)
            if found and writer.is_displaced():
                account.restate(0, None)
                account.lose_file()
                self._open_files.forget(writer.path)
                return _DISPLACED
            lost_its_file = account.committed > 0 and found is None
            account.restate(rows, found)
            if account.restarts > MAX_RESTARTS:
                return f"the manager ended {account.restarts} times in this scan, and gave up"
            if lost_its_file or (found and found.end) or _is_over(account, now):
                return recovery.CAUSE
            if found:
                await _patiently(lambda: _at_once(lambda: writer.take_over(found)))
                account.cut_to(writer.rows)
        except CcbError:  # recovery meets the same fault, and reports it
            return recovery.CAUSE
        return ""

    # The second way: have its file sealed

    async def _finish_account(self, account: Account, reason: str) -> None:
        account.note_unconfirmed_rows()
        record = await self._finish(account.record(), reason, account.troubles)
        if record.path:
            await self._lifecycle.project_files.finish(account.plan, account.reached_s)
        self._lifecycle.settle(record, account.once)

    async def _finish(self, record: ScanRecord, reason: str, troubles: Troubles) -> ScanRecord:
        """Seal the scan's file, and return its record as the file now has it."""
        record = replace(record, end=End.RECOVERED.value, reason=reason)
        if record.path is None:
            return record
        path = Path(record.path)
        try:
            with contextlib.closing(Worker("recovery")) as worker:
                await _patiently(lambda: worker.run(self._seal, path, reason, troubles))
            rows, found = read_progress(path) or (0, None)
        except CcbError as error:
            self._messages.post(SCAN_UNRECOVERED, str(error), more=_run_recover(path))
            return record
        if found is None:
            reason = _NO_FILE if reason == recovery.CAUSE else reason
            return replace(record, path=None, rows=0, reason=reason)
        record = record.with_troubles(found.troubles) if found.troubles else record
        end, reason = (found.end, found.reason) if found.end else (End.RECOVERED, reason)
        return replace(record, rows=rows, missing=found.missing, end=end.value, reason=reason)

    def _seal(self, path: Path, reason: str, troubles: Troubles) -> None:
        outcome = recovery.recover_listed(path, self._open_files, reason, troubles)
        if outcome is recovery.Outcome.BEING_WRITTEN:
            raise DiskError(f"cannot recover {path}: another program has it locked", temporary=True)
        if outcome is recovery.Outcome.RECOVERED:
            log.warning("Recovered %s", path)

    async def _recover_others(self, paths: Iterable[Path]) -> None:
        with contextlib.closing(Worker("recovery")) as worker:
            for path in paths:
                try:
                    outcome = await worker.run(recovery.recover_listed, path, self._open_files)
                except CcbError as error:
                    self._messages.post(SCAN_UNRECOVERED, str(error), more=_run_recover(path))
                else:
                    if outcome is recovery.Outcome.RECOVERED:
                        log.warning("Recovered %s", path)
                        self._report_if_forgotten(path)

    def _report_if_forgotten(self, path: Path) -> None:
        """A scan that the saved state knows of has already been reported, from its record."""
        known = {Path(scan.path).name for scan in self._lifecycle.ended if scan.path}
        if path.parent.name == self._device and path.name not in known:
            text = f"A scan that the saved state does not know of was cut short, in {path}"
            self._messages.post(SCAN_RECOVERED, text)


def _is_over(account: Account, now: float) -> bool:
    """The host's clock may have stepped, so a followed scan is left to its peers to end."""
    out_of_time = now >= account.over_s and not account.followed
    return bool(account.end or account.finished or out_of_time)


async def _at_once(job: Callable[[], None]) -> None:
    job()


async def _patiently(job: Callable[[], Awaitable[None]]) -> None:
    """A reader may be testing the file's lock, or a file server may not have freed it yet."""
    for _ in range(TRIES - 1):
        try:
            return await job()
        except DiskError as error:
            if not error.temporary:
                raise
        await asyncio.sleep(RETRY_S)
    return await job()


def _run_recover(path: Path) -> str:
    return f"Then run {command_line('recover', path)}."
