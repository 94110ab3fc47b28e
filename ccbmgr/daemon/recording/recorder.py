"""The bounded buffer between the telemetry and one scan's file."""

import asyncio
import logging
from collections.abc import Callable

from ccbmgr.archive.ccb_writer import CcbWriter
from ccbmgr.base.errors import DiskError
from ccbmgr.base.worker import Worker, within
from ccbmgr.instrument.integrations import Batch
from ccbmgr.instrument.plan import End, ScanPlan
from ccbmgr.scan.account import Account

log = logging.getLogger(__name__)

COMMIT_EVERY_S = 0.2
CONGESTED_ROWS = 48_000
TRIES, RETRY_S = 30, 1.0  # for a write whose error may pass


class Recorder:
    """`add` and `wake` never block. `run` does the writing, and returns when the file is closed.

    Rows stay in the buffer until they are committed, so that a failed write can be made again. If
    the disk fails for good, `on_failure` is told, and the scan's end is still waited for.
    """

    def __init__(
        self,
        account: Account,
        writer: CcbWriter,
        capacity: int,
        worker: Worker,
        on_first_rows: Callable[[], None],
        on_failure: Callable[[str], None],
    ) -> None:
        self.account, self.capacity = account, capacity
        self.commit_s = 0.0  # how long the latest commit took
        self.retrying: str | None = None  # the error that is being waited out
        self._logged: set[str] = set()
        self._writer, self._worker = writer, worker
        self._on_first_rows: Callable[[], None] | None = on_first_rows
        self._on_failure = on_failure
        self._congested_rows = min(CONGESTED_ROWS, capacity // 2)
        self._queue: list[Batch] = []
        self._queued = 0
        self._stated = account.troubles
        self._failure: str | None = None
        self._wake = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._busy_since: float | None = None

    @property
    def congested(self) -> bool:
        return self.account.pending >= self._congested_rows

    @property
    def stalled_s(self) -> float:
        """How long the disk has been at its present job."""
        return 0.0 if self._busy_since is None else self._loop.time() - self._busy_since

    def add(self, batch: Batch) -> None:
        """Take rows that the account has just accepted."""
        if (excess := self.account.pending - self.capacity) > 0:
            batch, dropped = batch[:-excess], batch["number"][-excess:]
            self.account.drop(int(dropped[0]), int(dropped[-1]), len(dropped))
        if len(batch):
            self._queue.append(batch)
            self._queued += len(batch)
        if self._queued >= self._congested_rows // 3:  # so that a backlog keeps the disk at work
            self.wake()

    def replan(self, plan: ScanPlan) -> None:
        """Only before the first rows."""
        self.account.plan = self._writer.plan = plan

    def wake(self) -> None:
        """Commit now: the scan has ended, or there is news for its header."""
        self._wake.set()

    async def run(self) -> None:
        while self.account.end is None:
            commit_at = self._loop.time() + COMMIT_EVERY_S
            self._wake.clear()
            await self._commit()
            if not self._wake.is_set():
                await within(commit_at - self._loop.time(), self._wake.wait())
        await self._commit()
        await self._close()

    async def _commit(self) -> None:
        account = self.account
        batches, self._queue, self._queued = self._queue, [], 0
        news = self._writer.exists and account.troubles is not self._stated
        if self._failure or not (batches or news):
            return
        progress, self._stated = account.progress(), account.troubles
        try:
            self.commit_s = await self._on_disk(lambda: self._writer.write(batches, progress))
        except DiskError as error:
            self._failure = str(error)
        account.commit(self._writer.rows)
        if self._writer.exists and self._on_first_rows:
            self._on_first_rows()
            self._on_first_rows = None
        if self._failure:
            self._on_failure(self._failure)

    async def _close(self) -> None:
        """The scan's end becomes a fault if the disk has failed it at any point."""
        account, writer = self.account, self._writer
        if self._failure:
            account.write_off()
            account.end, account.reason = End.FAULT, self._failure
        progress = account.progress(closing=True)
        try:
            await self._on_disk(lambda: writer.seal(progress))
        except DiskError as error:
            account.commit(writer.rows)  # fewer, if the file has been cut short
            account.write_off()
            advice = "; `ccbmgr recover` will finish the file" * writer.exists
            account.end, account.reason = End.FAULT, f"{self._failure or error}{advice}"
        await self._worker.run(writer.close)
        if not writer.exists:
            account.lose_file()

    async def _on_disk(self, job: Callable[[], None]) -> float:
        """Returns the time that it took."""
        self._busy_since = self._loop.time()
        try:
            for tried in range(0 if self._failure else TRIES - 1):
                try:
                    await self._worker.run(job)
                    return self.stalled_s
                except DiskError as error:
                    if not error.temporary:
                        raise
                    self.retrying = str(error)
                if self.retrying not in self._logged:  # a short outage raises no message
                    self._logged.add(self.retrying)
                    log.warning("The scan's file is opened again, after: %s", self.retrying)
                await asyncio.sleep(RETRY_S if tried else 0)
            await self._worker.run(job)
            return self.stalled_s
        finally:
            self._busy_since = self.retrying = None
