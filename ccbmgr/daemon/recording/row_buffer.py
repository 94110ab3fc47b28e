"""Holds a scan's rows until they are committed, and makes the writes that may need retrying."""

import asyncio
import logging
from collections.abc import Callable

from ccbmgr.archive.ccb_writer import CcbWriter
from ccbmgr.base.errors import DiskError
from ccbmgr.base.worker import Worker, within
from ccbmgr.instrument.integrations import Batch
from ccbmgr.instrument.plan import Progress

log = logging.getLogger(__name__)

COMMIT_EVERY_S = 0.2
# Rows that arrive this near to a commit's time start it, which saves waking up for a timer.
COMMIT_SLACK_S = 0.015
CONGESTED_ROWS = 48_000  # with this many waiting, the link stops reading ahead
TRIES, RETRY_S = 30, 1.0  # for a write whose error may be temporary


class RowBuffer:
    """`add` and `wake` never block. `commit` and `seal` raise DiskError once they give up."""

    def __init__(self, writer: CcbWriter, capacity: int, worker: Worker) -> None:
        self.capacity = capacity
        self.congested_rows = min(CONGESTED_ROWS, capacity // 2)
        self.commit_s = 0.0  # how long the latest commit took
        self.retrying: str | None = None  # the error that we are waiting to pass
        self._writer, self._worker = writer, worker
        self._logged_errors: set[str] = set()
        self._queue: list[Batch] = []
        self._queued_rows = 0
        self._wake = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._commit_due_at = 0.0
        self._busy_since: float | None = None

    @property
    def is_empty(self) -> bool:
        return not self._queue

    @property
    def stalled_s(self) -> float:
        """How long the disk has been at its present job."""
        return 0.0 if self._busy_since is None else self._loop.time() - self._busy_since

    def add(self, batch: Batch) -> None:
        if len(batch):
            self._queue.append(batch)
            self._queued_rows += len(batch)
        has_backlog = self._queued_rows >= self.congested_rows // 3
        if has_backlog or self._loop.time() >= self._commit_due_at - COMMIT_SLACK_S:
            self.wake()

    def wake(self) -> None:
        """Have the next commit made now."""
        self._wake.set()

    async def until_commit_is_due(self) -> None:
        if not self._wake.is_set():
            wait_s = self._commit_due_at + COMMIT_SLACK_S - self._loop.time()
            await within(wait_s, self._wake.wait())
        self._commit_due_at = self._loop.time() + COMMIT_EVERY_S
        self._wake.clear()

    async def commit(self, progress: Progress) -> None:
        batches, self._queue, self._queued_rows = self._queue, [], 0
        self.commit_s = await self._on_disk(lambda: self._writer.write(batches, progress))

    async def seal(self, progress: Progress, patiently: bool) -> None:
        await self._on_disk(lambda: self._writer.seal(progress), patiently)

    async def _on_disk(self, job: Callable[[], None], patiently: bool = True) -> float:
        """Returns the time that `job` took. The first retry is made at once."""
        waits_s = [0, *[RETRY_S] * (TRIES - 2)] if patiently else []
        self._busy_since = self._loop.time()
        try:
            await self._worker.run_with_retries(job, waits_s, self._note_retry)
            return self.stalled_s
        finally:
            self._busy_since = self.retrying = None

    def _note_retry(self, error: DiskError) -> None:
        """A short outage raises no message, so the log is its only trace."""
        self.retrying = str(error)
        if self.retrying not in self._logged_errors:
            self._logged_errors.add(self.retrying)
            log.warning("The scan's file is opened again, after: %s", error)
