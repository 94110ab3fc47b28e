"""What went wrong with a scan's data: on which ports, and when."""

import re
from collections.abc import Iterable, Mapping

from msgspec import Struct

from ccbmgr.base.text import name_ports

MAX_TROUBLES = 32  # a file's header has room for this many
MAX_SENSOR_TROUBLES = 6  # a server can invent any number of monitor points
LONGEST_ID = 32
OTHER_SENSORS = "sensor.others"

# The troubles that a scan's account finds by counting. The daemon's checks find the others.
GAPS, DROPPED, RESUMED, LATE = "scan.gaps", "scan.buffer_full", "scan.resumed", "scan.late"
UNCONFIRMED = "ygor.unconfirmed"


class Trouble(Struct, frozen=True):
    """Times are in seconds from the file's true start. With no ports, it affects all of them."""

    ports: tuple[int, ...]
    first_s: float
    last_s: float

    def with_more(self, other: "Trouble") -> "Trouble":
        ports = tuple(sorted({*self.ports, *other.ports}))
        return Trouble(ports, min(self.first_s, other.first_s), max(self.last_s, other.last_s))


Troubles = Mapping[str, Trouble]  # by the id of the message that reported it


def merged(troubles: Troubles, more: Iterable[tuple[str, Trouble]]) -> dict[str, Trouble]:
    """`troubles` with `more` added. Two with one id become one that covers both."""
    result = dict(troubles)
    for name, trouble in more:
        if name.startswith("sensor."):  # the name must fit in a header card
            name = re.sub(r"[^!-&(-~]", "?", name)[:LONGEST_ID]
        if name.startswith("sensor.") and name not in result:
            sensors = sum(known.startswith("sensor.") for known in result)
            name = name if sensors < MAX_SENSOR_TROUBLES else OTHER_SENSORS
        result[name] = result[name].with_more(trouble) if name in result else trouble
    return result


def describe(name: str, trouble: Trouble) -> str:
    """As in `data.level on ports 9, 10 from 1.2 to 3 s`."""
    where = f" on {name_ports(trouble.ports)}" if trouble.ports else ""
    first, last = (f"{round(time_s, 3):.10g}" for time_s in (trouble.first_s, trouble.last_s))
    return f"{name}{where} " + (f"at {first} s" if first == last else f"from {first} to {last} s")
