"""Work on a project's folder that must not delay the rows.

It writes the IF file and ScanLog, looks for repeated scan numbers, and watches the free space.
"""

import asyncio
import contextlib
import logging
import os
from collections.abc import Callable

from ccbmgr.archive.data_folder import DataFolder
from ccbmgr.archive.progress_cards import read_progress
from ccbmgr.base.errors import CcbError, DiskError
from ccbmgr.base.worker import Worker, within
from ccbmgr.catalogue import DISK_SPACE, SCAN_NUMBER, SCAN_SIDE_FILES
from ccbmgr.daemon.recording.state_file import StateFile
from ccbmgr.health.messages import Messages
from ccbmgr.instrument.plan import ScanPlan

log = logging.getLogger(__name__)

MAX_UNLOGGED = 50
SIDE_FILES_PATIENCE_S = 1.0
SPACE_EVERY_S = 10.0


class ProjectFiles:
    def __init__(
        self,
        folder: DataFolder,
        state_file: StateFile,
        messages: Messages,
        tasks: asyncio.TaskGroup,
    ) -> None:
        self._folder, self._state_file = folder, state_file
        self._messages, self._tasks = messages, tasks
        self._writer, self._surveyor = Worker("side files"), Worker("survey")
        self._writing: asyncio.Task[None] | None = None  # the latest
        self.free_bytes: int | None = None  # as last measured

    def catch_up(self) -> None:
        """Write the files that an earlier run did not get to."""
        for plan, ended_s in self._state_file.state.unlogged:
            self._write(plan, ended_s)

    def begin(self, plan: ScanPlan) -> None:
        self._write(plan, None)

    async def finish(self, plan: ScanPlan, ended_s: float) -> None:
        """Log the scan's end. This waits briefly, so the folder is complete when the scan is."""
        state = self._state_file.state
        state.unlogged.append((plan, ended_s))
        if len(state.unlogged) > MAX_UNLOGGED:
            log.error("Gave up on the ScanLog rows of scan %d", state.unlogged.pop(0)[0].number)
        behind = self._writing is not None and not self._writing.done()
        self._write(plan, ended_s)
        await self.settled(SIDE_FILES_PATIENCE_S / (4 if behind else 1))

    async def settled(self, patience_s: float) -> bool:
        return self._writing is None or await within(patience_s, asyncio.shield(self._writing))

    def check_number(self, plan: ScanPlan, on_repeat: Callable[[], None]) -> None:
        async def check() -> None:
            with contextlib.suppress(DiskError):
                if other := await self._surveyor.run(self._folder.same_number, plan):
                    text = f"{plan.project} already has a scan {plan.number}, in {other.name}"
                    self._messages.post(SCAN_NUMBER, text)
                    on_repeat()

        if not plan.setup.selftest:
            self._tasks.create_task(check())

    async def watch_space(self, warn_bytes: int) -> None:
        while True:
            with contextlib.suppress(DiskError):  # a folder that fails has messages of its own
                self.free_bytes = await self._surveyor.run(self._folder.free_bytes)
                left = max(0, self.free_bytes - self._folder.keep_free_bytes)
                text = f"Only {left / 1e6:,.0f} MB is left for scans in {self._folder.data_dir}"
                self._messages.keep(DISK_SPACE, text if left < warn_bytes else None)
            await asyncio.sleep(SPACE_EVERY_S)

    def _write(self, plan: ScanPlan, ended_s: float | None) -> None:
        async def write() -> None:
            state = self._state_file.state
            try:
                await self._writer.run(self._write_now, plan, ended_s)
            except CcbError as error:
                what = "has its data, but not its IF file or ScanLog rows"
                self._messages.post(SCAN_SIDE_FILES, f"Scan {plan.number} {what}: {error}")
            else:
                if ended_s is not None:
                    state.unlogged = [entry for entry in state.unlogged if entry[0] != plan]
                    self._state_file.save()
                if not state.unlogged:
                    self._messages.clear(SCAN_SIDE_FILES)

        self._writing = self._tasks.create_task(write())

    def _write_now(self, plan: ScanPlan, ended_s: float | None) -> None:
        path = self._folder.path_of(plan)
        with contextlib.suppress(CcbError):  # a note left behind costs one look at start-up
            if ended_s is not None and ((found := read_progress(path)) is None or found[1].end):
                self._folder.open_files.forget(path)
        if os.path.lexists(path):
            self._folder.write_side_files(plan, ended_s)
