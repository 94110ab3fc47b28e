"""Everything that is settled about a scan before it starts."""

from dataclasses import dataclass
from enum import StrEnum

from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.setup import Diode, Setup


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
    tag: int  # the server's tag on each integration
    start_s: int  # the scheduled second, in Unix time
    expected: int  # integrations
    setup: Setup
    ports: tuple[Port, ...]  # those recorded
    cabled: tuple[Port, ...]
    cal_a: Diode
    simulated: bool
