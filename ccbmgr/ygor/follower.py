"""What to do about the coordinator's scans. It has no socket and no clock.

It is shown the coordinator's snapshots, and asked what to do whenever either side has changed. It
goes by how things stand, never by the order of events. A property test holds it to this:

1. A scan is armed with the values of one snapshot, and gets at most one file for its start.
2. A scan that we should take is armed, or is reported as missed.
3. A file whose values were changed too late is reported as mislabelled.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ccbmgr.base.times import S_PER_DAY
from ccbmgr.ygor.scans import Scan

END_MARGIN_S = 0.5  # a stop this near the planned end is that end, by another clock
REARM_MARGIN_S = 0.1  # nearer to the start, a withdrawn scan might leave a file
PATIENCE_S = 1.0  # how long an obstacle must last to be news
LONGEST_RETRY_S = 5.0  # between attempts at a start that is refused
RUNNING_EARLY_S = 2.0  # how far the coordinator's clock may be ahead of ours
BLIND_S = 2.5  # with no snapshot for this long, whole scans can go by
_ACTIVE = ("Committed", "Running")
_UNSEEN = "the coordinator was out of sight at the time"


class Ours(NamedTuple):
    """How the manager stands."""

    willing: bool = True  # it was not told standby or off
    obstacle: str = ""  # why it cannot arm now
    temporary: bool = False  # that obstacle goes by itself, as a closing file does
    taking: int | None = None  # the second of the followed scan that it has, unless that is ending
    ended: Collection[int] = ()  # those of the followed scans that it must not take again


class ArmScan(NamedTuple):
    """Answer with `Follower.armed` or `Follower.refused`."""

    scan: Scan


class EndScan(NamedTuple):
    how: Literal["stop", "abort"]
    why: str  # what the coordinator did


class Missed(NamedTuple):
    scan: str
    cause: str


class Mislabelled(NamedTuple):
    """The values changed when it was too late to arm again."""

    taken: Scan
    meant: Scan


@dataclass
class _Current:
    """The scan that the coordinator is committed to, or is running."""

    scan: Scan
    running: bool = False
    armed_as: Scan | None = None
    ended: bool = False  # our part in it is over
    obstacle: str = ""
    blocked_since: float = math.inf
    retry_at: float = -math.inf
    reported: str = ""


class Follower:
    def __init__(self, receivers: Collection[str] = ()) -> None:
        self.state: str | None = None  # the coordinator's, while we are in contact
        self.cut_off = False  # contact was lost since it last spoke of the scan that we armed
        self._receivers = {receiver.lower() for receiver in receivers}
        self._shown: Scan | None = None  # by the latest snapshot
        self._shown_at = math.inf
        self._counted: Scan | None = None  # the latest whose number is accounted for
        self._current: _Current | None = None
        self._taken: Scan | None = None  # the latest that we armed
        self._aborted = False
        self._willing = False
        self._reports: list[Missed | Mislabelled] = []

    # What the coordinator does

    def heard(self, state: str) -> None:
        """A published state. Aborting can be over before a snapshot shows it."""
        if state in (*_ACTIVE, "Aborting"):
            self._aborted = state == "Aborting"

    def lost(self) -> None:
        self.state, self.cut_off = None, True

    def saw(self, state: str, scan: Scan, now: float) -> None:
        """A snapshot, whose values did not change while they were read."""
        if state != "Activating":
            self._count_unseen(state, scan, now)
        self._aborted |= state == "Aborting"
        current = self._current
        if current and not self._goes_on(current, state, scan, now):
            # Committed twice running is one scan, whose startTime came after its state.
            corrected = state == "Committed" and not current.running
            if current.obstacle and not corrected and (current.scan.start or 0) <= now:
                self._report(current)
            taken = current.armed_as
            moved = state in _ACTIVE and not current.running and _same_number(current.scan, scan)
            if moved and taken and (taken.second or 0) <= now:
                self._reports.append(Mislabelled(taken, scan))
            self._current = current = None
        self.state, self._shown, self._shown_at = state, scan, now
        if state in _ACTIVE:
            self._current = current = current or _Current(scan)
            # Once it runs, a new value may be meant for the next scan.
            if not current.running and scan.second == current.scan.second:
                current.scan = scan
            current.running = state == "Running"
            if _same_number(current.scan, scan):
                scan = current.scan  # whatever has become of its startTime
        if state in ("Off", "Standby"):  # no scan ends so: it has restarted
            self.cut_off = True
        elif state != "Ready" and self._taken and self._taken.second == scan.second:
            self.cut_off = False

    # What we do

    def decide(self, ours: Ours, now: float) -> ArmScan | EndScan | None:
        self._willing = ours.willing
        if ours.taking is not None and (end := self._end_of(ours.taking, now)):
            return end
        current = self._current
        if current is None or now < current.retry_at:
            return None
        scan = current.scan
        ours_already = current.ended or self._has_had(current, ours)
        current.ended |= ours_already and scan.second in ours.ended  # which holds only the latest
        if ours_already and current.armed_as and current.armed_as != scan:
            self._reports.append(Mislabelled(current.armed_as, scan))
            current.armed_as = scan
        if ours_already or not self._is_for_us(scan):
            current.obstacle, current.blocked_since = "", math.inf
            if self.state is None and now >= scan.end:  # no snapshot will come to say so
                self._current = None
            return None
        fault = self._fault_of(current, ours, now)
        if not (fault or ours.obstacle):
            if current.reported:  # so that being busy with this attempt does not hide the cause
                current.retry_at = now + PATIENCE_S
            return ArmScan(scan)
        current.obstacle = fault or ours.obstacle
        current.blocked_since = min(current.blocked_since, now)
        in_time = ours.temporary and not fault and now < (scan.start or 0)
        if now - current.blocked_since >= PATIENCE_S and not in_time:
            self._report(current)
        return None

    def armed(self, scan: Scan) -> None:
        self._taken, self.cut_off = scan, self.state is None
        if (current := self._current) and current.scan.second == scan.second:
            self._current = _Current(current.scan, current.running, armed_as=scan)
            self._aborted = False

    def refused(self, scan: Scan, cause: str, now: float) -> None:
        current = self._current
        if current is None or current.scan.second != scan.second:
            current = _Current(scan)
        current.obstacle, current.blocked_since = cause, min(current.blocked_since, now)
        current.retry_at = now + min(max(PATIENCE_S, now - current.blocked_since), LONGEST_RETRY_S)
        self._report(current)

    def take_reports(self) -> list[Missed | Mislabelled]:
        reports, self._reports = self._reports, []
        return reports

    def _end_of(self, taking: int, now: float) -> EndScan | None:
        if self.state is None or self._shown is None:
            return None
        if self._taken is None or self._taken.second != taking:  # resumed after a restart of ours
            self.cut_off = self._shown.second != taking
            self._taken = Scan(taking, math.inf) if self.cut_off else self._shown
        taken, current = self._taken, self._current
        if current and current.scan.second == taking:
            if _is_early(current, now):
                return EndScan("abort", "began the scan before its time")
            if current.scan != taken and now < taking - REARM_MARGIN_S:
                return EndScan("abort", "changed the scan's values")
            return None
        if self.cut_off and not current and self.state != "Activating":
            return None
        if self._aborted and now < taken.end:
            return EndScan("abort", "aborted the scan")
        if now < max(taking, taken.end - END_MARGIN_S):
            return EndScan("stop", "went on to another scan" if current else "stopped the scan")
        return None

    def _has_had(self, current: _Current, ours: Ours) -> bool:
        """Whether the manager has this scan or has had it, and not just one of the same second."""
        scan, taken = current.scan, self._taken
        another = taken and taken.second == scan.second and taken.number != scan.number
        if scan.second in ours.ended:
            return current.armed_as is not None or not another
        return scan.second is not None and scan.second == ours.taking

    def _is_for_us(self, scan: Scan) -> bool:
        other = self._receivers and scan.receiver and scan.receiver.lower() not in self._receivers
        return self._willing and not other

    def _fault_of(self, current: _Current, ours: Ours, now: float) -> str:
        """What is wrong on the coordinator's side."""
        scan = current.scan
        if self.state is None:
            return "contact with the coordinator was lost"
        if scan.start is None:
            return "its startTime is absent, or is not a time"
        if scan.second in ours.ended:
            return "its startTime is that of an earlier scan"
        if scan.end <= now:
            return "by this host's clock it is already over"
        if _is_early(current, now) or scan.start - now > S_PER_DAY:
            return f"by this host's clock its startTime is {scan.start - now:.0f} s away"
        return ""

    def _goes_on(self, current: _Current, state: str, scan: Scan, now: float) -> bool:
        if state not in _ACTIVE:
            return False
        if scan.second == current.scan.second:
            return True
        if state != "Running":
            return False
        # In a running scan, startTime may fall back to 0, or be set for the next one.
        start = scan.start or 0
        watched = self.state == "Running" and now - self._shown_at <= BLIND_S
        if start <= now < scan.end:  # it could be that of another scan, which is under way
            settled = watched and not current.obstacle  # else it may mend what kept us out
            return _same_number(current.scan, scan) and (settled or start % S_PER_DAY == 0)
        return scan.number == current.scan.number or now < current.scan.end

    def _report(self, current: _Current) -> None:
        """Once for each kind of cause, whose figures may change."""
        kind = "".join(char for char in current.obstacle if not char.isdigit())
        if kind != current.reported:
            current.reported = kind
            self._reports.append(Missed(str(current.scan), current.obstacle))

    def _count_unseen(self, state: str, scan: Scan, now: float) -> None:
        """Report the scans that began and ended between two snapshots."""
        before, self._counted = self._counted, scan
        if not before or not self._is_for_us(scan):
            return
        over = state not in _ACTIVE and self._shown_at < (scan.start or 0) <= now
        blind = now - self._shown_at > BLIND_S
        if before.number is None or scan.number is None or scan.number == before.number:
            if over and blind and scan.second != before.second:
                self._reports.append(Missed(str(scan), _UNSEEN))
            return
        first, last = scan.number, scan.number if over else scan.number - 1
        if blind and before.labels["projectId"] == scan.labels["projectId"]:
            first = min(first, before.number + 1)
        if first <= last:
            which = f"scan {last}" if first == last else f"scans {first} to {last}"
            self._reports.append(Missed(which, _UNSEEN))


def _same_number(one: Scan, other: Scan) -> bool:
    same_project = one.labels["projectId"] == other.labels["projectId"]
    return same_project and one.number is not None and one.number == other.number


def _is_early(current: _Current, now: float) -> bool:
    """Whether the coordinator is running a scan whose startTime is yet to come."""
    return current.running and (current.scan.start or 0) - now > RUNNING_EARLY_S
