"""Writes the history as things happen, and answers requests for a report.

Nothing here makes a scan wait. Entries go into one bounded queue, and a thread writes them. If the
disk fails they stay queued, where a report still finds them, and the write is tried again. If the
daemon restarts before it succeeds, the next run records that the history has a hole.
"""

import asyncio
import logging
from collections import deque
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any, TypeVar

from msgspec.structs import replace

from ccbmgr.base.errors import DiskError
from ccbmgr.base.text import printable
from ccbmgr.base.times import Clock, utc
from ccbmgr.base.worker import Worker, within
from ccbmgr.catalogue import DISK_HISTORY
from ccbmgr.daemon.advisory import Advisory, Guard
from ccbmgr.daemon.recording.state_file import StateFile
from ccbmgr.health.messages import Message, Messages
from ccbmgr.history.entries import (
    NOT_OVER,
    Action,
    Downtime,
    Entry,
    Heartbeat,
    LostEntries,
    Obstacle,
    Outage,
    PastMessage,
    Recording,
)
from ccbmgr.history.period import parse_period
from ccbmgr.history.record import ScanRecord
from ccbmgr.history.report import make_report, outages_in
from ccbmgr.history.store import Damage, Store

log = logging.getLogger(__name__)

HEARTBEAT_S = 5.0  # the time of a kill is known this well, and a failed write is retried as often
STALL_S = 5.0  # a write that takes longer than this raises the message
CLOSE_PATIENCE_S = 3.0
REPORT_PATIENCE_S = 20.0
DAMAGE_SHOWN_S = 3600.0  # damage cannot be undone, so its message does not stand for ever
# Messages may fill only half of the queue, so that one that flickers cannot crowd out the scans.
MAX_QUEUED = 10_000
OUTAGES_REMEMBERED = 100
LONGEST_TEXT = 2000

Standing = TypeVar("Standing", PastMessage, Outage)


class HistoryKeeper:
    def __init__(
        self,
        folder: Path,
        keep_days: int,
        state_file: StateFile,
        messages: Messages,
        guard: Guard,
        clock: Clock,
    ) -> None:
        self._store, self._keep_days, self._state_file = Store(folder), keep_days, state_file
        self._messages, self._guard, self._clock = messages, guard, clock
        self._writer, self._reader = Worker("history"), Worker("report")
        self._queue: list[Entry] = []
        self._lost: LostEntries | None = None  # dropped since the last successful write
        self.dropped = 0  # entries for which the queue had no room
        self._standing_messages: dict[str, PastMessage] = {}
        self._standing_outages: dict[Obstacle, Outage] = {}
        self._ended_outages: deque[Outage] = deque(maxlen=OUTAGES_REMEMBERED)
        self._changed, self._saving = asyncio.Event(), asyncio.Lock()
        self._pruned_on: date | None = None
        self._closed = False
        self._write_problem = self._damage_problem = ""
        self._damage_found_at = 0.0
        self._known_damage: Damage = {}
        self._finish_last_run()

    # What the daemon reports. None of these raises, whatever is wrong with the history.

    def add(self, entry: Entry) -> None:
        with self._guard.catching(Advisory.HISTORY):
            self._ended_outages += outages_in([entry])
            capacity = MAX_QUEUED // 2 if isinstance(entry, PastMessage) else MAX_QUEUED
            if len(self._queue) < capacity:
                self._queue.append(entry)
            else:
                now = self._now()
                lost = self._lost or LostEntries(since=now, until=now, count=0)
                self._lost = replace(lost, until=max(now, lost.until), count=lost.count + 1)
                self.dropped += 1
        self._changed.set()

    def action(self, action: str, by: str, text: str) -> None:
        with self._guard.catching(Advisory.HISTORY):
            now = self._now()
            self.add(Action(since=now, until=now, action=action, by=by, text=_storable(text)))

    def message_changed(self, message: Message, active: bool) -> None:
        with self._guard.catching(Advisory.HISTORY):
            self._note_message(message)
            if not active:
                self.add(_ended(self._standing_messages.pop(message.id), self._now()))
        self._changed.set()

    def keep_outage(self, obstacle: Obstacle, text: str | None, for_s: float = 0.0) -> None:
        """Begin an outage, which has already lasted `for_s`, or reword it. With no text, end it."""
        with self._guard.catching(Advisory.HISTORY):
            standing = self._standing_outages.pop(obstacle, None)
            if text:
                since = standing.since if standing else utc(self._clock.now() - for_s)
                self._standing_outages[obstacle] = Outage(
                    since=since, until=NOT_OVER, obstacle=obstacle, text=_storable(text)
                )
                if not standing:
                    self._changed.set()
            elif standing:
                self.add(_ended(standing, self._now()))

    def past_outage(self, obstacle: Obstacle, text: str, lasted_s: float) -> None:
        self.keep_outage(obstacle, text, lasted_s)
        self.keep_outage(obstacle, None)

    # What the daemon asks

    def recent_outages(self) -> list[Outage]:
        return [*self._ended_outages, *self._standing_outages.values()]

    async def report(
        self,
        since: object = None,
        until: object = None,
        project: object = None,
        under_way: ScanRecord | None = None,
    ) -> dict[str, Any]:
        """Raises RequestError for a bad argument, and DiskError if the files do not answer."""
        period = parse_period(since, until, self._now())
        unwritten = [*self._unwritten(), *self._messages_now(), *self._standing_outages.values()]
        damage: Damage = {}
        try:
            async with asyncio.timeout(REPORT_PATIENCE_S):
                report = await self._reader.run(
                    make_report, self._store, period, project, unwritten, damage, under_way
                )
        except TimeoutError:
            waited = f"{REPORT_PATIENCE_S:g} s"
            raise DiskError(f"{self._store.folder} could not be read within {waited}") from None
        self._note_damage(damage)
        if self._write_problem:
            report["warnings"].append(f"The history is not being saved: {self._write_problem}")
        return report

    async def run(self) -> None:
        await self._look_for_damage()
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
            self._note_writing(self._write_problem or f"{self._store.folder} has stalled")
            log.error("The history could not be closed; %d entries are unwritten", len(self._queue))
        self._changed.set()

    def _finish_last_run(self) -> None:
        """Queue what the last run left unfinished, and the time since then."""
        state, now = self._state_file.state, self._now()
        damage: Damage = {}
        on_file = self._store.read_heartbeat(damage)
        self._note_damage(damage)
        heartbeats = filter(None, (state.heartbeat, on_file))
        heartbeat = max(heartbeats, key=lambda each: each.time, default=None)
        state.heartbeat = None
        entries = heartbeat.unfinished() if heartbeat else []
        if state.history_unwritten_since:
            since = min(state.history_unwritten_since, now)
            entries.append(LostEntries(since=since, until=now, count=0))
        if heartbeat and not state.history_unwritten_since:
            entries.append(heartbeat.downtime(now))
        else:  # all that is known is that it was not running until now
            entries.append(Downtime(since=now, until=now, shut_down=True).as_outage())
        # The saved state has the latest recordings too. A report ignores any that are repeated.
        if state.history_unwritten_since or not heartbeat:
            entries += map(Recording.of, state.scans)
        elif not heartbeat.shut_down:
            entries += map(Recording.of, state.scans[-1:])
        for entry in entries:
            if isinstance(entry, Outage) and entry.obstacle in (Obstacle.STANDBY, Obstacle.OFF):
                self._standing_outages[entry.obstacle] = replace(entry, until=NOT_OVER)  # it lasts
            else:
                self.add(entry)

    def _unwritten(self) -> list[Entry]:
        return [*self._queue, self._lost] if self._lost else list(self._queue)

    def _note_message(self, message: Message) -> None:
        """A change of level or ports begins a new entry. New words only update the present one."""
        level, text = message.severity.label, message.text[:LONGEST_TEXT]
        old = self._standing_messages.get(message.id)
        if old and (old.level, old.ports) == (level, message.ports):
            if text != old.text:
                old.first_text, old.text = old.first_text or old.text, text
            return
        if old:
            self.add(_ended(old, self._now()))
        self._standing_messages[message.id] = PastMessage(
            since=self._now() if old else utc(message.since),
            until=NOT_OVER,
            id=message.id,
            level=level,
            ports=message.ports,
            text=text,
        )

    def _messages_now(self) -> list[PastMessage]:
        for message in self._messages.current():  # new words alone are not announced
            self._note_message(message)
        return [replace(each) for each in self._standing_messages.values()]  # copies, for a thread

    # The disk

    async def _look_for_damage(self) -> None:
        damage: Damage = {}
        yesterday = (self._now() - timedelta(days=1)).date()
        try:
            await self._writer.run(self._store.check_from, yesterday, damage)
        except DiskError as error:
            damage[self._store.folder] = str(error)
        self._note_damage(damage)

    async def _save(self) -> bool:
        """Bring the files up to date, or say why that cannot be done. Returns whether it was."""
        async with self._saving:
            alarm = asyncio.create_task(self._report_stall())
            try:
                problem = await self._write_entries()
                await self._writer.run(self._store.write_heartbeat, self._heartbeat())
                await self._prune()
            except DiskError as error:
                problem = str(error)
            finally:
                alarm.cancel()
            self._note_writing(problem)
            return not problem

    async def _report_stall(self) -> None:
        for _ in range(2):  # in two steps, so that a stall of the whole daemon counts only as one
            await asyncio.sleep(STALL_S / 2)
        self._note_writing(f"{self._store.folder} has not answered for {STALL_S:g} s")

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
        messages = [_ended(message, now) for message in self._messages_now()]
        outages = [_ended(outage, now) for outage in self._standing_outages.values()]
        return Heartbeat(time=now, shut_down=self._closed, messages=messages, outages=outages)

    async def _prune(self) -> None:
        today = self._now().date()
        if self._pruned_on != today:
            await self._writer.run(self._store.prune, today, self._keep_days)
            self._pruned_on = today

    # The message about the history itself

    def _note_writing(self, problem: str) -> None:
        state = self._state_file.state
        if bool(problem) != bool(state.history_unwritten_since):
            oldest = min((entry.until for entry in self._queue), default=self._now())
            state.history_unwritten_since = oldest if problem else None
            self._state_file.save()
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
        damage_is_recent = self._clock.monotonic() - self._damage_found_at < DAMAGE_SHOWN_S
        if self._damage_problem and damage_is_recent:
            problems.append(f"The history is damaged: {self._damage_problem}")
        self._messages.keep(DISK_HISTORY, ". ".join(problems))

    def _now(self) -> datetime:
        return utc(self._clock.now())


def _ended(standing: Standing, now: datetime) -> Standing:
    return replace(standing, until=max(now, standing.since))  # the clock may have been set back


def _storable(text: str) -> str:
    return printable(text[:LONGEST_TEXT])
