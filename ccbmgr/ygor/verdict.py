"""The one rule for following: compare the current scan with the coordinator's latest snapshot.

`verdict_on` is a pure function. It is not told the time of day, so a step of the host's clock
cannot change its answer. Nor is it told whether the daemon has restarted: a restart is only a
break in contact.
"""

from enum import Enum, StrEnum, auto
from typing import Literal, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from ccbmgr.ygor.scans import UNKNOWN_LENGTH_S, Announcement

Stage = Literal["Activating", "Committed", "Running"]
STAGES: tuple[Stage, ...] = ("Activating", "Committed", "Running")  # in the order that they come


class Verdict(Enum):
    SAME = auto()  # it is still on our scan, whatever it has staged for the next
    CHANGED = auto()  # it is our scan, but its labels or times were changed before the start
    OVER = auto()  # it has stopped or aborted our scan, or has been on to a later one
    UNKNOWN = auto()  # what it shows does not say, as when it has restarted


class Snapshot(NamedTuple):
    state: str
    scan: Announcement
    selected: bool | None = None  # whether subsystemSelect has the CCB on, if it says


class Ending(StrEnum):
    STOPPED = "stopped"
    ABORTED = "aborted"
    UNSEEN = "unseen"  # we only found afterwards that it was over


class CurrentScan(Struct):
    """The scan that the coordinator is running, or is about to. The daemon saves this."""

    scan: Announcement
    stage: Stage  # the furthest that we have seen it get
    last_shown: Announcement | None = None  # what the coordinator showed when it last confirmed it
    first_seen: float | None = None
    not_before: float | None = None  # it is known not to have been Running yet at this time
    running_until: float | None = None  # it is known to have been Running up to this time
    overran: bool = False  # it went on long after its announced end, so its length is unknown
    unknown_since: float | None = None  # what the coordinator shows has not said what became of it
    idle_since: float | None = None  # meanwhile it has shown no scan at all, so ours ended by then
    ending: Ending | None = None  # set once it is over
    ran: bool = False  # also set then; if it did not, it was called off
    armed: bool = False  # the manager has armed it at least once
    kept_out: str = ""  # how an operator stopped us from taking it

    def planned_end(self, now: float) -> float:
        """When it should end. With no known start, it is taken to begin `now`."""
        if self.overran:
            return now + UNKNOWN_LENGTH_S
        return (self.scan.start or now) + self.scan.length_s


def verdict_on(ours: CurrentScan, now: Snapshot, watched: bool, elapsed_s: float | None) -> Verdict:
    """Say what has become of our scan.

    `watched` is true if contact has been unbroken since the scan was last confirmed, so that the
    coordinator cannot have ended it and begun another unseen. `elapsed_s` is the time since the
    scan's start, if that is known.
    """
    if now.state not in STAGES:
        at_rest = now.state in ("Off", "Standby", "Ready")
        forgot = at_rest and not watched and not _remembers(ours.scan, now.scan)
        return Verdict.UNKNOWN if forgot else Verdict.OVER
    if STAGES.index(now.state) < STAGES.index(ours.stage):  # a scan never goes backwards
        return Verdict.OVER

    other_start = now.scan.start not in (None, ours.scan.start)
    if now.state == "Running" and other_start and elapsed_s is None:
        return Verdict.UNKNOWN  # until we know the time, and so whether that start has come

    shown = as_meant_for(ours.scan, now, elapsed_s)
    if shown == ours.scan:
        # The next scan's activation begins with our values, so ours may have been and gone.
        may_have_run = not watched and (elapsed_s is None or elapsed_s > 0)
        return Verdict.UNKNOWN if now.state == "Activating" and may_have_run else Verdict.SAME
    same_start = now.scan.start is not None and now.scan.start == ours.scan.start
    same_number = shown.has_number_of(ours.scan)

    could_still_change = ours.stage != "Running" or ours.scan.start is None
    if could_still_change and (same_start or same_number):
        return Verdict.CHANGED
    if now.state != "Running":
        return Verdict.CHANGED if watched else Verdict.OVER

    # It is running a scan, and shows values that are not ours. They may be staged for the next.
    if same_start:
        return Verdict.SAME
    unchanged = watched or now.scan == ours.last_shown
    if shown.start != ours.scan.start:  # the start that it shows has come
        return Verdict.SAME if same_number and unchanged else Verdict.OVER
    return Verdict.SAME if same_number or unchanged else Verdict.UNKNOWN


def as_meant_for(ours: Announcement, now: Snapshot, elapsed_s: float | None) -> Announcement:
    """The scan that the coordinator shows, with our start if its own cannot be the current one.

    The coordinator may clear startTime. While it is Running, it may also set it for the next scan.
    """
    shown = now.scan
    if shown.start is None:
        return replace(shown, start=ours.start)
    if now.state != "Running" or ours.start is None:
        return shown
    has_come = elapsed_s is not None and ours.start <= shown.start <= ours.start + elapsed_s
    return shown if has_come else replace(shown, start=ours.start)


def _remembers(ours: Announcement, shown: Announcement) -> bool:
    """Whether an idle coordinator shows any scan: ours or a later one. A restarted one does not."""
    if shown.start is not None:
        return True
    if shown.project != ours.project or shown.number is None or ours.number is None:
        return False
    return shown.number >= ours.number
