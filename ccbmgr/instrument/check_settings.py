"""What a reader must know of a scan in order to check its rows as the daemon did."""

from typing import NamedTuple

from ccbmgr.instrument.feeds import PortFeed
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.setup import Diode, Setup


class CheckSettings(NamedTuple):
    setup: Setup
    ports: list[int]
    slaves: list[int]
    feeds: list[PortFeed]
    cal_a: Diode
    limits: QualityLimits
    start_ns: int  # when integration 0 began
    missing: int | None  # integrations that have no row, if the header says
