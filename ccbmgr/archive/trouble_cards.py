"""A scan's troubles as header cards: NTROUBLE, and TROUBn = 'id ports first last' for each."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

from ccbmgr.fits.header import Card
from ccbmgr.instrument.setup import NPORTS_MAX
from ccbmgr.instrument.troubles import MAX_TROUBLES, Trouble, Troubles, merged

COUNT = "NTROUBLE"
_PORTS = r"\d\d?(?:-\d\d?)?"
_TIME = r"\d{1,6}(?:\.\d+)?"
_VALUE = re.compile(rf"(\S+) (all|{_PORTS}(?:,{_PORTS})*) ({_TIME}) ({_TIME})")


def trouble_cards(troubles: Troubles) -> list[Card]:
    cards = [Card(COUNT, len(troubles), "TROUBn cards; 0 if the scan is clean")]
    for number, (name, trouble) in enumerate(troubles.items(), start=1):
        value = f"{name} {_ranges(trouble.ports)} {trouble.first_s:.3f} {trouble.last_s:.3f}"
        cards.append(Card(f"TROUB{number}", value))
    return cards


def troubles_from(header: Mapping[str, Any]) -> dict[str, Trouble] | None:
    """What a DATA header records, or None if its writer kept no such record."""
    if COUNT not in header:
        return None
    # Not by the count, which a power cut can leave out of step with the cards.
    values = (str(header.get(f"TROUB{n}", "")) for n in range(1, MAX_TROUBLES + 1))
    cards = filter(None, map(_VALUE.fullmatch, values))
    return merged({}, ((c[1], Trouble(_ports(c[2]), float(c[3]), float(c[4]))) for c in cards))


def _ranges(ports: tuple[int, ...]) -> str:
    words = []
    for _, run in itertools.groupby(enumerate(ports), lambda pair: pair[1] - pair[0]):
        first, *rest = (port for _, port in run)
        words.append(f"{first}-{rest[-1]}" if rest else str(first))
    return ",".join(words) or "all"


def _ports(text: str) -> tuple[int, ...]:
    ranges = [(int(low), int(high or low)) for low, high in re.findall(r"(\d+)-?(\d*)", text)]
    return tuple(n for n in range(1, NPORTS_MAX + 1) if any(a <= n <= b for a, b in ranges))
