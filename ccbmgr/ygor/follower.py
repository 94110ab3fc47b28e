"""Keeps the record of the scan that the telescope is running. It does no I/O.

It knows nothing of our files. Each snapshot gets a verdict from `verdict.py`, which either brings
the current scan up to date or ends it. `daemon/observatory/following.py` acts on that record.
"""

from typing import NamedTuple

from msgspec import Struct, field
from msgspec.structs import replace

from ccbmgr.ygor.missed_scans import ScanTally, Unseen
from ccbmgr.ygor.scans import Announcement
from ccbmgr.ygor.verdict import (
    STAGES,
    CurrentScan,
    Ending,
    Snapshot,
    Verdict,
    as_meant_for,
    verdict_on,
)

RUNNING_EARLY_S = 2.0  # a running scan's startTime can be this far ahead by our clock
OVERRUN_S = 10.0  # real scans finish 2 to 6 s after their announced end


class Memory(Struct):
    """All that the follower must know after a restart. The daemon saves this."""

    current: CurrentScan | None = field(default=None, name="in_hand")
    tally: ScanTally = field(default_factory=ScanTally)


class PastScan(NamedTuple):
    """A scan that the coordinator has finished with."""

    scan: CurrentScan
    over_at: float  # it ended no later than this


class _Heard(NamedTuple):
    state: str
    at: float


class Follower:
    """Times are on the scale of the coordinator's startTime."""

    def __init__(self, memory: Memory) -> None:
        self.memory = memory
        self.state: str | None = None  # the coordinator's, while we are in contact
        self.selected: bool | None = None  # whether it has selected the CCB, if that is known
        self._watched = False  # whether contact has been unbroken since the latest snapshot
        self._heard_ending: _Heard | None = None

    @property
    def current(self) -> CurrentScan | None:
        return self.memory.current

    @property
    def knows_what_runs(self) -> bool:
        """False with no contact, or if what the coordinator shows does not say."""
        return self.state is not None and not (self.current and self.current.unknown_since)

    def heard(self, state: str, at: float) -> None:
        """Take a published state. Aborting can be over before any snapshot shows it."""
        if state == "Running":  # so any ending that we heard before was an earlier scan's
            self._heard_ending = None
        elif state in ("Stopping", "Aborting"):
            self._heard_ending = _Heard(state, self._heard_ending.at if self._heard_ending else at)

    def interrupted(self) -> None:
        """Note a break in contact, in which the scan may have ended and another begun."""
        self._watched = False

    def lost(self) -> None:
        self._watched, self.state, self.selected = False, None, None

    def keep_out(self, command: str) -> None:
        """An operator's command has ended our part in the current scan."""
        if self.current:
            self.current.kept_out = f"an operator gave the command {command}"

    def note_armed(self) -> None:
        if self.current:
            self.current.armed = True

    def adopt(self, scan: Announcement, running: bool) -> None:
        """Release 1.1 saved a followed scan's plan, but not the coordinator's description of it."""
        self.memory.tally.count(scan)
        self.memory.tally.note_snapshot(scan, scan.start or 0)
        self.memory.current = CurrentScan(scan, "Running" if running else "Committed", armed=True)

    def saw(
        self, snapshot: Snapshot, asked_at: float, time_is_known: bool = True
    ) -> tuple[list[PastScan], Unseen]:
        """Take a snapshot. Returns the scan that it shows to be over, and any that we never saw.

        After a restart the host's clock may be wrong, so the time is not known until a row comes.
        """
        self.state, self.selected = snapshot.state, snapshot.selected
        past = []
        if self.current:
            past = self._update(self.current, snapshot, asked_at, time_is_known)
        if not self.knows_what_runs:
            self._watched = False
            return past, Unseen()

        shown = _without_staged_start(snapshot, asked_at)
        self.memory.current = self.current or self._new_scan(shown, snapshot.scan, asked_at)
        unseen = self._look_for_unseen_scans(shown, asked_at)
        self.memory.tally.note_snapshot(snapshot.scan, asked_at)
        self._watched = True
        return past, unseen

    def _update(
        self, ours: CurrentScan, snapshot: Snapshot, now: float, time_is_known: bool
    ) -> list[PastScan]:
        if ours.scan.start is None:
            snapshot = _without_staged_start(snapshot, now)
        elapsed_s = now - (ours.scan.start or now) if time_is_known else None
        verdict = verdict_on(ours, snapshot, self._watched, elapsed_s)
        if verdict is Verdict.OVER:
            return [self._end(ours, snapshot, now, time_is_known)]
        if verdict is Verdict.UNKNOWN:
            if ours.unknown_since is None or snapshot.state == "Running":  # it may still be ours
                ours.unknown_since = now
            ours.idle_since = None if snapshot.state in STAGES else ours.idle_since or now
            has_run_out = time_is_known and now >= ours.planned_end(ours.unknown_since)
            return [self._end(ours, snapshot, now, time_is_known)] if has_run_out else []

        past = []
        if verdict is Verdict.CHANGED:
            meant = as_meant_for(ours.scan, snapshot, elapsed_s)
            if ours.armed and meant.second != ours.scan.second:  # nothing ran at the first time
                past = [PastScan(replace(ours), over_at=now)]
            ours.scan = meant
        ours.stage = STAGES[STAGES.index(snapshot.state)]
        ours.last_shown = snapshot.scan
        ours.unknown_since = ours.idle_since = None
        if time_is_known:
            _note_progress(ours, now)
        return past

    def _end(
        self, ours: CurrentScan, snapshot: Snapshot, now: float, time_is_known: bool
    ) -> PastScan:
        heard, self._heard_ending = self._heard_ending, None
        endings = {snapshot.state, heard.state if heard else None}
        if "Aborting" in endings:
            ours.ending = Ending.ABORTED
        elif "Stopping" in endings or (self._watched and snapshot.state not in STAGES):
            ours.ending = Ending.STOPPED
        else:
            ours.ending = Ending.UNSEEN

        saw_it_end = heard is not None and self._watched
        over_at = heard.at if heard and saw_it_end else ours.idle_since or now
        ours.ran = self._has_run(ours, over_at, stopped="Stopping" in endings)
        if ours.ran and saw_it_end and time_is_known:
            ours.running_until = max(ours.running_until or over_at, over_at)
        self.memory.current = None
        self.memory.tally.count(ours.scan, ours.ran)
        if not ours.ran and snapshot.scan.has_number_of(ours.scan):
            self.memory.tally.note_snapshot(snapshot.scan, now)  # so that number is no news
        return PastScan(ours, over_at)

    def _has_run(self, ours: CurrentScan, over_at: float, stopped: bool) -> bool:
        if ours.stage == "Running":
            return True
        start = ours.scan.start or over_at
        if stopped or not self._watched:
            return start <= over_at
        # It may have been so short that it came and went between two readings.
        return ours.stage == "Committed" and 0 <= over_at - ours.planned_end(over_at) < OVERRUN_S

    def _new_scan(
        self, snapshot: Snapshot, as_shown: Announcement, now: float
    ) -> CurrentScan | None:
        state, scan = snapshot.state, snapshot.scan
        # Activating comes before the scan's values do, and shows those of the last scan at first.
        announced = state == "Activating" and (scan.start or 0) > now
        if not (announced or state in ("Committed", "Running")):
            return None
        self._heard_ending = None
        ours = CurrentScan(scan, STAGES[STAGES.index(state)], as_shown, first_seen=now)
        ours.not_before = self.memory.tally.looked_at
        _note_progress(ours, now)
        return ours

    def _look_for_unseen_scans(self, shown: Snapshot, now: float) -> Unseen:
        ours, tally = self.current, self.memory.tally
        idle = shown.state not in STAGES
        unseen = tally.unseen_scans(ours.scan if ours else shown.scan, idle, self._watched, now)
        if ours and ours.stage != "Activating":  # until then, its number may be the last scan's
            tally.count(ours.scan)
        return unseen


def _note_progress(ours: CurrentScan, now: float) -> None:
    if ours.stage == "Running":
        ours.running_until = now
        ours.overran = ours.overran or now >= ours.planned_end(now) + OVERRUN_S
    else:
        ours.not_before = now


def _without_staged_start(snapshot: Snapshot, now: float) -> Snapshot:
    """A start that is still to come while the coordinator is Running is that of the next scan."""
    if snapshot.state == "Running" and (snapshot.scan.start or 0) > now + RUNNING_EARLY_S:
        return snapshot._replace(scan=replace(snapshot.scan, start=None))
    return snapshot
