"""The scan state machine. It is told what happened and when, and answers through `Effects`.

Its invariants, which a property test holds it to:

1. The state changes only by a row of `TRANSITIONS`, and a refused command changes nothing.
2. There is a scan exactly in Committed, Running, Stopping and Aborting.
3. Only the scan's own integrations are written, in rising order, below the expected count.
4. Each scan is closed exactly once, with an end, and nothing is written after that.
5. At its close, written + missing = spanned <= expected; `complete` means spanned = expected.
6. The server is never sent to rest, or armed again, while a scan wants its integrations.
7. With no scan, the state is Off exactly when there is no link.
8. Given time alone, every scan ends.
"""

from collections import deque
from dataclasses import dataclass
from typing import Protocol

from ccbmgr.base.errors import StateError
from ccbmgr.base.times import NS_PER_S
from ccbmgr.instrument.integrations import INTRA_SCAN, Batch
from ccbmgr.instrument.plan import End, ScanPlan
from ccbmgr.scan.sequence import Sequence
from ccbmgr.scan.states import IDLE, TRANSITIONS, State, Trigger

DRAIN_S = 5.0  # how long a stopped scan waits for proof that all of it has arrived
REARM_LEAD_S = 2.0
EARLY_BATCHES = 100
IN_FLIGHT_S = 0.5  # how overdue an integration can be and still be on its way


@dataclass
class Scan:
    plan: ScanPlan
    sequence: Sequence
    heard_at: float  # when its latest integration came; before the first, when it is to start
    draining_since: float | None = None
    end: End | None = None  # set when the file is told to close
    reason: str = ""


class Effects(Protocol):
    """What the machine asks for. None of these may block, or call back into the machine."""

    def state_changed(self) -> None: ...
    def rest_server(self) -> None:
        """End any scan on the server, and leave it integrating or in standby, as is wanted."""

    def rearm(self, plan: ScanPlan) -> None: ...
    def write(self, batch: Batch) -> None: ...
    def close(self, scan: Scan) -> None:
        """Close the scan's file, and then call `Machine.closed`."""


class Machine:
    def __init__(self, effects: Effects, grace_s: float) -> None:
        self._effects = effects
        self._grace_s = grace_s
        self._down_since: float | None = None
        # A scan's first integrations can overtake the server's answer to the start.
        self._early: deque[Batch] = deque(maxlen=EARLY_BATCHES)
        self.state = State.OFF
        self.wanted = State.READY  # where to be when there is no scan
        self.linked = False
        self.scan: Scan | None = None
        self.strays = 0  # integrations of other scans that came during ours

    # Commands

    def require(self, call: str, *states: State) -> None:
        if self.state not in states:
            raise StateError(
                f"{call} is not possible in state {self.state}; it needs {' or '.join(states)}"
            )

    def want(self, state: State) -> None:
        """on, standby and off. From Off, the state follows when the link comes up."""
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
        """Loading is over and no scan is armed: it was a prepare, or it failed."""
        self._early.clear()
        if self.linked:
            self._effects.rest_server()
        self._settle(Trigger.NOT_ARMED)

    def commit(self, plan: ScanPlan, starts_at: float, now: float) -> Scan:
        self.scan = scan = Scan(plan, Sequence(plan), heard_at=max(starts_at, now))
        self._fire(Trigger.ARMED)
        while self._early:
            self.integrations(self._early.popleft(), now)
        return scan

    def stop(self, now: float, reason: str = "") -> None:
        scan = self.scan
        if scan is None or self.state not in (State.COMMITTED, State.RUNNING):
            return
        begun = self.state is State.RUNNING or now >= scan.heard_at
        scan.reason = reason
        self._fire(Trigger.STOP)
        if begun and self.linked:
            scan.draining_since = now
            self._effects.rest_server()
        else:
            self._count_silence(scan, now)
            self._close(scan, End.STOPPED)

    def abort(self, now: float) -> None:
        if scan := self._open_scan():
            self._count_silence(scan, now)
            self._fire(Trigger.ABORT)
            self._close(scan, End.ABORTED)

    def fail(self, reason: str, now: float) -> None:
        if scan := self._open_scan():
            scan.reason = reason
            self._count_silence(scan, now)
            self._fire(Trigger.FAULT)
            self._close(scan, End.FAULT)

    # Events

    def link_up(self, now: float) -> None:
        self.linked, self._down_since = True, None
        if self.state is State.OFF:
            standby = self.wanted is State.STANDBY
            self._fire(Trigger.LINK_UP_IN_STANDBY if standby else Trigger.LINK_UP)
        # The server goes on with a scan while the links are down, and must not be disturbed in it.
        # But if it has rebooted before the start, it can still be told again.
        if scan := self._open_scan():
            if self.state is State.COMMITTED and scan.heard_at - now > REARM_LEAD_S:
                self._effects.rearm(scan.plan)
        elif self.state is not State.ACTIVATING:
            self._effects.rest_server()

    def link_down(self, now: float) -> None:
        if not self.linked:
            return
        self.linked, self._down_since = False, now
        if self.state in IDLE:
            self._fire(Trigger.LINK_LOST)
        elif (scan := self._open_scan()) and self.state is State.STOPPING:
            self._give_up_draining(scan, now)

    def integrations(self, batch: Batch, now: float) -> None:
        if self.state is State.ACTIVATING and batch["tag"].any():
            self._early.append(batch)
        scan = self._open_scan()
        if scan is None:
            return
        ours = batch["tag"] == scan.plan.tag
        if ours.all():
            self._accept(scan, batch, now)
            return
        self._accept(scan, batch[ours], now)
        between = batch["tag"] == INTRA_SCAN
        self.strays += int((~ours & ~between).sum())
        # An intra-scan integration from before our start is only a straggler.
        began_ns = scan.sequence.start_ns or scan.plan.start_s * NS_PER_S
        after = batch[between & (batch["time_ns"] > began_ns)]
        if scan.end or not len(after):
            return
        if self.state is State.STOPPING:
            if after["number"][0] == 0:
                scan.sequence.skip_to(int(after["time_ns"][0]))
            self._close(scan, End.STOPPED)
        elif self.state is State.RUNNING:
            self.fail("the CCB server is no longer running this scan; it may have rebooted", now)

    def tick(self, now: float) -> None:
        """Apply the deadlines."""
        scan = self._open_scan()
        if scan is None:
            return
        grace = f"{self._grace_s:g} s"
        if scan.draining_since is not None:
            if now - scan.draining_since > DRAIN_S:
                self._give_up_draining(scan, now)
        elif self._down_since is not None and now - self._down_since > self._grace_s:
            self.fail(f"the link to the CCB server was down for more than {grace}", now)
        elif now - scan.heard_at > 2 * scan.plan.setup.duration_s + self._grace_s:
            if not self.linked:
                self.fail(f"the link to the CCB server was lost, with no data for {grace}", now)
            elif self.state is State.COMMITTED:
                self.fail(f"the CCB server had not started the scan {grace} after its time", now)
            else:
                self.fail(f"the CCB server sent no integration of this scan for {grace}", now)

    def closed(self) -> None:
        self.scan = None
        self._settle(Trigger.CLOSED)

    def _open_scan(self) -> Scan | None:
        return self.scan if self.scan and self.scan.end is None else None

    def _accept(self, scan: Scan, batch: Batch, now: float) -> None:
        before = scan.sequence.spanned
        batch = scan.sequence.accept(batch)
        if scan.sequence.spanned == before:
            return
        scan.heard_at = now
        if self.state is State.COMMITTED:
            self._fire(Trigger.FIRST_INTEGRATION)
        if len(batch):
            self._effects.write(batch)
        if scan.sequence.finished and not scan.sequence.accepted:
            self.fail("it ran to its end, but none of its integrations arrived", now)
        elif scan.sequence.finished:
            if self.state is State.RUNNING:
                self._fire(Trigger.LAST_INTEGRATION)
            scan.reason = ""
            self._close(scan, End.COMPLETE)

    def _give_up_draining(self, scan: Scan, now: float) -> None:
        doubt = "the server never confirmed that all of it had arrived"
        scan.reason = f"{scan.reason}; {doubt}" if scan.reason else doubt
        self._count_silence(scan, now)
        self._close(scan, End.STOPPED)

    def _count_silence(self, scan: Scan, now: float) -> None:
        """When a scan ends in silence, only the clock can say how much of it was lost."""
        duration_s = scan.plan.setup.duration_s
        silence_s = (now if scan.draining_since is None else scan.draining_since) - scan.heard_at
        overdue = scan.sequence.spanned and silence_s > duration_s + IN_FLIGHT_S
        if overdue or not self.linked:
            scan.sequence.skip(max(0, int(silence_s / duration_s)))

    def _close(self, scan: Scan, end: End) -> None:
        scan.end = end
        if self.linked and scan.draining_since is None:
            self._effects.rest_server()
        self._effects.close(scan)

    def _settle(self, trigger: Trigger) -> None:
        self._fire(trigger if self.linked else Trigger.LINK_LOST)

    def _fire(self, trigger: Trigger) -> None:
        self.state = TRANSITIONS[self.state, trigger]
        self._effects.state_changed()
