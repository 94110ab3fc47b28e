"""Writes and reads a scan's troubles as header cards.

NTROUBLE counts them. Each has a card with its id, its ports, and its first and last time, such as
TROUB1 = 'data.level 9-12,14 0.100 0.150'.
"""

import itertools
import re
from collections.abc import Mapping
from typing import Any

from ccbmgr.fits.header import Card
from ccbmgr.instrument.setup import NPORTS_MAX
from ccbmgr.instrument.troubles import Trouble, Troubles, merged

COUNT = "NTROUBLE"
_PORTS = r"\d\d?(?:-\d\d?)?"
_TIME = r"\d{1,6}(?:\.\d+)?"
_VALUE = re.compile(rf"(\S+) (all|{_PORTS}(?:,{_PORTS})*) ({_TIME}) ({_TIME})")


def trouble_cards(troubles: Troubles) -> list[Card]:
    cards = [Card(COUNT, len(troubles), "TROUBn cards; 0 if the scan is clean")]
    for number, (name, trouble) in enumerate(troubles.items(), start=1):
        value = f"{name} {_format_ports(trouble.ports)} {trouble.first_s:.3f} {trouble.last_s:.3f}"
        cards.append(Card(f"TROUB{number}", value))
    return cards


def troubles_from(header: Mapping[str, Any]) -> dict[str, Trouble] | None:
    """The troubles that a DATA header records, or None if its writer did not record troubles."""
    if COUNT not in header:
        return None
    # We look for every card, because a power cut can leave the count out of step with them.
    values = (str(header[keyword]) for keyword in header if re.fullmatch(r"TROUB\d+", keyword))
    readable = (match.groups() for match in map(_VALUE.fullmatch, values) if match)
    troubles = [
        (name, Trouble(_parse_ports(ports), float(first_s), float(last_s)))
        for name, ports, first_s, last_s in readable
    ]
    return merged({}, troubles)


def _format_ports(ports: tuple[int, ...]) -> str:
    """As in `9-12,14`. Within a run, each port exceeds its place in the list by as much."""
    words = []
    for _, run in itertools.groupby(enumerate(ports), lambda pair: pair[1] - pair[0]):
        first, *rest = (port for _, port in run)
        words.append(f"{first}-{rest[-1]}" if rest else str(first))
    return ",".join(words) or "all"


def _parse_ports(text: str) -> tuple[int, ...]:
    ranges = [(int(low), int(high or low)) for low, high in re.findall(r"(\d+)-?(\d*)", text)]
    return tuple(n for n in range(1, NPORTS_MAX + 1) if any(a <= n <= b for a, b in ranges))
