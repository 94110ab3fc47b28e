"""Writing the history as things happen, and answering requests for a report.

Nothing here makes a scan wait. Entries are queued in memory, and a thread writes them. If the
disk fails they stay queued, where a report still finds them, and the write is tried again.
Meanwhile the heartbeat carries the latest of them, and the saved state carries the heartbeat, so
that a restart loses nothing in silence.
"""

import asyncio
import logging
from collections import Counter, deque
from collections.abc import Callable, Iterable
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from ccbmgr.base.errors import DiskError
from ccbmgr.base.text import printable
from ccbmgr.base.times import S_PER_DAY, Clock, utc
from ccbmgr.base.worker import Worker, within
from ccbmgr.catalogue import DISK_HISTORY
from ccbmgr.health.messages import Message, Messages
from ccbmgr.history.entries import (
    ArmedScan,
    Entry,
    Heartbeat,
    LostEntries,
    MissedScan,
    PastMessage,
    Scan,
    scan_identity,
)
from ccbmgr.history.outcome import COUNTED, Outcome, judge
from ccbmgr.history.period import parse_period
from ccbmgr.history.report import NOT_OVER, make_report
from ccbmgr.history.store import Damage, Store
from ccbmgr.scan.account import ScanRecord

log = logging.getLogger(__name__)

HEARTBEAT_S = 5.0  # the time of a kill is known this well, and a failed write is retried as often
STALL_S = 5.0  # a write that takes longer than this raises the message
CLOSE_PATIENCE_S = 3.0
REPORT_PATIENCE_S = 20.0
DAMAGE_SHOWN_S = 3600.0  # damage cannot be undone, so its message does not stand for ever
# Messages may fill only half of the queue, so that one that flickers cannot crowd out the scans.
MAX_QUEUED = 10_000
SCANS_REMEMBERED = 200  # so that a scan that is reported twice is counted once
QUEUED_IN_HEARTBEAT = 100
LONGEST_TEXT = 2000


class HistoryKeeper:
    def __init__(self, folder: Path, keep_days: int, messages: Messages, clock: Clock) -> None:
        self.keep_elsewhere: Callable[[Heartbeat | None], None] = lambda heartbeat: None
        self._store, self._keep_days = Store(folder), keep_days
        self._messages, self._clock = messages, clock
        self._writer, self._reader = Worker("history"), Worker("report")
        self._started = self._now()
        self._queue: list[Entry] = []
        self._standing: dict[str, PastMessage] = {}
        self._counted_scans: deque[object] = deque(maxlen=SCANS_REMEMBERED)
        self._failed_attempt: object = None  # the identity of a scan that is not counted yet
        self._earlier_scans: list[ArmedScan] = []
        self._kept_heartbeat: Heartbeat | None = None
        self._counts: Counter[str] = Counter()
        self._lost: LostEntries | None = None  # dropped since the last successful write
        self._changed, self._saving = asyncio.Event(), asyncio.Lock()
        self._last_run_finished = asyncio.Event()
        self._pruned_on: date | None = None
        self._closed = False
        self._write_problem = self._damage_problem = ""
        self._damage_found_at = 0.0
        self._known_damage: Damage = {}
        self.dropped = 0  # entries for which the queue had no room

    # What the daemon reports

    def catch_up(self, records: Iterable[ScanRecord], heartbeat: Heartbeat | None = None) -> None:
        """Add what the saved state knows of earlier runs. Their scans are not counted."""
        self._kept_heartbeat = heartbeat
        self._earlier_scans += filter(None, map(_entry_of, records))
        self._changed.set()

    def scan_ended(self, record: ScanRecord) -> None:
        if scan := _entry_of(record):
            self._add_scan(scan)

    def scan_missed(
        self,
        number: int,
        project: str,
        source: str,
        start_s: float | None,
        length_s: float | None,
        reason: str,
        noticed_s: float,
        unseen_since_s: float | None = None,
    ) -> None:
        """The values are the coordinator's, so a time that makes no sense counts as unknown."""
        if start_s is not None and not abs(start_s - noticed_s) < 365 * S_PER_DAY:
            start_s = None
        if length_s is not None and not 0 <= length_s < 365 * S_PER_DAY:
            length_s = None
        scan = MissedScan(
            since=utc(noticed_s if start_s is None else start_s),
            until=utc(noticed_s if start_s is None else start_s + (length_s or 0)),
            number=number,
            project=_storable(project),
            source=_storable(source),
            reason=_storable(reason),
            start_known=start_s is not None,
            length_s=length_s,
            unseen_since=utc(unseen_since_s) if unseen_since_s and start_s is None else None,
        )
        self._add_scan(scan)

    def message_changed(self, message: Message, active: bool) -> None:
        self._note_message(message)
        if not active:
            self._end_message(message.id)
        self._changed.set()

    # What the daemon asks

    def counts(self) -> dict[str, int]:
        """The scans of each outcome since the daemon started."""
        return {outcome.value: self._counts[outcome] for outcome in COUNTED}

    async def report(
        self, since: object = None, until: object = None, project: object = None
    ) -> dict[str, Any]:
        """Raises RequestError for a bad argument, and DiskError if the files do not answer."""
        period = parse_period(since, until, self._now())
        damage: Damage = {}
        try:
            async with asyncio.timeout(REPORT_PATIENCE_S):
                await self._last_run_finished.wait()
                unwritten = [*self._earlier_scans, *self._unwritten(), *self._standing_messages()]
                report = await self._reader.run(
                    make_report, self._store, period, project, unwritten, damage
                )
        except TimeoutError:
            waited = f"{REPORT_PATIENCE_S:g} s"
            raise DiskError(f"{self._store.folder} could not be read within {waited}") from None
        self._note_damage(damage)
        if self._write_problem:  # so earlier runs, too, may have left nothing in the files
            report["warnings"].append(f"The history is not being saved: {self._write_problem}")
        return report

    async def run(self) -> None:
        while not self._closed:
            self._changed.clear()
            if await self._save():
                await within(HEARTBEAT_S, self._changed.wait())
            else:
                await asyncio.sleep(HEARTBEAT_S)

    async def close(self) -> None:
        """Record a clean shutdown. It waits only a few seconds for the disk."""
        self._closed = True
        if not await within(CLOSE_PATIENCE_S, self._save()) or self._write_problem:
            self._leave_heartbeat_elsewhere()
            log.error("The history could not be closed; %d entries are unwritten", len(self._queue))
        self._changed.set()
        self._writer.close()
        self._reader.close()

    # The queue

    def _add_scan(self, scan: Scan) -> None:
        """Every account of a scan is kept, since only the report can tell which to believe."""
        self._enqueue(scan, MAX_QUEUED)
        identity, outcome = scan_identity(scan), judge(scan).outcome
        # A followed scan with no file may yet be joined, so it is counted when more news comes.
        if self._failed_attempt not in (None, identity):
            self._count_once(self._failed_attempt, Outcome.MISSED)
        self._failed_attempt = None
        if outcome is Outcome.MISSED and _is_failed_attempt(scan):
            self._failed_attempt = identity
        elif outcome in COUNTED:
            self._count_once(identity, outcome)

    def _count_once(self, identity: object, outcome: Outcome) -> None:
        if identity not in self._counted_scans:
            self._counted_scans.append(identity)
            self._counts[outcome] += 1

    def _enqueue(self, entry: Entry, limit: int) -> None:
        if len(self._queue) < limit:
            self._queue.append(entry)
        else:
            now = self._now()
            lost = self._lost or LostEntries(since=now, until=now, count=0)
            self._lost = replace(lost, until=max(now, lost.until), count=lost.count + 1)
            self.dropped += 1
        self._changed.set()

    def _unwritten(self) -> list[Entry]:
        return [*self._queue, self._lost] if self._lost else list(self._queue)

    def _note_message(self, message: Message) -> None:
        """A change of level or ports begins a new entry. New words only update the present one."""
        level, text = message.severity.label, message.text[:LONGEST_TEXT]
        old = self._standing.get(message.id)
        if old and (old.level, old.ports) == (level, message.ports):
            if text != old.text:
                old.first_text, old.text = old.first_text or old.text, text
            return
        if old:
            self._end_message(message.id)
        self._standing[message.id] = PastMessage(
            since=self._now() if old else utc(message.since),
            until=NOT_OVER,
            id=message.id,
            level=level,
            ports=message.ports,
            text=text,
        )

    def _end_message(self, message_id: str) -> None:
        self._enqueue(_ended(self._standing.pop(message_id), self._now()), MAX_QUEUED // 2)

    def _standing_messages(self) -> list[PastMessage]:
        for message in self._messages.current():  # new words alone are not announced
            self._note_message(message)
        return [replace(message) for message in self._standing.values()]  # copies, for a thread

    # The disk

    async def _save(self) -> bool:
        """Bring the files up to date, or say why that cannot be done. Returns whether it was."""
        async with self._saving:
            stalled = f"{self._store.folder} has not answered for {STALL_S:g} s"
            alarm = asyncio.get_running_loop().call_later(STALL_S, self._note_writing, stalled)
            try:
                await self._finish_last_run()
                problem = await self._write_entries()
                await self._writer.run(self._store.write_heartbeat, self._heartbeat())
                await self._prune()
            except DiskError as error:
                problem = str(error)
            finally:
                alarm.cancel()
            self._note_writing(problem)
            if problem:
                self._leave_heartbeat_elsewhere()
            else:
                self.keep_elsewhere(None)
            return not problem

    async def _finish_last_run(self) -> None:
        """Queue whatever earlier runs left unwritten, and look for recent damage."""
        damage: Damage = {}
        if not self._last_run_finished.is_set():
            on_file = await self._writer.run(self._store.read_heartbeat, damage)
            heartbeats = filter(None, (self._kept_heartbeat, on_file))
            if heartbeat := max(heartbeats, key=lambda each: each.time, default=None):
                self._queue += heartbeat.entries_at_restart(self._started)
            self._last_run_finished.set()
            self._note_damage(damage)
            yesterday = (self._started - timedelta(days=1)).date()
            await self._writer.run(self._store.check_from, yesterday, damage)
        if scans := list(self._earlier_scans):
            absent = await self._writer.run(self._store.not_yet_stored, scans, damage)
            self._queue += absent
            del self._earlier_scans[: len(scans)]
        self._note_damage(damage)

    async def _write_entries(self) -> str:
        """Returns why some entries are still queued, or nothing if all were written."""
        queued, lost = len(self._queue), self._lost
        if not (entries := self._unwritten()):
            return ""
        failed, problem = await self._writer.run(self._store.append, entries)
        self._queue[:queued] = [entry for entry in failed if entry is not lost]
        if self._lost is lost and not failed:
            self._lost = None
        return problem

    def _heartbeat(self) -> Heartbeat:
        now = self._now()
        messages = [_ended(message, now) for message in self._standing_messages()]
        unwritten = self._unwritten()
        if older := unwritten[:-QUEUED_IN_HEARTBEAT]:
            unwritten = [_count_as_lost(older), *unwritten[-QUEUED_IN_HEARTBEAT:]]
        return Heartbeat(time=now, shut_down=self._closed, messages=messages, unwritten=unwritten)

    def _leave_heartbeat_elsewhere(self) -> None:
        if self._last_run_finished.is_set():  # until then, the last run's must stay there
            self.keep_elsewhere(self._heartbeat())

    async def _prune(self) -> None:
        today = self._now().date()
        if self._pruned_on != today:
            await self._writer.run(self._store.prune, today, self._keep_days)
            self._pruned_on = today

    # The message about the history itself

    def _note_writing(self, problem: str) -> None:
        self._write_problem = problem
        self._show_problems()

    def _note_damage(self, damage: Damage) -> None:
        if new := [text for path, text in damage.items() if self._known_damage.get(path) != text]:
            self._known_damage |= damage
            self._damage_problem, self._damage_found_at = new[-1], self._clock.monotonic()
            self._show_problems()

    def _show_problems(self) -> None:
        problems = []
        if self._write_problem:
            dropped = f" ({self._lost.count} entries are lost)" if self._lost else ""
            problems.append(f"The history is not being saved{dropped}: {self._write_problem}")
        if (
            self._damage_problem
            and self._clock.monotonic() - self._damage_found_at < DAMAGE_SHOWN_S
        ):
            problems.append(f"The history is damaged: {self._damage_problem}")
        self._messages.keep(DISK_HISTORY, ". ".join(problems))

    def _now(self) -> datetime:
        return utc(self._clock.now())


def _entry_of(record: ScanRecord) -> ArmedScan | None:
    """None for a record that makes no sense, as one from an edited state file may not."""
    try:
        return ArmedScan.from_record(msgspec.json.decode(msgspec.json.encode(record)))
    except (ValueError, OverflowError, msgspec.MsgspecError) as error:
        log.warning("Scan %d is left out of the history: %s", record.number, error)
        return None


def _is_failed_attempt(scan: Scan) -> bool:
    return isinstance(scan, ArmedScan) and scan.facts().followed_without_file


def _count_as_lost(entries: list[Entry]) -> LostEntries:
    count = sum(entry.count if isinstance(entry, LostEntries) else 1 for entry in entries)
    since, until = min(entry.since for entry in entries), max(entry.until for entry in entries)
    return LostEntries(since=since, until=until, count=count)


def _ended(message: PastMessage, now: datetime) -> PastMessage:
    return replace(message, until=max(now, message.since))  # the clock may have been set back


def _storable(text: str) -> str:
    return printable(text[:LONGEST_TEXT])
