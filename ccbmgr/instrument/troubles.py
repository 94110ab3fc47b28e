"""What went wrong with a scan's data: on which ports, and when."""

import re
from collections.abc import Iterable, Mapping

from msgspec import Struct

from ccbmgr.base.text import name_ports
from ccbmgr.catalogue import SENSOR_OTHERS, TROUBLES, is_undeclared_sensor

MAX_SENSOR_TROUBLES = 6  # of undeclared sensors, since a server can invent any number
MAX_TROUBLES = len(TROUBLES) + MAX_SENSOR_TROUBLES  # a new file's header has room for this many
LONGEST_ID = 32


class Trouble(Struct, frozen=True):
    """Times are in seconds from the file's true start. With no ports, it affects all of them."""

    ports: tuple[int, ...]
    first_s: float
    last_s: float

    def with_more(self, other: "Trouble") -> "Trouble":
        ports = tuple(sorted({*self.ports, *other.ports})) if self.ports and other.ports else ()
        return Trouble(ports, min(self.first_s, other.first_s), max(self.last_s, other.last_s))

    def later_by(self, seconds: float) -> "Trouble":
        return Trouble(self.ports, self.first_s + seconds, self.last_s + seconds)


Troubles = Mapping[str, Trouble]  # by the id of the message that reported it


def merged(troubles: Troubles, more: Iterable[tuple[str, Trouble]]) -> dict[str, Trouble]:
    """`troubles` with `more` added. Two with one id become one that covers both."""
    result = dict(troubles)
    for name, trouble in more:
        if is_undeclared_sensor(name):  # the name must fit in a header card
            name = re.sub(r"[^!-&(-~]", "?", name)[:LONGEST_ID]
            if name not in result and sum(map(is_undeclared_sensor, result)) >= MAX_SENSOR_TROUBLES:
                name = SENSOR_OTHERS.id
        result[name] = result[name].with_more(trouble) if name in result else trouble
    return result


def describe(name: str, trouble: Trouble) -> str:
    """As in `data.level on ports 9, 10 from 1.2 to 3 s`."""
    where = f" on {name_ports(trouble.ports)}" if trouble.ports else ""
    first, last = (f"{round(time_s, 3):.10g}" for time_s in (trouble.first_s, trouble.last_s))
    return f"{name}{where} " + (f"at {first} s" if first == last else f"from {first} to {last} s")
