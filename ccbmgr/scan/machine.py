"""The scan state machine. It is told what happened and when, and acts through `Effects`.

It does no I/O and reads no clock. A property test checks that these always hold:

1. The state changes only by a row of `TRANSITIONS`, and a refused command changes nothing.
2. There is a scan exactly in Committed, Running, Stopping and Aborting.
3. Only the scan's own integrations are written, in rising order, below the expected count.
4. Each scan is closed exactly once, with an end, and nothing is written after that.
5. At its close, accepted + missing <= expected, and `complete` means that they are equal.
6. The server is never sent to rest, or armed again, while a scan wants its integrations.
7. With no scan, the state is Off exactly when there is no link.
8. Given time alone, every scan ends.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ccbmgr.base.errors import StateError
from ccbmgr.base.times import NS_PER_S
from ccbmgr.history.record import EndedBy
from ccbmgr.instrument.integrations import INTRA_SCAN, Batch
from ccbmgr.instrument.plan import End, ScanPlan
from ccbmgr.instrument.troubles import Trouble
from ccbmgr.scan.account import Account
from ccbmgr.scan.sequencer import Sequencer
from ccbmgr.scan.server_progress import ServerProgress
from ccbmgr.scan.states import IDLE, TRANSITIONS, State, Trigger

DRAIN_S = 5.0  # how long a stopped scan waits for proof that all of it has arrived
REARM_LEAD_S = 2.0
FORGOTTEN_AFTER_S = 0.5  # a server that we were away from, and that is this late, has lost the scan
MAX_BEHIND_S = 60.0  # the longest that a server's slow clock is waited for
EARLY_BATCHES = 100
IN_FLIGHT_S = 0.5  # how overdue an integration can be and still be on its way


@dataclass
class _Scan:
    account: Account
    sequencer: Sequencer
    server: ServerProgress
    stopped_at: float | None = None  # set while it drains
    awaits_first_link: bool = False  # since a restart
    was_away: bool = False  # the link has been down since it was armed, so it may be forgotten


class Effects(Protocol):
    """What the machine asks for. None of these may block, or call back into the machine."""

    def state_changed(self) -> None: ...
    def rest_server(self) -> None:
        """End any scan on the server, and leave it integrating or in standby, as is wanted."""

    def rearm(self, plan: ScanPlan) -> None: ...
    def write(self, batch: Batch) -> None: ...
    def close(self) -> None:
        """Close the scan's file, and then call `Machine.closed`."""


class Machine:
    def __init__(self, effects: Effects, grace_s: float, stamps_end: Callable[[], bool]) -> None:
        self._effects = effects
        self._grace_s = grace_s
        self._stamps_end = stamps_end  # whether the server stamps the end of each integration
        self._down_since: float | None = None
        # A scan's first integrations can overtake the server's answer to the start.
        self._early: deque[Batch] = deque(maxlen=EARLY_BATCHES)
        self._scan: _Scan | None = None
        self.state = State.OFF
        self.wanted = State.READY  # where to be when there is no scan
        self.linked = False
        self.strays = 0  # integrations of other scans that came during ours

    @property
    def account(self) -> Account | None:
        return self._scan.account if self._scan else None

    def elapsed_s(self, now: float) -> float | None:
        """The time since the scan's first integration began; negative before that.

        After a restart this is not known until a row arrives, since the host's clock may be wrong.
        """
        scan = self._scan
        return now - scan.server.starts_at if scan and not scan.account.resuming else None

    # Commands

    def require(self, call: str, *states: State) -> None:
        if self.state not in states:
            raise StateError(
                f"{call} is not possible in state {self.state}; it needs {' or '.join(states)}"
            )

    def want(self, state: State) -> None:
        """Carry out on, standby or off. From Off, the state changes when the link comes up."""
        trigger = {State.READY: Trigger.ON, State.STANDBY: Trigger.STANDBY}.get(state, Trigger.OFF)
        self.require(trigger, *IDLE)
        self.wanted = state
        self.linked = self.linked and state is not State.OFF
        if self.state not in (state, State.OFF):
            self._fire(trigger)

    def activate(self, call: str) -> None:
        self.require(call, State.READY)
        self._fire(Trigger.ACTIVATE)

    def deactivate(self) -> None:
        """Leave Activating with no scan armed, after a `prepare` or a `start` that failed."""
        self._early.clear()
        if self.linked:
            self._effects.rest_server()
        self._settle(Trigger.NOT_ARMED)

    def commit(self, account: Account, due_at: float, now: float) -> None:
        """Note that the server is armed, for a scan that starts at `due_at` by the host's clock."""
        self._begin(account, due_at, now)
        self._fire(Trigger.ARMED)
        while self._early:
            self.integrations(self._early.popleft(), now)

    def resume(self, account: Account, due_at: float, now: float) -> None:
        """Wait for a link, to go on with the scan that an earlier run left."""
        account.resuming, self._down_since = True, now
        # It has begun if it has rows, whatever the clock of a host that has just booted says.
        scan = self._begin(account, min(due_at, now) if account.next_number else due_at, now)
        scan.awaits_first_link = scan.was_away = True
        self._fire(Trigger.RESUME_RUNNING if account.next_number else Trigger.RESUME_ARMED)

    def stop(self, now: float, by: EndedBy, reason: str = "") -> None:
        scan = self._scan
        if scan is None or self.state not in (State.COMMITTED, State.RUNNING):
            return
        begun = self.state is State.RUNNING or now >= scan.server.starts_at
        scan.account.ended_by, scan.account.reason = by, reason
        self._fire(Trigger.STOP)
        if begun and self.linked:
            scan.stopped_at = now
            self._effects.rest_server()
        else:
            self._count_silence(scan, now)
            self._close(scan, End.STOPPED)

    def abort(self, now: float, by: EndedBy, reason: str = "") -> None:
        if scan := self._open_scan():
            scan.account.ended_by = scan.account.ended_by or by  # it may be stopping already
            scan.account.reason = reason or scan.account.reason
            self._count_silence(scan, now)
            self._fire(Trigger.ABORT)
            self._close(scan, End.ABORTED)

    def fail(self, reason: str, now: float) -> None:
        if not (scan := self._open_scan()):
            return
        resuming = scan.account.resuming
        scan.account.ended_by = scan.account.ended_by or EndedBy.MANAGER
        scan.account.reason = f"the manager restarted, and {reason}" if resuming else reason
        if not resuming:
            self._count_silence(scan, now)
        self._fire(Trigger.FAULT)
        self._close(scan, End.RECOVERED if resuming else End.FAULT)

    # Events

    def link_up(self, now: float) -> None:
        self.linked, self._down_since = True, None
        if self.state is State.OFF:
            standby = self.wanted is State.STANDBY
            self._fire(Trigger.LINK_UP_IN_STANDBY if standby else Trigger.LINK_UP)
        # The server goes on with a scan while the links are down, and must not be disturbed in it.
        if scan := self._open_scan():
            if scan.awaits_first_link:
                scan.awaits_first_link, scan.server.arrived_at = False, now
            if not scan.account.resuming:
                self._rearm_if_in_time(scan, now)
        elif self.state is not State.ACTIVATING:
            self._effects.rest_server()

    def link_down(self, now: float) -> None:
        if not self.linked:
            return
        self.linked, self._down_since = False, now
        if self.state in IDLE:
            self._fire(Trigger.LINK_LOST)
        elif scan := self._open_scan():
            scan.was_away = True
            if self.state is State.STOPPING:
                self._give_up_draining(scan, now)

    def server_behind(self, seconds: float, now: float) -> None:
        """Note how slow the server's clock is (negative if fast), since it starts the scan."""
        if (scan := self._open_scan()) and not scan.account.next_number:
            scan.account.server_behind_s = min(seconds, MAX_BEHIND_S)
            # After a restart the host's clock may be wrong, so only now is the lead known.
            if scan.account.resuming and self.linked:
                self._rearm_if_in_time(scan, now)

    def trouble(self, name: str, now: float) -> None:
        """Note that something is wrong now. It becomes a trouble of the scan, if that has begun."""
        if (scan := self._open_scan()) and now >= scan.server.starts_at:
            at_s = min(now - scan.server.starts_at, scan.account.plan.length_s)
            scan.account.note(name, Trouble((), at_s, at_s))

    def integrations(self, batch: Batch, now: float) -> None:
        if self.state is State.ACTIVATING and batch["tag"].any():
            self._early.append(batch)
        scan = self._open_scan()
        if scan is None:
            return
        ours = batch["tag"] == scan.account.plan.tag
        if ours.all():
            self._accept(scan, batch, now)
            return
        self._accept(scan, batch[ours], now)
        between_scans = batch["tag"] == INTRA_SCAN
        self.strays += int((~ours & ~between_scans).sum())
        # An intra-scan integration shows that the server has left our scan, unless it is from
        # before our start or is followed by one of ours.
        after_all_of_ours = ours.cumsum() == ours.sum()
        after_our_start = batch["time_ns"] > scan.account.true_start_s * NS_PER_S
        proof = batch[between_scans & after_all_of_ours & after_our_start]
        if len(proof) and not scan.account.end:
            self._server_left(scan, int(proof["time_ns"][0]), now)

    def tick(self, now: float) -> None:
        """Apply the deadlines. None of them runs before the scan's start."""
        scan = self._open_scan()
        if scan is None:
            return
        if scan.stopped_at is not None:
            if now - scan.stopped_at > DRAIN_S:
                self._give_up_draining(scan, now)
        elif reason := self._overdue(scan.server, now):
            self.fail(reason, now)

    def closed(self) -> None:
        self._scan = None
        self._settle(Trigger.CLOSED)

    def _begin(self, account: Account, due_at: float, now: float) -> _Scan:
        self._scan = _Scan(account, Sequencer(account), ServerProgress(account, due_at, now))
        return self._scan

    def _open_scan(self) -> _Scan | None:
        return self._scan if self._scan and self._scan.account.end is None else None

    def _accept(self, scan: _Scan, batch: Batch, now: float) -> None:
        account, before = scan.account, scan.account.next_number
        if self._stamps_end():
            batch = batch.copy()
            batch["time_ns"] -= account.plan.setup.duration_ns
        if account.resuming and len(batch) and _after_the_end(account, batch):
            self.fail("by then its end had passed", now)
            return
        batch = scan.sequencer.accept(batch)
        if account.next_number == before:
            return
        scan.server.arrival(account.next_number, now)
        if self.state is State.COMMITTED:
            self._fire(Trigger.FIRST_INTEGRATION)
        if len(batch):
            self._effects.write(batch)
        if account.finished and not account.accepted:
            self.fail("it ran to its end, but none of its integrations arrived", now)
        elif account.finished:
            if self.state is State.RUNNING:
                self._fire(Trigger.LAST_INTEGRATION)
            account.ended_by, account.reason = None, ""
            self._close(scan, End.COMPLETE)

    def _rearm_if_in_time(self, scan: _Scan, now: float) -> None:
        """The server may have rebooted. Armed after the start, it would number the scan afresh."""
        lead_s = scan.server.due_at + min(0, scan.account.server_behind_s) - now
        if self.state is State.COMMITTED and lead_s > REARM_LEAD_S:
            scan.account.resuming = scan.was_away = False
            self._effects.rearm(scan.account.plan)

    def _server_left(self, scan: _Scan, intra_scan_ns: int, now: float) -> None:
        account = scan.account
        # A server that is only late may yet begin. One that we were away from is not waited for.
        long_after_start = intra_scan_ns / NS_PER_S > account.true_start_s + FORGOTTEN_AFTER_S
        if scan.stopped_at is not None:
            self._count_up_to_stop(scan, scan.stopped_at, intra_scan_ns)
            self._close(scan, End.STOPPED)
        elif self.state is State.RUNNING or (scan.was_away and long_after_start):
            self.fail("the CCB server is no longer running this scan; it may have rebooted", now)

    def _overdue(self, server: ServerProgress, now: float) -> str:
        """Why the scan has waited too long for the link or for data, or "" if it has not."""
        grace = f"{self._grace_s:g} s"
        down_s = 0 if self._down_since is None else now - max(self._down_since, server.starts_at)
        if down_s > self._grace_s:
            return f"the link to the CCB server was down for more than {grace}"
        if server.silence_s(now) <= 2 * server.duration_s + self._grace_s:
            return ""
        if not self.linked:
            return f"the link to the CCB server was lost, with no data for {grace}"
        if self.state is State.COMMITTED:
            return f"the CCB server had not started the scan {grace} after its time"
        return f"the CCB server sent no integration of this scan for {grace}"

    def _give_up_draining(self, scan: _Scan, now: float) -> None:
        account, doubt = scan.account, "the server never confirmed that all of it had arrived"
        account.reason = f"{account.reason}; {doubt}" if account.reason else doubt
        self._count_silence(scan, now)
        self._close(scan, End.STOPPED)

    def _count_up_to_stop(self, scan: _Scan, stopped_at: float, intra_scan_ns: int) -> None:
        """Count as missing the integrations that had ended before the stop, but never came."""
        account = scan.account
        if account.start_ns is not None:
            at_most = (intra_scan_ns - scan.sequencer.origin_ns) // account.plan.setup.duration_ns
            account.span_to(min(at_most, scan.server.ended_by(stopped_at)))

    def _count_silence(self, scan: _Scan, now: float) -> None:
        """When a scan ends in silence, only the clock can say how much of it was lost."""
        server, until = scan.server, now if scan.stopped_at is None else scan.stopped_at
        overdue = (
            scan.account.next_number and server.silence_s(until) > server.duration_s + IN_FLIGHT_S
        )
        if (overdue or not self.linked) and until > server.starts_at:
            scan.account.span_to(server.ended_by(until))

    def _close(self, scan: _Scan, end: End) -> None:
        scan.account.end = end
        if self.linked and scan.stopped_at is None:
            self._effects.rest_server()
        self._effects.close()

    def _settle(self, trigger: Trigger) -> None:
        self._fire(trigger if self.linked else Trigger.LINK_LOST)

    def _fire(self, trigger: Trigger) -> None:
        self.state = TRANSITIONS[self.state, trigger]
        self._effects.state_changed()


def _after_the_end(account: Account, batch: Batch) -> bool:
    """Whether the batch is from after the scan. A number can be corrupt, so stamps must agree."""
    plan = account.plan
    last_s = account.true_start_s + plan.length_s - plan.setup.duration_s / 2
    return bool(batch["number"].min() >= plan.expected and batch["time_ns"][0] / NS_PER_S > last_s)
