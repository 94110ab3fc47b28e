"""What the last run left open: its scan, to go on with or to seal, and its other files."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterable
from pathlib import Path

from msgspec.structs import replace

from ccbmgr.archive import gbt, recovery
from ccbmgr.archive.ccb_writer import CcbWriter
from ccbmgr.archive.progress_cards import read_progress
from ccbmgr.base import disk
from ccbmgr.base.errors import CcbError, DiskError
from ccbmgr.base.times import from_iso
from ccbmgr.base.worker import Worker, within
from ccbmgr.daemon.recording.scan_lifecycle import ScanLifecycle
from ccbmgr.daemon.recording.state_file import StateFile
from ccbmgr.health.catalogue import SCAN_RECOVERED, SCAN_UNRECOVERED
from ccbmgr.health.messages import Messages
from ccbmgr.instrument.plan import End
from ccbmgr.scan.account import Account, ScanRecord

log = logging.getLogger(__name__)

MAX_RESTARTS = 3
PATIENCE_S = 5.0
TRIES, RETRY_S = 20, 0.1
_NO_FILE = "the manager ended, and no file of the scan was found"
_DISPLACED = "the manager ended, and another scan's file has taken this one's name"


class Restart:
    """For start-up, before any call is taken."""

    def __init__(
        self,
        device: str,
        state_file: StateFile,
        lifecycle: ScanLifecycle,
        messages: Messages,
        tasks: asyncio.TaskGroup,
    ) -> None:
        self._device, self._state_file, self._lifecycle = device, state_file, lifecycle
        self._messages, self._tasks = messages, tasks

    async def take_up(self, now: float) -> tuple[Account, CcbWriter] | None:
        """Returns the scan to go on with, if there is one. Everything else is finished."""
        state = self._state_file.state
        self._lifecycle.project_files.catch_up()
        resumed = None
        if account := state.account:
            writer = self._lifecycle.folder.writer(account.plan)
            if await self._take_over(account, writer, now):
                resumed = account, writer
        elif state.running:
            self._lifecycle.settle(self._as_found(state.running))
        dealt_with = account and account.path
        paths = [path for path in self._state_file.open_files.paths() if str(path) != dealt_with]
        # A stalled log folder must hold up neither the start nor a scan that is going on.
        recovering = self._tasks.create_task(self._recover(paths))
        await within(0 if resumed else PATIENCE_S, asyncio.shield(recovering))
        return resumed

    async def _take_over(self, account: Account, writer: CcbWriter, now: float) -> bool:
        """Whether the scan goes on. If not, it is settled."""
        # First of all, in case it is what follows that kills the manager.
        account.restarts += 1
        self._state_file.save()
        await self._state_file.saved(PATIENCE_S)
        try:
            if await self._reopen(account, writer, now):
                return True
            if writer.exists:
                with contextlib.closing(writer):
                    writer.seal(account.progress(closing=True))
                log.warning("Recovered %s", writer.path)
        except CcbError as error:
            account.end, account.reason = End.RECOVERED, recovery.CAUSE
            self._messages.post(SCAN_UNRECOVERED, str(error))
        if account.path:
            await self._lifecycle.project_files.finish(account.plan, account.reached_s)
        self._lifecycle.settle(account.record(closed=True), account.once)
        return False

    async def _reopen(self, account: Account, writer: CcbWriter, now: float) -> bool:
        """Bring the account up to date with its file, and give it an end if it cannot go on."""
        account.path = str(writer.path)
        disk.remove_temporary_names(writer.path)
        rows, found = read_progress(writer.path) or (0, None)
        if found and writer.is_displaced():
            account.restate(0, None)
            account.lose_file()
            account.end, account.reason = End.RECOVERED, _DISPLACED
            self._state_file.open_files.forget(writer.path)
            return False
        lost_file = account.committed and not found
        account.restate(rows, found)
        if found and found.end:
            account.end, account.reason = found.end, found.reason
            account.troubles = dict(found.troubles)
            return False
        if found:
            await _patiently(lambda: writer.take_over(found))
            account.cut_to(writer.rows)
        if account.restarts > MAX_RESTARTS:
            account.reason = f"the manager ended {account.restarts} times in this scan, and gave up"
        elif account.end or account.finished or now >= account.over_s or lost_file:
            account.reason = recovery.CAUSE if found else _NO_FILE
        else:
            return True
        account.end = End.RECOVERED
        if not found:
            account.lose_file()
        return False

    def _as_found(self, running: ScanRecord) -> ScanRecord:
        """For a scan of release 1.0, which saved too little of it to go on."""
        data_dir = self._lifecycle.folder.data_dir
        path = gbt.scan_path(data_dir, running.project, self._device, from_iso(running.start))
        rows, found = 0, None
        with contextlib.suppress(CcbError):
            rows, found = read_progress(path) or (0, None)
        if found is None:
            return replace(running, path=None, end=End.RECOVERED.value, reason=_NO_FILE)
        end, reason = (found.end, found.reason) if found.end else (End.RECOVERED, recovery.CAUSE)
        return replace(
            running, path=str(path), rows=rows, missing=found.missing, end=end.value, reason=reason
        )

    async def _recover(self, paths: Iterable[Path]) -> None:
        open_files = self._state_file.open_files
        with contextlib.closing(Worker("recovery")) as worker:
            for path in paths:
                try:
                    outcome = await worker.run(recovery.recover_listed, path, open_files)
                except CcbError as error:
                    self._messages.post(SCAN_UNRECOVERED, str(error))
                else:
                    if outcome is recovery.Outcome.RECOVERED:
                        log.warning("Recovered %s", path)
                        self._report_if_forgotten(path)

    def _report_if_forgotten(self, path: Path) -> None:
        """A scan that the saved state knows of has been reported from its record."""
        known = {Path(scan.path).name for scan in self._lifecycle.ended if scan.path}
        if path.parent.name == self._device and path.name not in known:
            text = f"A scan that the saved state does not know of was cut short, in {path}"
            self._messages.post(SCAN_RECOVERED, text)


async def _patiently(job: Callable[[], None]) -> None:
    """A reader may be testing the file's lock, or a file server may not have freed it yet."""
    for _ in range(TRIES - 1):
        try:
            return job()
        except DiskError as error:
            if not error.temporary:
                raise
        await asyncio.sleep(RETRY_S)
    return job()
