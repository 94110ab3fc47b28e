"""Decides what the manager should do about the coordinator's scans. It does no I/O.

With a scan in hand, each snapshot gets a verdict from `verdict.py`, and each verdict has one
method here: `_same`, `_changed`, `_over` and `_unknown`. With no file for that scan, `scan_to_arm`
keeps offering it until it is armed, it is over, or an operator keeps us out.
"""

from typing import Literal, NamedTuple

from msgspec import Struct, field
from msgspec.structs import replace

from ccbmgr.base.times import S_PER_DAY
from ccbmgr.ygor.missed_scans import ScanTally
from ccbmgr.ygor.scans import Scan
from ccbmgr.ygor.verdict import STAGES, ScanInHand, Snapshot, Verdict, as_meant_for, verdict_on

END_MARGIN_S = 0.5  # two hosts' clocks may differ by this much about when a scan ends
RUNNING_EARLY_S = 2.0  # a running scan's startTime can be this far ahead by our clock
TOO_LATE_S = 1.0  # with less of a scan left than this, its last whole second has begun
UNSEEN = "there was no contact with the coordinator"


class Memory(Struct):
    """All that the follower must know after a restart. The daemon saves this."""

    in_hand: ScanInHand | None = None
    tally: ScanTally = field(default_factory=ScanTally)


class Recording(NamedTuple):
    """How far the manager has got with the scan in hand."""

    elapsed_s: float | None  # since the scan's start, by a clock that cannot step; None if unknown
    has_rows: bool = False  # or its first integration is under way


class KeepRows(NamedTuple):
    """The scan is more than an activation, so its file may be begun."""


class Confirm(NamedTuple):
    """The rows up to this time, counted from the scan's start, belong to the scan."""

    until_s: float


class EndScan(NamedTuple):
    how: Literal["stop", "abort", "withdraw"]  # a withdrawn scan leaves no file
    why: str  # what the coordinator did


class Mislabelled(NamedTuple):
    """The coordinator changed a scan's values when our file had already begun."""

    taken: Scan
    meant: Scan


class Missed(NamedTuple):
    """The scan is over, and we have no file for it."""

    scan: Scan
    cause: str
    by_request: bool = False  # an operator kept us out, so it is no alarm
    unseen_since: float | None = None  # if we never saw it, it began after this time


Action = KeepRows | Confirm | EndScan | Mislabelled | Missed


class Follower:
    def __init__(self, memory: Memory) -> None:
        self.memory = memory
        self.state: str | None = None  # the coordinator's, while we are in contact
        self.verdict = Verdict.UNKNOWN  # the latest
        # Why we have not been looking since the latest snapshot, or "" if we have.
        self._break = "the manager was not running"
        self._heard_ending = ""  # Stopping or Aborting, if it has published that

    # What the coordinator does

    def heard(self, state: str) -> None:
        """Take a published state. Aborting can be over before any snapshot shows it."""
        if state == "Running":  # so any ending that we heard before was an earlier scan's
            self._heard_ending = ""
        elif state in ("Stopping", "Aborting"):
            self._heard_ending = state

    def interrupted(self) -> None:
        """Note that the next snapshot is so late that the scan could have ended long before it."""
        self._break = self._break or UNSEEN

    def lost(self) -> None:
        self.interrupted()
        self.state, self.verdict = None, Verdict.UNKNOWN

    def saw(
        self, snapshot: Snapshot, recording: Recording | None, kept_out: str, now: float
    ) -> list[Action]:
        """Take a snapshot. `kept_out` says why an operator wants no scans, if one does not."""
        self.state = snapshot.state
        actions: list[Action] = []
        if self.memory.in_hand:
            actions += self._apply_rule(self.memory.in_hand, snapshot, recording, kept_out, now)
        if self.memory.in_hand and self.verdict is Verdict.UNKNOWN:
            return actions

        shown = _without_staged_start(snapshot, now)
        self.memory.in_hand = self.memory.in_hand or self._take_in_hand(shown, snapshot.scan, now)
        actions += self._unseen_scans(shown, kept_out, now)
        if (waiting := self.scan_to_arm()) and (waiting.scan.start or 0) <= now:
            waiting.obstacle = waiting.obstacle or self._break
        self._break = ""
        self.memory.tally.note_snapshot(snapshot.scan, now)
        return actions

    # What the manager does

    def scan_to_arm(self) -> ScanInHand | None:
        """The scan in hand, if we should take it and have neither armed it nor a file for it."""
        ours = self.memory.in_hand
        return ours if ours and ours.scan.for_us and not (ours.has_file or ours.kept_out) else None

    def why_not_now(self, ours: ScanInHand, now: float) -> str:
        """What on the coordinator's side prevents arming the scan, or ""."""
        scan = ours.scan
        if self.state is None:
            return "contact with the coordinator was lost"
        if scan.start is None:
            return "its startTime is cleared, unreadable or already set for the next scan"
        if ours.obstacle and scan.start <= now and scan.start + scan.length_s <= now + TOO_LATE_S:
            return ours.obstacle  # which is the real reason why it is now too late
        if scan.start + scan.length_s <= now:
            return "by this host's clock it is already over"
        if scan.start - now > S_PER_DAY:
            return f"by this host's clock its startTime is {scan.start - now:.0f} s away"
        return ""

    # The rule

    def _apply_rule(
        self,
        ours: ScanInHand,
        snapshot: Snapshot,
        recording: Recording | None,
        kept_out: str,
        now: float,
    ) -> list[Action]:
        if recording:
            elapsed_s = recording.elapsed_s
        else:  # no rows are at stake, and joining goes by the time of day anyway
            elapsed_s = now - (ours.scan.start or now)
            snapshot = _without_staged_start(snapshot, now)
        self.verdict = verdict_on(ours, snapshot, not self._break, elapsed_s)
        match self.verdict:
            case Verdict.SAME:
                return self._same(ours, snapshot, recording)
            case Verdict.CHANGED:
                meant = as_meant_for(ours.scan, snapshot, elapsed_s)
                return self._changed(ours, meant, snapshot, recording)
            case Verdict.UNKNOWN if recording or snapshot.state == "Activating":
                return self._unknown()
            case _:
                return self._over(ours, snapshot, recording, kept_out, now)

    def _same(
        self, ours: ScanInHand, snapshot: Snapshot, recording: Recording | None
    ) -> list[Action]:
        """Go on, and note the time of this confirmation."""
        ours.stage = STAGES[STAGES.index(snapshot.state)]
        ours.last_shown = snapshot.scan
        if recording is None or ours.stage == "Activating":
            return []
        if recording.elapsed_s is None:
            return [KeepRows()]
        nearly_done = recording.elapsed_s >= ours.scan.length_s - END_MARGIN_S
        return [KeepRows(), Confirm(ours.scan.length_s if nearly_done else recording.elapsed_s)]

    def _changed(
        self, ours: ScanInHand, meant: Scan, snapshot: Snapshot, recording: Recording | None
    ) -> list[Action]:
        """Arm again if there is no file yet. Otherwise mark the file."""
        taken, ours.scan = ours.scan, meant
        actions: list[Action] = []
        if ours.has_file and ours.armed:
            actions.append(Mislabelled(taken, meant))
            if meant.second == taken.second:  # the file's name is right, so it goes on
                return actions + self._same(ours, snapshot, recording)
        if recording:
            how: Literal["stop", "withdraw"] = "stop" if ours.has_file else "withdraw"
            actions.append(EndScan(how, "changed the scan's values"))
        ours.armed = ours.has_file = False
        ours.obstacle = ""
        return actions + self._same(ours, snapshot, None)

    def _over(
        self,
        ours: ScanInHand,
        snapshot: Snapshot,
        recording: Recording | None,
        kept_out: str,
        now: float,
    ) -> list[Action]:
        """End the file. If there is none although the scan ran, report it as missed."""
        self.memory.in_hand = None
        only_activated = ours.stage == "Activating" and snapshot.state != "Stopping"
        was_called_off = only_activated and not self._break
        ran = ours.stage == "Running" or (not was_called_off and (ours.scan.start or 0) <= now)
        self.memory.tally.count(ours.scan, ran or ours.has_file)

        actions: list[Action] = []
        if recording:
            actions += [KeepRows()] if ran else []
            actions += self._end_file(ours.scan, snapshot, recording)
        gets_file = ours.has_file or (recording is not None and recording.has_rows)
        if ran and ours.scan.for_us and not gets_file:
            request = ours.kept_out or kept_out
            cause = ours.obstacle or self._break or "it ended before any integration arrived"
            scan = ours.scan if self._break else _as_it_ran(ours.scan, now)
            actions.append(Missed(scan, request or cause, by_request=bool(request)))
        return actions

    def _unknown(self) -> list[Action]:
        """Run to the planned end. Nothing is confirmed, so the rows from here on are in doubt."""
        self.interrupted()
        return []

    def _end_file(self, scan: Scan, snapshot: Snapshot, recording: Recording) -> list[Action]:
        aborted = "Aborting" in (snapshot.state, self._heard_ending)
        how: Literal["stop", "abort"] = "abort" if aborted else "stop"
        if aborted:
            why = "aborted the scan"
        else:
            why = "went on to another scan" if snapshot.state in STAGES else "stopped the scan"
        if recording.elapsed_s is None:
            return [EndScan(how, why)]

        # Near the planned end, the scan is left to finish its last integration.
        planned_end_s = scan.length_s - (0 if aborted else END_MARGIN_S)
        ended_early = recording.elapsed_s < max(0, planned_end_s)
        actions: list[Action] = []
        saw_the_end = self._heard_ending and not self._break
        if saw_the_end:
            actions.append(Confirm(min(scan.length_s, recording.elapsed_s + END_MARGIN_S)))
        if ended_early:
            actions.append(EndScan(how, why))
        return actions

    # With no scan in hand

    def _take_in_hand(self, snapshot: Snapshot, as_shown: Scan, now: float) -> ScanInHand | None:
        state, scan = snapshot
        # Activating comes before the scan's values do, and shows those of the last scan at first.
        announced = state == "Activating" and (scan.start or 0) > now
        if not (announced or state in ("Committed", "Running")):
            return None
        self.verdict, self._heard_ending = Verdict.SAME, ""
        return ScanInHand(scan, STAGES[STAGES.index(state)], as_shown)

    def _unseen_scans(self, shown: Snapshot, kept_out: str, now: float) -> list[Action]:
        """Report the scans before the one in hand, or before now, that we never saw."""
        ours, tally = self.memory.in_hand, self.memory.tally
        cause = kept_out or self._break or tally.looked_away or "it came and went between readings"
        idle, since = shown.state not in STAGES, tally.looked_at
        unseen = tally.unseen_scans(ours.scan if ours else shown.scan, idle, self._break, now)
        if ours and ours.stage != "Activating":  # until then, its number may be the last scan's
            tally.count(ours.scan)
        return [Missed(scan, cause, bool(kept_out), since) for scan in unseen if scan.for_us]


def _as_it_ran(scan: Scan, ended_at: float) -> Scan:
    """The scan with the length that it really had, if it was ended early."""
    ran_s = ended_at - (scan.start or 0)
    return replace(scan, length_s=ran_s, corrections=()) if 0 < ran_s < scan.length_s else scan


def _without_staged_start(snapshot: Snapshot, now: float) -> Snapshot:
    """A start that is still to come while the coordinator is Running is that of the next scan."""
    if snapshot.state == "Running" and (snapshot.scan.start or 0) > now + RUNNING_EARLY_S:
        return Snapshot(snapshot.state, replace(snapshot.scan, start=None))
    return snapshot
