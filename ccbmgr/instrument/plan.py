"""What is settled about a scan before it starts, and what is stated of it afterwards."""

from dataclasses import dataclass, field
from enum import StrEnum

from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.setup import Diode, Setup
from ccbmgr.instrument.troubles import Troubles


class End(StrEnum):
    """The one way in which each scan ends."""

    COMPLETE = "complete"
    STOPPED = "stopped"
    ABORTED = "aborted"
    FAULT = "fault"
    RECOVERED = "recovered"


@dataclass(frozen=True)
class ScanPlan:
    device: str
    project: str
    source: str
    obsid: str
    number: int  # the observer's scan number
    tag: int  # the server's mark on each of its integrations
    start_s: int  # the scheduled second, in Unix time, for which its files are named
    tick_s: int  # the second for which the server is armed; later, if we join a scan under way
    expected: int  # integrations
    setup: Setup
    ports: tuple[Port, ...]  # those recorded
    cabled: tuple[Port, ...]
    cal_a: Diode
    simulated: bool
    started_by: str
    quality: QualityLimits = field(default_factory=QualityLimits)  # what its rows are checked by

    @property
    def length_s(self) -> float:
        return self.expected * self.setup.duration_s


@dataclass(frozen=True)
class Progress:
    """How a scan stands, as far as its file's header tells."""

    start_ns: int  # when integration 0 began, whether or not it came
    missing: int
    troubles: Troubles
    end: End | None = None
    reason: str = ""
