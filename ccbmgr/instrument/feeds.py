"""Which feed each port looks through, which is all that the data checks need of the cabling."""

from collections.abc import Sequence
from typing import NamedTuple

from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.setup import Diode


class PortFeed(NamedTuple):
    receiver: int  # 1 for the first receiver among the ports in use, 2 for the next, and so on
    diode: Diode | None  # the cal diode that shines into this feed, if that is known


def feeds_of(ports: Sequence[Port]) -> list[PortFeed]:
    receivers = list(dict.fromkeys(port.receiver for port in ports))
    return [
        PortFeed(receivers.index(port.receiver) + 1, port.signal.diode if port.signal else None)
        for port in ports
    ]
