"""A scan's plan, which is fixed before it starts, and its progress as its file records it."""

from dataclasses import dataclass, field
from enum import StrEnum

from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.setup import Diode, Setup
from ccbmgr.instrument.troubles import Troubles


class End(StrEnum):
    """How a scan ended."""

    COMPLETE = "complete"
    STOPPED = "stopped"
    ABORTED = "aborted"
    FAULT = "fault"
    RECOVERED = "recovered"


@dataclass(frozen=True)
class ScanPlan:
    """It is saved with the daemon's state, so a scan that is resumed keeps the same plan."""

    device: str
    project: str
    source: str
    obsid: str
    number: int  # the observer's scan number
    tag: int  # the server puts this number on each integration of the scan
    start_s: int  # the scheduled start, in Unix time; the files are named after it
    tick_s: int  # when the server is told to start; later than start_s if we join a scan late
    expected: int  # how many integrations it should have
    setup: Setup
    ports: tuple[Port, ...]  # the ports that are recorded
    cabled: tuple[Port, ...]
    cal_a: Diode
    simulated: bool
    started_by: str
    quality: QualityLimits = field(default_factory=QualityLimits)  # what its rows are checked by
    part: int = 1  # a scan that was interrupted goes on in a further file, which is part 2
    followed: bool = False  # it is a scan of the coordinator's

    @property
    def length_s(self) -> float:
        return self.expected * self.setup.duration_s


@dataclass(frozen=True)
class Progress:
    """The parts of a file's header that change as the scan goes on."""

    start_ns: int  # when integration 0 began, even if it was lost
    missing: int
    troubles: Troubles
    end: End | None = None
    reason: str = ""
