"""Takes part in the coordinator's scans: `ygor/follower.py` decides, and this module acts."""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import msgspec
from msgspec.structs import replace

from ccbmgr import catalogue
from ccbmgr.base.coordinator_name import COORDINATOR_NAME
from ccbmgr.base.errors import CcbError, StateError
from ccbmgr.base.times import iso
from ccbmgr.base.worker import within
from ccbmgr.daemon.config import YgorConfig
from ccbmgr.daemon.manager import Manager
from ccbmgr.daemon.observatory.follow_messages import FollowMessages
from ccbmgr.daemon.observatory.safe_labels import safe_labels
from ccbmgr.daemon.planner import ScanRequest
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.scan.account import Account
from ccbmgr.scan.states import State
from ccbmgr.ygor.follower import (
    Action,
    Confirm,
    EndScan,
    Follower,
    KeepRows,
    Mislabelled,
    Missed,
    Recording,
)
from ccbmgr.ygor.scans import COORDINATOR, Label, Scan, is_selected, scan_of
from ccbmgr.ygor.verdict import ScanInHand, Snapshot, Verdict

log = logging.getLogger(__name__)

PATIENCE_S = 1.0  # how long an obstacle must last before the operator is told
LONGEST_RETRY_S = 5.0  # between attempts to arm a scan that is refused
LAST_LOOK_S = 0.4  # this long before the planned end, the coordinator is read once more
LAST_WORD_S = 1.0  # how long a file waits to be sealed for a last confirmation
UNCOMMITTED_S = 5.0  # how long past its start we hold the rows of a scan that is still Activating
QUEUED_NEWS = 200
SAVE_LOOK_EVERY_S = 60.0


class Following:
    """The observer of a `ccbmgr.ygor.coordinator.Coordinator`."""

    def __init__(self, manager: Manager, config: YgorConfig, device: str) -> None:
        self.look_now: Callable[[], None] = lambda: None  # asks for a fresh snapshot
        self._manager, self._machine, self._clock = manager, manager.machine, manager.clock
        self._config, self._device = config, device
        self._follower = Follower(manager.state_file.state.following)
        self._saved_memory = b""
        self._messages = FollowMessages(manager.messages)
        # News waits here while we are arming, so that the scan in hand cannot change meanwhile.
        self._news: deque[Callable[[], None]] = deque()
        self._changed, self._snapshot_taken = asyncio.Event(), asyncio.Event()
        self._contact_problem: str | None = None  # None until we first have or lose contact
        self._selected: bool | None = None
        self._blocked_since: float | None = None
        self._retry_at = -math.inf
        manager.listeners.append(self._on_event)
        manager.lifecycle.before_sealing = self._wait_for_last_word
        self._show_contact()

    # What the coordinator does

    def heard(self, state: str) -> None:
        self._queue(lambda: self._follower.heard(state))

    def interrupted(self) -> None:
        self._queue(self._follower.interrupted)

    def saw(self, values: Mapping[str, object]) -> None:
        self._queue(lambda: self._take_snapshot(values))

    def lost(self, problem: str) -> None:
        self._queue(lambda: self._lose_contact(problem))

    # The loop

    async def run(self) -> None:
        while True:
            last_look_in_s = self._time_to_last_look()
            if last_look_in_s is None:
                await self._changed.wait()
            elif not await within(last_look_in_s, self._changed.wait()):
                self.look_now()
            self._changed.clear()
            await self.step()

    async def step(self) -> None:
        """Act on all that the coordinator and the manager have done since the last step."""
        self._adopt_resumed_scan()
        while self._news:
            self._note_file()
            self._news.popleft()()
        if self._contact_problem is None:
            return
        self._note_file()
        self._hold_or_release_rows()
        await self._try_to_join()
        self._save_memory()
        self._show_contact()

    def _queue(self, news: Callable[[], None]) -> None:
        if len(self._news) >= QUEUED_NEWS:  # what is dropped is made good as after a silence
            self._news = deque([self._follower.interrupted])
        self._news.append(news)
        self._changed.set()

    def _on_event(self, topic: str, content: Mapping[str, Any]) -> None:
        if topic == "status":  # at each change of state, and each second
            self._changed.set()
        elif topic == "scan" and content["event"] == "end":
            self._messages.ended(content)

    def _take_snapshot(self, values: Mapping[str, object]) -> None:
        self._contact_problem = ""
        self._selected = is_selected(values.get("subsystemSelect"), self._device)
        unreadable = self._config.only_when_selected and self._selected is None
        self._messages.selection(self._device, unreadable)

        now, ours, account = self._clock.now(), self._follower.memory.in_hand, self._account()
        near = ours.scan.start if account and ours and ours.scan.start else now
        snapshot = Snapshot(str(values["state"]), scan_of(values, near, self._is_for_us(values)))
        recording = self._recording(account) if account else None
        actions = self._follower.saw(snapshot, recording, self._kept_out(), now)
        for action in actions:
            self._carry_out(action, account)
        if self._follower.memory.in_hand is not ours:
            self._blocked_since, self._retry_at = None, -math.inf
        missed = [each for each in actions if isinstance(each, Missed) and not each.by_request]
        self._messages.missed(missed, snapshot.scan)
        self._snapshot_taken.set()

    def _lose_contact(self, problem: str) -> None:
        self._follower.lost()
        self._contact_problem, self._selected = problem, None
        self._snapshot_taken.set()

    def _carry_out(self, action: Action, account: Account | None) -> None:
        match action:
            case KeepRows() if account:
                self._release_rows(account)
            case Confirm(until_s) if account:
                account.confirm(until_s - account.late_join_s)
                self._manager.state_file.save()
            case EndScan(how, why) if account:
                self._end(account, how, f"{COORDINATOR_NAME} {why}")
            case Mislabelled():
                self._messages.mislabelled(action)
                if account:
                    whole_scan = account.during(0, account.plan.expected)
                    account.note(catalogue.YGOR_MISLABELLED.id, whole_scan)
            case Missed():
                self._record_missed(action)

    def _end(self, account: Account, how: str, reason: str) -> None:
        now = self._clock.monotonic()
        log.info("Scan %d is ended, because %s", account.plan.number, reason)
        if account.resuming and account.has_file:  # it ended at some time while we were away
            self._machine.fail(reason, now)
        elif how == "stop":
            self._machine.stop(now, reason)
        else:
            self._machine.abort(now, reason)

    # The scan in hand, and its file

    def _account(self) -> Account | None:
        """The manager's account of the scan in hand, unless it has ended with no rows."""
        ours, account = self._follower.memory.in_hand, self._machine.account
        if ours and ours.armed and account and account.followed:
            return account if account.end is None or account.accepted else None
        return None

    def _recording(self, account: Account) -> Recording:
        elapsed_s = self._machine.elapsed_s(self._clock.monotonic())
        if elapsed_s is None:
            return Recording(None)
        first_row_due = 0 < elapsed_s < account.plan.setup.duration_s + PATIENCE_S
        has_rows = account.accepted > 0 or (first_row_due and self._machine.linked)
        return Recording(elapsed_s + account.late_join_s, has_rows)

    def _note_file(self) -> None:
        """Find out whether the scan in hand has a file, open or closed."""
        ours = self._follower.memory.in_hand
        if ours is None or ours.has_file or ours.scan.second is None:
            return
        if account := self._account():
            ours.has_file = account.has_file
            return
        start, labels = iso(ours.scan.second), safe_labels(ours.scan.labels)[0]
        ours.has_file = any(
            record.path and (record.start, record.number) == (start, labels["scanNumber"])
            for record in self._manager.lifecycle.ended
            if record.started_by == COORDINATOR_NAME
        )

    def _adopt_resumed_scan(self) -> None:
        """Release 1.1 saved a followed scan's plan, but not the coordinator's description of it."""
        account, memory = self._machine.account, self._follower.memory
        if self._contact_problem is None and account and account.followed and not self._account():
            stage: Any = "Running" if account.spanned else "Committed"
            scan = _scan_of_plan(account.plan)
            memory.tally.count(scan)
            memory.tally.last_shown = scan
            memory.in_hand = ScanInHand(scan, stage, armed=True)

    def _hold_or_release_rows(self) -> None:
        """No file is begun while the coordinator can still call an activation off."""
        ours, account = self._follower.memory.in_hand, self._account()
        if not (ours and account and account.withheld):
            return
        if self._follower.verdict is Verdict.UNKNOWN:
            self._release_rows(account)
        elif account.accepted * account.plan.setup.duration_s > UNCOMMITTED_S:
            ours.armed = False
            self._end(account, "withdraw", f"{COORDINATOR_NAME} did not commit the scan")

    def _release_rows(self, account: Account) -> None:
        if account.withheld:
            account.withheld = False
            self._manager.lifecycle.wake()

    def _time_to_last_look(self) -> float | None:
        ours, account = self._follower.memory.in_hand, self._account()
        if not (ours and account) or (elapsed_s := self._recording(account).elapsed_s) is None:
            return None
        wait_s = ours.scan.length_s - LAST_LOOK_S - elapsed_s
        return wait_s if wait_s > 0 else None

    async def _wait_for_last_word(self) -> None:
        """The latest rows are never yet confirmed when a scan ends, so ask before sealing."""
        account = self._account()
        if account and self._follower.verdict is not Verdict.UNKNOWN:
            await within(LAST_WORD_S, self._until_confirmed(account))
        if account := self._account():  # it was not called off, as far as we know
            self._release_rows(account)

    async def _until_confirmed(self, account: Account) -> None:
        while (
            (account.unconfirmed or account.withheld) and self._account() and self._follower.state
        ):
            self._snapshot_taken.clear()
            self.look_now()
            await self._snapshot_taken.wait()

    # Joining

    async def _try_to_join(self) -> None:
        ours, now = self._follower.scan_to_arm(), self._clock.monotonic()
        if ours is None or self._account():
            self._blocked_since = None
            return
        if kept_out := self._kept_out():
            ours.obstacle, self._blocked_since = kept_out, None
            return
        start_has_come = (ours.scan.start or 0) <= self._clock.now()
        if now < self._retry_at or (ours.stage == "Activating" and start_has_come):
            return
        obstacle = self._follower.why_not_now(ours, self._clock.now()) or self._busy_with()
        if not obstacle:
            await self._arm(ours)
            return
        has_lasted = self._blocked_for_s() >= PATIENCE_S
        if has_lasted or not ours.obstacle:  # a brief one must not hide an earlier cause
            ours.obstacle = obstacle
        # A file that is closing, say, is no news while the scan can still be armed in time.
        may_clear_in_time = self._machine.linked and not start_has_come
        if has_lasted and not may_clear_in_time:
            self._messages.cannot_join(ours.scan, obstacle)

    async def _arm(self, ours: ScanInHand) -> None:
        scan = ours.scan
        assert scan.start is not None
        labels, corrections = safe_labels(scan.labels)
        asked_in_time = self._clock.now() < scan.start - PATIENCE_S
        request = ScanRequest(
            COORDINATOR_NAME,
            labels | {"scanLength": scan.length_s},
            start_s=scan.second,
            end_s=scan.start + scan.length_s,
            once=True,  # so that no later scan of our own lands in the observer's project
        )
        try:
            account = await self._manager.start(request)
        except StateError:  # another caller came first; the next change of state tries again
            return
        except CcbError as error:
            ours.obstacle = str(error)
            self._messages.cannot_join(scan, ours.obstacle)
            wait_s = min(max(PATIENCE_S, self._blocked_for_s()), LONGEST_RETRY_S)
            self._retry_at = self._clock.monotonic() + wait_s
        else:
            ours.armed = True
            account.withheld = ours.stage == "Activating"
            if account.late_join_s:
                account.note(catalogue.YGOR_LATE.id, account.during(0, 0))
            cause = (
                "the CCB server or the disk was slow to arm it" if asked_in_time else ours.obstacle
            )
            self._messages.armed(scan, account, corrections, cause)
            ours.obstacle = ""

    def _blocked_for_s(self) -> float:
        now = self._clock.monotonic()
        if self._blocked_since is None:
            self._blocked_since = now
        return now - self._blocked_since

    def _busy_with(self) -> str:
        """What on our own side prevents arming a scan now, or ""."""
        machine = self._machine
        if machine.state is State.OFF:
            return "there is no link to the CCB server"
        if machine.account:
            plan = machine.account.plan
            return f"the CCB was busy with scan {plan.number}, started by {plan.started_by}"
        if machine.state is not State.READY:
            return "the manager is busy with the CCB server or the disk"
        return ""

    def _kept_out(self) -> str:
        requested = self._manager.state_file.state.requested
        return f"an operator had put the manager in {requested.state}" if requested else ""

    def _is_for_us(self, values: Mapping[str, object]) -> bool:
        """A receiver or a selection that cannot be read is taken to include us."""
        receiver, followed = values.get("receiver"), self._config.receivers
        name = receiver.strip().lower() if isinstance(receiver, str) else ""
        other_receiver = name and followed and name not in [each.lower() for each in followed]
        deselected = self._config.only_when_selected and self._selected is False
        return not (other_receiver or deselected)

    # Keeping the record

    def _record_missed(self, missed: Missed) -> None:
        scan = missed.scan
        log.info("The coordinator's %s has no file: %s", scan, missed.cause)
        labels: dict[str, Any] = safe_labels(scan.labels)[0]
        self._manager.history.scan_missed(
            labels["scanNumber"],
            labels["projectId"],
            labels.get("source", ""),
            scan.second,
            None if scan.start is None or scan.corrections else scan.length_s,
            missed.cause,
            self._clock.now(),
            missed.unseen_since,
        )

    def _save_memory(self) -> None:
        """Every snapshot changes `looked_at`, so that alone is saved only once in a while."""
        memory = self._follower.memory
        roughly = (memory.tally.looked_at or 0) // SAVE_LOOK_EVERY_S
        news = msgspec.json.encode(replace(memory, tally=replace(memory.tally, looked_at=roughly)))
        if news != self._saved_memory:
            self._saved_memory = news
            self._manager.state_file.save()

    def _show_contact(self) -> None:
        follower, manager = self._follower, self._manager
        idle = follower.state in ("Off", "Standby", "Ready")
        forgot_our_scan = idle and bool(self._account()) and follower.verdict is Verdict.UNKNOWN
        self._messages.contact(self._contact_problem or "", forgot_our_scan)
        before, manager.following = (
            manager.following,
            {
                "coordinator": COORDINATOR,
                "reachable": follower.state is not None,
                "state": follower.state,
                "selected": self._selected,
            },
        )
        if before not in (None, manager.following):
            manager.publish_status()


def _scan_of_plan(plan: ScanPlan) -> Scan:
    labels: dict[str, Label] = {
        "projectId": plan.project,
        "source": plan.source,
        "scanId": plan.obsid,
        "scanNumber": plan.number,
    }
    return Scan(float(plan.start_s), plan.tick_s - plan.start_s + plan.length_s, labels)
