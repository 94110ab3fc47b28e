"""The bounded buffer between the telemetry and one scan's files."""

import asyncio
import contextlib
from collections.abc import Callable

from ccbmgr.archive.scan_files import ScanFiles
from ccbmgr.base.errors import DiskError
from ccbmgr.daemon.disk_thread import DiskThread
from ccbmgr.instrument.integrations import Batch
from ccbmgr.instrument.plan import End

COMMIT_EVERY_S = 0.2
WRITE_EARLY_ROWS = 2000  # a backlog is written at once, and still committed on the timer
CONGESTED_ROWS = 24_000


class Recorder:
    """`add` and `finish` never block. `run` does the writing, and returns when the file is closed.

    If a write fails, `on_failure` is told, and `finish` is still expected.
    """

    def __init__(
        self, files: ScanFiles, capacity: int, thread: DiskThread, on_failure: Callable[[str], None]
    ) -> None:
        self.files = files
        self.buffered = 0  # integrations not yet handed to the operating system
        self.dropped = 0  # for want of room
        self.failure: str | None = None
        self.commit_s = 0.0  # how long the latest commit took
        self._capacity, self._thread, self._on_failure = capacity, thread, on_failure
        self._queue: list[Batch] = []
        self._uncommitted = False
        self._ending: tuple[End, str, int] | None = None
        self._wake = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._busy_since: float | None = None

    @property
    def congested(self) -> bool:
        return self.buffered >= min(CONGESTED_ROWS, self._capacity // 2)

    @property
    def stalled_s(self) -> float:
        """How long the disk has been at its present job."""
        return 0.0 if self._busy_since is None else self._loop.time() - self._busy_since

    def add(self, batch: Batch) -> None:
        room = self._capacity - self.buffered
        if len(batch) > room:
            self.dropped += len(batch) - room
            batch = batch[:room]
        if len(batch):
            self._queue.append(batch)
            self.buffered += len(batch)
        if self.buffered >= WRITE_EARLY_ROWS:
            self._wake.set()

    def finish(self, end: End, reason: str, spanned: int) -> None:
        self._ending = (end, reason, spanned)
        self._wake.set()

    async def run(self) -> tuple[End, str]:
        """Returns how the scan ended, which is a fault if the disk failed it at any point."""
        commit_at = self._loop.time()
        while self._ending is None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(commit_at):
                    await self._wake.wait()
            self._wake.clear()
            if commit := self._loop.time() >= commit_at:
                commit_at = self._loop.time() + COMMIT_EVERY_S
            await self._write(commit)
        await self._write(commit=True)

        end, reason, spanned = self._ending
        if self.failure:
            end, reason = End.FAULT, self.failure
        try:
            await self._on_disk(lambda: self.files.close(end, reason, spanned))
        except DiskError as error:
            return End.FAULT, f"{self.failure or error}; `ccbmgr recover` will finish the file"
        return end, reason

    async def _write(self, commit: bool) -> None:
        batches, self._queue = self._queue, []
        self._uncommitted |= bool(batches)
        if self.failure is None and (batches or (commit and self._uncommitted)):
            try:
                took_s = await self._on_disk(lambda: self.files.write(batches, commit))
                if commit:
                    self.commit_s, self._uncommitted = took_s, False
            except DiskError as error:
                self.failure = str(error)
                self._on_failure(self.failure)
        self.buffered -= sum(map(len, batches))

    async def _on_disk(self, job: Callable[[], None]) -> float:
        self._busy_since = self._loop.time()
        try:
            await self._thread.run(job)
            return self.stalled_s
        finally:
            self._busy_since = None
