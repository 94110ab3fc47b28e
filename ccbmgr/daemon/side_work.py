"""The work on the data folder that no row may wait for."""

import asyncio
import contextlib
from collections.abc import Callable

from ccbmgr.archive.data_folder import DataFolder
from ccbmgr.archive.statement import read_statement
from ccbmgr.base.errors import CcbError, DiskError
from ccbmgr.base.worker import Worker, within
from ccbmgr.health.catalogue import DISK_SPACE, SCAN_NUMBER, SCAN_SIDE_FILES
from ccbmgr.health.messages import Messages
from ccbmgr.instrument.plan import ScanPlan

SIDE_FILES_PATIENCE_S = 1.0
SPACE_EVERY_S = 10.0


class SideWork:
    def __init__(self, folder: DataFolder, messages: Messages, tasks: asyncio.TaskGroup) -> None:
        self._folder, self._messages, self._tasks = folder, messages, tasks
        self._writer, self._surveyor = Worker("side files"), Worker("survey")
        self._writing: asyncio.Task[None] | None = None  # the latest

    def close(self) -> None:
        self._writer.close()
        self._surveyor.close()

    def begin(self, plan: ScanPlan) -> None:
        self._write(plan, lambda: self._folder.write_side_files(plan))

    async def finish(self, plan: ScanPlan, ended_s: float) -> None:
        """Wait briefly, so that the project is whole when the scan is said to be over."""
        behind = self._writing is not None and not self._writing.done()
        self._write(plan, lambda: self._finish(plan, ended_s))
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
                free = await self._surveyor.run(self._folder.free_bytes)
                left = max(0, free - self._folder.keep_free_bytes)
                text = f"Only {left / 1e6:,.0f} MB is left for scans in {self._folder.data_dir}"
                self._messages.keep(DISK_SPACE, text if left < warn_bytes else None)
            await asyncio.sleep(SPACE_EVERY_S)

    def _finish(self, plan: ScanPlan, ended_s: float) -> None:
        """The file stays on the list until this is done, so that a restart can complete it."""
        self._folder.write_side_files(plan, ended_s)
        path = self._folder.path_of(plan)
        with contextlib.suppress(CcbError):  # a note left behind costs one look at start-up
            if (found := read_statement(path)) is None or found[1].end:
                self._folder.open_files.forget(path)

    def _write(self, plan: ScanPlan, job: Callable[[], None]) -> None:
        async def write() -> None:
            try:
                await self._writer.run(job)
                problem = None
            except CcbError as error:
                what = "has its data, but not its IF file or ScanLog rows"
                problem = f"Scan {plan.number} {what}: {error}"
            self._messages.keep(SCAN_SIDE_FILES, problem)

        self._writing = self._tasks.create_task(write())
