"""Buffers one scan's rows, and commits them to its file five times a second."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from ccbmgr.archive.ccb_writer import CcbWriter
from ccbmgr.base.errors import DiskError
from ccbmgr.base.text import command_line
from ccbmgr.base.worker import Worker, within
from ccbmgr.instrument.integrations import Batch
from ccbmgr.instrument.plan import End, ScanPlan
from ccbmgr.scan.account import Account

log = logging.getLogger(__name__)

COMMIT_EVERY_S = 0.2
# Rows that arrive this near to a commit's time start it, which saves waking up for a timer.
COMMIT_SLACK_S = 0.015
CONGESTED_ROWS = 48_000  # with this many waiting, the driver stops reading ahead
TRIES, RETRY_S = 30, 1.0  # for a write whose error may be temporary


class Recorder:
    """`add` and `wake` never block. `run` does the writing, and returns when the file is closed.

    Rows stay in the buffer until they are committed, so that a failed write can be tried again. If
    the disk fails for good, `on_failure` is called, and `run` still waits for the scan to end.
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
        self.retrying: str | None = None  # the error that we are waiting to pass
        self._logged_errors: set[str] = set()
        self._writer, self._worker = writer, worker
        self._on_first_rows: Callable[[], None] | None = on_first_rows
        self._on_failure = on_failure
        self._congested_rows = min(CONGESTED_ROWS, capacity // 2)
        self._queue: list[Batch] = []
        self._queued_rows = 0
        self._troubles_in_header = account.troubles
        self._failure: str | None = None
        self._suspended = False
        self._wake = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._commit_due_at = 0.0
        self._busy_since: float | None = None

    @property
    def congested(self) -> bool:
        return self.account.pending >= self._congested_rows

    @property
    def stalled_s(self) -> float:
        """How long the disk has been at its present job."""
        return 0.0 if self._busy_since is None else self._loop.time() - self._busy_since

    def add(self, batch: Batch) -> None:
        """Queue rows that the account has just accepted. Those that do not fit are dropped."""
        if (excess := self.account.pending - self.capacity) > 0:
            batch, dropped = batch[:-excess], batch["number"][-excess:]
            self.account.drop(int(dropped[0]), int(dropped[-1]), len(dropped))
        if len(batch):
            self._queue.append(batch)
            self._queued_rows += len(batch)
        has_backlog = self._queued_rows >= self._congested_rows // 3
        if has_backlog or self._loop.time() >= self._commit_due_at - COMMIT_SLACK_S:
            self.wake()

    def replan(self, plan: ScanPlan) -> None:
        """Change the scan's plan. This is only possible before its first rows."""
        self.account.plan = self._writer.plan = plan

    def wake(self) -> None:
        """Commit now, because the scan has ended or there is news for its header."""
        self._wake.set()

    def suspend(self) -> None:
        """Commit what has arrived and close the file unsealed, for the next run to resume."""
        self._suspended = True
        self.wake()

    async def run(self, before_sealing: Callable[[], Awaitable[None]]) -> bool:
        """Return whether the scan has ended, rather than been suspended."""
        while self.account.end is None and not self._suspended:
            self._commit_due_at = self._loop.time() + COMMIT_EVERY_S
            self._wake.clear()
            await self._commit()
            if not self._wake.is_set():
                wait_s = self._commit_due_at + COMMIT_SLACK_S - self._loop.time()
                await within(wait_s, self._wake.wait())
        await self._commit()
        if ended := self.account.end is not None:
            await before_sealing()
            await self._commit()  # any rows that were withheld until now
            await self._seal()
        await self._worker.run(self._writer.close)
        if ended and not self._writer.exists:
            self.account.lose_file()
        return ended

    async def _commit(self) -> None:
        account = self.account
        if account.withheld:
            return
        batches, self._queue, self._queued_rows = self._queue, [], 0
        header_is_stale = self._writer.exists and account.troubles is not self._troubles_in_header
        if self._failure or not (batches or header_is_stale):
            return
        progress, self._troubles_in_header = account.progress(), account.troubles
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

    async def _seal(self) -> None:
        """Finish the header. The scan ends as a fault if the disk has failed it at any point."""
        account, writer = self.account, self._writer
        account.close_books()
        if self._failure:
            account.write_off()
            account.end, account.reason = End.FAULT, self._failure
        progress = account.progress(closing=True)
        try:
            await self._on_disk(lambda: writer.seal(progress))
        except DiskError as error:
            account.commit(writer.rows)  # fewer than before, if the file has been cut short
            account.write_off()
            recover = command_line("recover", writer.path)
            advice = f"; {recover} will finish the file" if writer.exists else ""
            account.end, account.reason = End.FAULT, f"{self._failure or error}{advice}"

    async def _on_disk(self, job: Callable[[], None]) -> float:
        """Run `job` in the worker, again after each temporary error. Returns the time taken."""
        self._busy_since = self._loop.time()
        retries = 0 if self._failure else TRIES - 1
        try:
            for attempt in range(retries):
                try:
                    await self._worker.run(job)
                    return self.stalled_s
                except DiskError as error:
                    if not error.temporary:
                        raise
                    self._note_retry(str(error))
                await asyncio.sleep(RETRY_S if attempt else 0)
            await self._worker.run(job)
            return self.stalled_s
        finally:
            self._busy_since = self.retrying = None

    def _note_retry(self, error: str) -> None:
        """A short outage raises no message, so the log is its only trace."""
        self.retrying = error
        if error not in self._logged_errors:
            self._logged_errors.add(error)
            log.warning("The scan's file is opened again, after: %s", error)
