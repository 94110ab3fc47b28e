"""Takes part in the coordinator's scans, by acting on the difference between it and us.

| The coordinator                   | We                   | What we do             |
|-----------------------------------|----------------------|------------------------|
| Has a scan for us, with time left | Are not recording it | `Joiner.join`          |
| Has that scan                     | Are recording it     | `_confirm`             |
| Has another scan, or none         | Are recording        | `_stop`                |
| Is not known                      | Are recording        | `_run_on_unconfirmed`  |

Whether the scan already has a file is not an input. After a failure the first row applies again.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Mapping

import msgspec
from msgspec.structs import replace

from ccbmgr.base.coordinator_name import COORDINATOR_NAME
from ccbmgr.base.times import utc
from ccbmgr.base.worker import within
from ccbmgr.daemon.config import YgorConfig
from ccbmgr.daemon.manager import Manager
from ccbmgr.daemon.observatory.follow_messages import FollowMessages
from ccbmgr.daemon.observatory.joiner import Joiner
from ccbmgr.daemon.observatory.telescope_scans import entry_for_past, entry_for_unseen, snapshot_of
from ccbmgr.daemon.recording.scan_run import ScanRun
from ccbmgr.history.entries import Obstacle, UnseenTime
from ccbmgr.history.record import EndedBy
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.ygor.coordinator import BLIND_S
from ccbmgr.ygor.follower import Follower
from ccbmgr.ygor.missed_scans import Unseen
from ccbmgr.ygor.scans import Announcement, Label
from ccbmgr.ygor.verdict import CurrentScan, Ending

log = logging.getLogger(__name__)

# A recording this near to its planned end is left to reach it. Its last row then ends within the
# 0.5 s that a confirmation covers, allowing for the time that the news took.
END_MARGIN_S = 0.35
LAST_LOOK_S = 0.4  # this long before the planned end, the coordinator is read once more
UNCOMMITTED_S = 5.0  # how long past its start we hold the rows of a scan that is still Activating
QUEUED_NEWS = 200
SAVE_LOOK_EVERY_S = 60.0
_NO_CONTACT = "there was no contact with the coordinator"


class Following:
    """The observer of a `Coordinator`, which reads a snapshot whenever `read_soon` is set."""

    def __init__(
        self,
        manager: Manager,
        follower: Follower,
        config: YgorConfig,
        device: str,
        read_soon: asyncio.Event,
    ) -> None:
        self._manager, self._clock, self._follower = manager, manager.clock, follower
        self._config, self._device, self._read_soon = config, device, read_soon
        self._messages = FollowMessages(manager.messages)
        self._joiner = Joiner(manager, follower, self._messages)
        # News waits here while we are arming, so that the current scan cannot change meanwhile.
        self._news: deque[Callable[[], None]] = deque()
        self._contact_problem: str | None = None  # None until we first have or lose contact
        self._stalls_seen = 0
        self._snapshot_at = self._clock.monotonic()
        self._saved_memory = b""
        self._shown = (follower.state, follower.selected)
        # The scan that the latest followed recording is for, and its values when we armed it
        self._recorded: CurrentScan | None = None
        self._as_armed: Announcement | None = None
        self._epoch: float | None = None  # see `_time_of`

    # What the coordinator does

    def heard(self, state: str) -> None:
        published_by = self._clock.monotonic() - self._manager.stalls.lag_s()
        self._queue(lambda: self._follower.heard(state, self._time_of(published_by)))

    def interrupted(self) -> None:
        self._queue(self._follower.interrupted)

    def saw(self, values: Mapping[str, object], asked_at: float) -> None:
        answered_at = self._clock.monotonic()
        self._queue(lambda: self._take_snapshot(values, asked_at, answered_at))

    def lost(self, problem: str) -> None:
        self._queue(lambda: self._lose_contact(problem))

    def _queue(self, news: Callable[[], None]) -> None:
        stalls = self._manager.stalls
        stalls.lag_s()
        if len(self._news) >= QUEUED_NEWS:  # what is dropped is made good as after a silence
            self._news = deque([self._follower.interrupted])
        if stalls.count != self._stalls_seen:
            self._stalls_seen = stalls.count
            self._news.append(self._follower.interrupted)
        self._news.append(news)
        self._manager.something_changed.set()

    # The loop

    async def run(self) -> None:
        self._adopt_resumed_scan()
        changed = self._manager.something_changed
        while True:
            last_look_in_s = self._time_to_last_look()
            if last_look_in_s is None:
                await changed.wait()
            elif not await within(last_look_in_s, changed.wait()):
                self._read_soon.set()
            changed.clear()
            while self._news:
                self._news.popleft()()
            if self._contact_problem is not None:
                await self._act()

    async def _act(self) -> None:
        run, current = self._followed_run(), self._follower.current
        if run is None:
            if await self._joiner.join(current, self._now()) and current:
                self._recorded, self._as_armed = current, current.scan
        elif self._recorded is None or self._recorded.ending:
            self._stop(run, self._recorded)
            await self._joiner.join(current, self._now())  # which notes that we are busy
        elif self._follower.knows_what_runs:
            self._confirm(run, self._recorded)
        else:
            self._run_on_unconfirmed(run)
        self._save_memory()
        self._show_state()

    def _confirm(self, run: ScanRun, ours: CurrentScan) -> None:
        account = run.account
        if self._as_armed and ours.scan != self._as_armed:
            self._handle_changed_values(run, self._as_armed, ours.scan)
            self._as_armed = ours.scan
        elif ours.stage != "Activating":
            run.keep_rows()
            _confirm_rows(run, ours)
        elif (
            account.provisional and account.accepted * account.plan.setup.duration_s > UNCOMMITTED_S
        ):
            run.withdraw(f"{COORDINATOR_NAME} did not commit the scan")
        if run.awaits_confirmation:
            self._read_soon.set()

    def _stop(self, run: ScanRun, ours: CurrentScan | None) -> None:
        account = run.account
        aborted = ours is not None and ours.ending is Ending.ABORTED
        reason = f"{COORDINATOR_NAME} {'aborted' if aborted else 'stopped'} the scan"
        if account.provisional and not (ours and ours.ran):
            run.withdraw(reason)
            return
        run.keep_rows()
        if ours:
            _confirm_rows(run, ours)
        run.stop_confirming()
        time_left_s = self._time_left_s(run)
        is_nearly_done = time_left_s is not None and time_left_s <= (0 if aborted else END_MARGIN_S)
        is_ending = account.end or account.ended_by
        if not (is_ending or (is_nearly_done and ours and ours.ran)):
            log.info("Scan %d is ended, because %s", account.plan.number, reason)
            run.end("abort" if aborted else "stop", EndedBy.COORDINATOR, reason)

    def _run_on_unconfirmed(self, run: ScanRun) -> None:
        run.keep_rows()
        if run.awaits_confirmation:
            run.stop_confirming()

    def _handle_changed_values(
        self, run: ScanRun, taken: Announcement, meant: Announcement
    ) -> None:
        """Arm again if no row is on its way to a file yet. Otherwise mark the file."""
        reason = f"{COORDINATOR_NAME} changed the scan's values"
        if run.account.provisional or not run.account.accepted:
            run.withdraw(reason)
            self._recorded = None
            return
        self._messages.mislabelled(taken, meant)
        run.mislabelled()
        if meant.second != taken.second:  # even the file's name is wrong
            run.stop_confirming()
            run.end("stop", EndedBy.COORDINATOR, reason)
            self._recorded = None

    # The record of the telescope's scans

    def _take_snapshot(
        self, values: Mapping[str, object], asked_at: float, answered_at: float
    ) -> None:
        self._contact_problem = ""
        self._note_contact(answered_at, regained=True)
        run, current, now = self._followed_run(), self._follower.current, self._time_of(asked_at)
        snapshot = snapshot_of(values, now, self._config, self._device)
        unreadable = self._config.only_when_selected and snapshot.selected is None
        self._messages.selection(self._device, unreadable)

        time_is_known = not (run and run.account.resuming)
        past, unseen = self._follower.saw(snapshot, now, time_is_known)
        if self._follower.current is not current:
            self._epoch = None
        entries = [entry_for_past(each) for each in past]
        noticed = self._clock.now()
        entries += [entry_for_unseen(each, unseen.since or now, noticed) for each in unseen.scans]
        if entries:
            self._messages.scan_over()
            under_way = run.account.record() if run else None
            self._manager.outcomes.telescope_scans_ended(entries, under_way)
        if unseen.maybe_more:
            self._warn_of_unseen_scans(unseen, noticed)

    def _warn_of_unseen_scans(self, unseen: Unseen, now: float) -> None:
        since_s = min(unseen.since or now, now)
        self._messages.unseen(since_s, now)
        self._manager.history.add(UnseenTime(since=utc(since_s), until=utc(now)))

    def _lose_contact(self, problem: str) -> None:
        self._follower.lost()
        self._contact_problem = problem
        self._note_contact(self._clock.monotonic(), regained=False)

    def _note_contact(self, at: float, regained: bool) -> None:
        """A silence is the coordinator's only for as long as we were awake to listen."""
        history = self._manager.history
        since = max(self._snapshot_at, self._manager.stalls.ended_at)
        if at - since > BLIND_S or not regained:
            history.keep_outage(Obstacle.NO_CONTACT, _NO_CONTACT, self._clock.monotonic() - since)
        if regained:
            history.keep_outage(Obstacle.NO_CONTACT, None)
            self._snapshot_at = at

    def _adopt_resumed_scan(self) -> None:
        if run := self._followed_run():
            plan = run.account.plan
            if self._follower.memory.tally.last_shown is None:
                self._follower.adopt(_announcement_of(plan), running=run.account.next_number > 0)
            current = self._follower.current
            if current and current.armed and (current.scan.second or 0) <= plan.start_s:
                self._recorded, self._as_armed = current, current.scan

    def _save_memory(self) -> None:
        """Every snapshot changes some times, so those alone are saved only once in a while."""
        current, tally = self._follower.current, self._follower.memory.tally
        roughly = replace(tally, looked_at=(tally.looked_at or 0) // SAVE_LOOK_EVERY_S)
        news = msgspec.json.encode(
            [current and replace(current, running_until=None, not_before=None), roughly]
        )
        if news != self._saved_memory:
            self._saved_memory = news
            self._manager.state_file.save()

    def _show_state(self) -> None:
        follower = self._follower
        at_rest = follower.state in ("Off", "Standby", "Ready")
        runs_without_us = follower.state == "Running" and self._followed_run() is None
        forgot_our_scan = (at_rest or runs_without_us) and not follower.knows_what_runs
        self._messages.contact(self._contact_problem or "", forgot_our_scan)
        kept_out = self._joiner.kept_out(follower.current)
        self._messages.kept_out(kept_out if follower.selected else "")
        if self._shown != (shown := (follower.state, follower.selected)):
            self._shown = shown
            self._manager.publish_status()

    # Time

    def _followed_run(self) -> ScanRun | None:
        run = self._manager.run
        return run if run and run.account.plan.followed else None

    def _time_of(self, monotonic: float) -> float:
        """That moment on the scale of startTime.

        Once we record a scan, its time is kept by its rows and the monotonic clock, so that a step
        of the host's clock changes no decision about it.
        """
        run, now = self._followed_run(), self._clock.monotonic()
        elapsed_s = self._manager.machine.elapsed_s(now)
        is_current = self._recorded is not None and self._recorded is self._follower.current
        if run and is_current and elapsed_s is not None and not run.account.end:
            epoch = run.account.true_start_s + elapsed_s - now
            # Rows that waited in a backlog make the scan seem younger than it is.
            is_by_rows = self._epoch is not None and run.account.next_number > 0
            self._epoch = max(epoch, self._epoch or epoch) if is_by_rows else epoch
        return monotonic + (self._clock.now() - now if self._epoch is None else self._epoch)

    def _now(self) -> float:
        return self._time_of(self._clock.monotonic())

    def _time_left_s(self, run: ScanRun) -> float | None:
        elapsed_s = self._manager.machine.elapsed_s(self._clock.monotonic())
        return None if elapsed_s is None else run.account.plan.length_s - elapsed_s

    def _time_to_last_look(self) -> float | None:
        run = self._followed_run()
        wait_s = ((run and self._time_left_s(run)) or 0) - LAST_LOOK_S
        return wait_s if wait_s > 0 else None


def _confirm_rows(run: ScanRun, ours: CurrentScan) -> None:
    """The coordinator may stay Running for some seconds after the scan's announced end."""
    if ours.running_until:
        run.confirm(min(ours.running_until, ours.planned_end(ours.running_until)))


def _announcement_of(plan: ScanPlan) -> Announcement:
    labels: dict[str, Label] = {
        "projectId": plan.project,
        "source": plan.source,
        "scanId": plan.obsid,
        "scanNumber": plan.number,
    }
    return Announcement(float(plan.start_s), plan.tick_s - plan.start_s + plan.length_s, labels)
