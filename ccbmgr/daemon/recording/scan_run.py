"""The whole life of one file of a scan: arm or resume, record, confirm, seal and settle.

A `ScanRun` owns the scan's `Account`. Only it and the state machine change the account, and only
it saves it. Others read `account`, and call the methods under "What others may ask".
"""

import asyncio
import dataclasses
import functools
import logging
import math
from dataclasses import dataclass
from typing import Literal

import msgspec

from ccbmgr import catalogue
from ccbmgr.archive import recovery
from ccbmgr.archive.data_folder import DataFolder
from ccbmgr.base.errors import CcbError, DiskError
from ccbmgr.base.text import command_line
from ccbmgr.base.times import Clock, iso
from ccbmgr.base.worker import Worker, within
from ccbmgr.daemon.events import Publish
from ccbmgr.daemon.planner import Planner
from ccbmgr.daemon.recording import restart, scan_messages
from ccbmgr.daemon.recording.outcomes import Outcomes
from ccbmgr.daemon.recording.project_files import ProjectFiles
from ccbmgr.daemon.recording.row_buffer import RowBuffer
from ccbmgr.daemon.recording.state_file import StateFile
from ccbmgr.daemon.watch.data import DataWatch
from ccbmgr.health.messages import Messages
from ccbmgr.history.record import EndedBy, ScanRecord
from ccbmgr.instrument.integrations import Batch
from ccbmgr.instrument.plan import End, ScanPlan
from ccbmgr.scan.account import Account
from ccbmgr.scan.machine import Machine

log = logging.getLogger(__name__)

MAX_RESTARTS = 3
FORGIVE_RESTARTS_S = 30.0  # after this much data, earlier restarts no longer count against a scan
CLOCK_NEWS_S = 0.5  # a clock that moves by this much is saved, since a restart must know
SAVE_CONFIRMED_EVERY_S = 5.0  # after a kill, this much more of a scan can be in doubt
CONFIRMATION_WAIT_S = 1.0  # how long a file waits to be sealed for a last confirmation


@dataclass(frozen=True)
class Surroundings:
    """The parts of the daemon that every `ScanRun` works with."""

    machine: Machine
    planner: Planner
    data_watch: DataWatch
    folder: DataFolder
    project_files: ProjectFiles
    state_file: StateFile
    outcomes: Outcomes
    messages: Messages
    publish: Publish
    clock: Clock
    worker: Worker
    buffer_rows: int


class ScanRun:
    def __init__(self, account: Account, around: Surroundings) -> None:
        self.account, self._around = account, around
        self._machine, self._clock = around.machine, around.clock
        self._writer = around.folder.writer(account.plan)
        self.buffer = RowBuffer(self._writer, around.buffer_rows, around.worker)
        self._failure: str | None = None  # why the disk failed this scan for good
        self._suspended = False
        self._no_more_to_confirm = asyncio.Event()
        self._troubles_in_header = account.troubles
        self._counts_at_start = _counts(account)
        self._saved = msgspec.structs.replace(account)
        account.path = str(self._writer.path)

    # Its life, in order

    @classmethod
    def armed(
        cls, plan: ScanPlan, once: bool, provisional: bool, around: Surroundings
    ) -> "ScanRun":
        """For a scan that the server has just accepted. Call `begin`, and then `run`."""
        account = Account(plan, once=once, provisional=provisional, spoiled_rows=0)
        if account.late_join_s:
            account.note(catalogue.YGOR_LATE.id, account.during(0, 0))
        log.info(
            "Scan %d is armed for %s by %s: %s",
            *(plan.number, iso(plan.tick_s), plan.started_by, around.folder.path_of(plan)),
        )
        return cls(account, around)

    @classmethod
    async def resumed(cls, account: Account, around: Surroundings) -> "ScanRun | None":
        """For the scan that the last run of the daemon left. None if it could only be sealed."""
        run = cls(account, around)
        account.restarts += 1  # first of all, in case it is resuming that kills the manager
        run._save()
        await around.state_file.saved(restart.PATIENCE_S)
        try:
            obstacle = await run._reopen()
        except CcbError:  # sealing meets the same fault, and reports it
            obstacle = recovery.CAUSE
        if obstacle:
            account.note_unconfirmed_rows()
            record = await restart.finish_file(
                account.record(closed=True), obstacle, around.folder, around.messages
            )
            await run._settle(record)
            return None
        log.warning("Scan %d was under way, and goes on if the server has it", account.plan.number)
        run._troubles_in_header, run._counts_at_start = account.troubles, _counts(account)
        return run

    def begin(self, resuming: bool) -> None:
        account, around = self.account, self._around
        self._save()
        scan_messages.clear_all(around.messages)
        around.project_files.check_number(account.plan, self._note_repeated_number)
        around.publish("scan", {"event": "begin", **msgspec.to_builtins(account.record())})
        now = self._clock.monotonic()
        due_at = now + account.due_s - self._clock.now()
        (self._machine.resume if resuming else self._machine.commit)(account, due_at, now)

    async def run(self) -> bool:
        """Returns whether the scan has ended. Otherwise it is left for the next run to resume."""
        account = self.account
        while account.end is None and not self._suspended:
            await self.buffer.until_commit_is_due()
            await self._commit()
        await self._commit()
        if ended := account.end is not None:
            await self._wait_for_confirmation()
            await self._commit()  # any rows that were provisional until now
            await self._seal()
        await self._around.worker.run(self._writer.close)
        if not ended:
            self._save()
            return False
        if not self._writer.exists:
            account.lose_file()
        scan_messages.report_progress(self._around.messages, account, self.buffer)
        await self._settle(account.record(closed=True))
        return True

    async def _reopen(self) -> str:
        """Go on in the scan's file, or else return the reason why that is not possible."""
        account, writer = self.account, self._writer
        rows, found = restart.read_left_file(writer.path)
        if found and writer.is_displaced():
            account.restate(0, None)
            account.lose_file()
            self._around.folder.open_files.forget(writer.path)
            return "the manager ended, and another scan's file has taken this one's name"
        lost_its_file = account.committed > 0 and found is None
        account.restate(rows, found)
        if account.restarts > MAX_RESTARTS:
            return f"the manager ended {account.restarts} times in this scan, and gave up"
        # The host's clock may have stepped, so a followed scan is left to its peers to end.
        out_of_time = self._clock.now() >= account.over_s and not account.plan.followed
        has_ended = account.end or account.ended_by or account.finished or (found and found.end)
        if lost_its_file or has_ended or out_of_time:
            return recovery.CAUSE
        if found:
            take_over = functools.partial(writer.take_over, found)
            await self._around.worker.run_with_retries(take_over, restart.LOCK_WAITS_S)
            account.cut_to(writer.rows)
        return ""

    async def _commit(self) -> None:
        account, writer = self.account, self._writer
        header_is_stale = writer.exists and account.troubles is not self._troubles_in_header
        if account.provisional or self._failure or (self.buffer.is_empty and not header_is_stale):
            return
        is_first = account.committed == self._counts_at_start["written"]
        self._troubles_in_header = account.troubles
        try:
            await self.buffer.commit(account.progress())
        except DiskError as error:
            self._failure = str(error)
        account.commit(writer.rows)
        if is_first and writer.exists:
            self._save()
            self._around.project_files.begin(account.plan)
        if self._failure:
            self._machine.fail(self._failure, self._clock.monotonic())

    async def _wait_for_confirmation(self) -> None:
        """The latest rows are never yet confirmed when a scan ends, so ask before sealing."""
        account = self.account
        if self.awaits_confirmation:
            await within(CONFIRMATION_WAIT_S, self._no_more_to_confirm.wait())
        if account.provisional and account.ended_by is EndedBy.COORDINATOR:
            account.discard_rows()
        else:  # it was not called off, as far as we know
            account.provisional = False
            account.note_unconfirmed_rows()

    async def _seal(self) -> None:
        """Finish the header. The scan ends as a fault if the disk has failed it at any point."""
        account, writer = self.account, self._writer
        if self._failure:
            self._end_as_fault(self._failure)
        try:
            await self.buffer.seal(account.progress(closing=True), patiently=not self._failure)
        except DiskError as error:
            account.commit(writer.rows)  # fewer than before, if the file has been cut short
            recover = command_line("recover", writer.path)
            advice = f"; {recover} will finish the file" if writer.exists else ""
            self._end_as_fault(f"{self._failure or error}{advice}")

    async def _settle(self, record: ScanRecord) -> None:
        account, around = self.account, self._around
        if record.path:
            await around.project_files.finish(account.plan, account.reached_s)
        around.state_file.state.account = None
        if not account.once:
            around.planner.use_up_number()
        around.outcomes.recording_ended(record)

    # What others may ask

    def end(self, how: Literal["stop", "abort"], by: EndedBy, reason: str = "") -> None:
        """End the scan early. One that has already ended is left as it is."""
        now = self._clock.monotonic()
        if by is EndedBy.COORDINATOR and self.account.resuming and self.account.accepted:
            self._machine.fail("by then the scan was over", now)
        else:
            (self._machine.stop if how == "stop" else self._machine.abort)(now, by, reason)

    def withdraw(self, reason: str) -> None:
        """The coordinator has called off a scan that has no file yet, so it gets none."""
        account = self.account
        account.provisional = True
        self._machine.abort(self._clock.monotonic(), EndedBy.COORDINATOR, reason)
        account.end, account.ended_by, account.reason = End.ABORTED, EndedBy.COORDINATOR, reason
        self.stop_confirming()

    def suspend(self) -> None:
        """Commit what has arrived and close the file unsealed, for the next run to resume."""
        self.account.restarts = 0  # a clean shutdown is no sign of a crash loop
        self._suspended = True
        self.buffer.wake()

    def keep_rows(self) -> None:
        """The scan is more than an activation, so its file may be begun."""
        if self.account.provisional and not self._no_more_to_confirm.is_set():
            self.account.provisional = False
            self.wake()

    def confirm(self, until: float) -> None:
        """The coordinator was running this scan up to the Unix time `until`."""
        account = self.account
        account.confirmed_s = max(account.confirmed_s, until - account.true_start_s)
        if account.end and not self.awaits_confirmation:
            self.stop_confirming()

    def stop_confirming(self) -> None:
        self._no_more_to_confirm.set()

    def mislabelled(self) -> None:
        whole_scan = self.account.during(0, self.account.plan.expected)
        self.account.note(catalogue.YGOR_MISLABELLED.id, whole_scan)

    @property
    def awaits_confirmation(self) -> bool:
        account = self.account
        in_doubt = account.provisional or account.first_unconfirmed is not None
        return account.end is not None and in_doubt and not self._no_more_to_confirm.is_set()

    @property
    def congested(self) -> bool:
        return self.account.pending >= self.buffer.congested_rows

    def counts(self) -> dict[str, int]:
        """Its rows, without those of earlier runs of the daemon."""
        return {name: n - self._counts_at_start[name] for name, n in _counts(self.account).items()}

    # What the manager passes on

    def write(self, batch: Batch) -> None:
        """Take rows that the account has just accepted. Those that do not fit are dropped."""
        account, data_watch, now = self.account, self._around.data_watch, self._clock.monotonic()
        if account.host_start_s is None:
            self._note_host_start(now)
        kept = batch
        if (excess := account.pending - self.buffer.capacity) > 0:
            kept, dropped = batch[:-excess], batch["number"][-excess:]
            account.drop(int(dropped[0]), int(dropped[-1]), len(dropped))
        self.buffer.add(kept)

        findings = data_watch.see_scan(batch, account.plan, account.start_ns or 0, now)
        if findings is None:
            unchecked = account.during(int(batch["number"][0]), account.next_number)
            account.note(catalogue.CHECKS_FAILED.id, unchecked)
        elif findings:
            for found in findings:
                account.note(found.kind.id, found.trouble)
            if account.spoiled_rows is not None:
                account.spoiled_rows = data_watch.spoiled_rows

    def tick(self, now: float) -> None:
        """Bring the header, the saved state and the messages up to date with the account."""
        account, saved = self.account, self._saved
        self._note_host_start(now)
        if self.counts()["written"] * account.plan.setup.duration_s > FORGIVE_RESTARTS_S:
            account.restarts = 0
        clocks, saved_clocks = ((each.server_behind_s, each.due_s) for each in (account, saved))
        if _ports_by_trouble(account) != _ports_by_trouble(saved):
            self.wake()
        elif (
            account.restarts != saved.restarts
            or math.dist(clocks, saved_clocks) > CLOCK_NEWS_S
            or account.confirmed_s - saved.confirmed_s >= SAVE_CONFIRMED_EVERY_S
        ):
            self._save()
        scan_messages.report_progress(self._around.messages, account, self.buffer)

    def wake(self) -> None:
        """Save the account and commit now, because it has news that should not wait."""
        self._save()
        self.buffer.wake()

    def link_up(self, simulated: bool) -> None:
        """A simulator may have replaced the server, or the reverse. A new file can say so."""
        account = self.account
        if account.end or account.plan.simulated == simulated:
            return
        scan_messages.report_other_server(self._around.messages, account.plan.number, simulated)
        the_rest = account.during(account.next_number, account.plan.expected)
        account.note(catalogue.SCAN_OTHER_SERVER.id, the_rest)
        account.spoiled_rows = None
        if not account.accepted:
            account.plan = self._writer.plan = dataclasses.replace(
                account.plan, simulated=simulated
            )

    def _save(self) -> None:
        self._saved = msgspec.structs.replace(self.account)
        self._around.state_file.state.account = self.account
        self._around.state_file.save()

    def _end_as_fault(self, reason: str) -> None:
        account = self.account
        account.write_off()
        account.end, account.reason = End.FAULT, reason
        account.ended_by = account.ended_by or EndedBy.MANAGER

    def _note_host_start(self, now: float) -> None:
        """Keep the scan's start up to date with the host's clock, which a restart must go by."""
        if self.account.next_number and (elapsed_s := self._machine.elapsed_s(now)) is not None:
            self.account.host_start_s = self._clock.now() - elapsed_s

    def _note_repeated_number(self) -> None:
        if self.account.end is None:
            self.account.note(catalogue.SCAN_NUMBER.id, self.account.during(0, 0))


def _counts(account: Account) -> dict[str, int]:
    return {
        "written": account.committed,
        "missing": account.missing,
        "dropped": account.dropped,
        "rejected": account.rejected,
    }


def _ports_by_trouble(account: Account) -> dict[str, tuple[int, ...]]:
    return {name: trouble.ports for name, trouble in account.troubles.items()}
