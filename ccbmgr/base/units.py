"""Parses numbers as people type them, with or without a unit."""

import re
from collections.abc import Mapping
from decimal import Decimal

# The size of each unit, by its lower-case name. Decimal makes 20ms give exactly the same as 0.02.
Units = Mapping[str, Decimal]


def _units(sizes: Mapping[str, str]) -> Units:
    return {
        name.casefold(): Decimal(size) for names, size in sizes.items() for name in names.split()
    }


SECONDS = _units(
    {
        "us µs": "1e-6",
        "ms": "1e-3",
        "s sec second seconds": "1",
        "m min minute minutes": "60",
        "h hr hour hours": "3600",
        "d day days": "86400",
        "w week weeks": "604800",
    }
)
KILOHERTZ = _units({"hz": "1e-3", "khz": "1"})
# A number and its unit. The pattern must stay unambiguous: otherwise a long word would make it
# backtrack for a long time, holding the GIL and stalling the daemon.
_NUMBER_AND_UNIT = r"([0-9]+(?:\.[0-9]*)?|\.[0-9]+)\s*([^\W\d]+)\s*"


def number(word: str, units: Units | None = None) -> int | float:
    """Parse a word such as 5, 2e-3, 20ms or 1min30s, or raise ValueError."""
    word = word.strip().casefold()
    if units and len(word) < 80 and re.fullmatch(f"(?:{_NUMBER_AND_UNIT})+", word):
        parts = re.findall(_NUMBER_AND_UNIT, word)
        if all(unit in units for _, unit in parts):
            return float(sum(Decimal(count) * units[unit] for count, unit in parts))
    if not word.isascii() or "_" in word:  # Python would accept 1_000, and other scripts' digits
        raise ValueError(word)
    return int(word) if word.lstrip("+-").isdigit() else float(word)
