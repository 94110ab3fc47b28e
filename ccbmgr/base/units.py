"""Numbers as people type them, with or without a unit."""

import re
from collections.abc import Mapping
from decimal import Decimal

Units = Mapping[str, Decimal]  # in lower case; decimal, so that 20ms is exactly what 0.02 is


def _units(sizes: Mapping[str, str]) -> Units:
    return {
        name.casefold(): Decimal(size) for names, size in sizes.items() for name in names.split()
    }


SECONDS = _units({"us µs": "1e-6", "ms": "1e-3", "s sec": "1", "m min": "60", "h hr": "3600"})
KILOHERTZ = _units({"hz": "1e-3", "khz": "1"})
# It can match in only one way, or a long word would hold the GIL while every way was tried.
_PART = r"([0-9]+(?:\.[0-9]*)?|\.[0-9]+)\s*([^\W\d]+)\s*"


def number(word: str, units: Units | None = None) -> int | float:
    """As in 5, 2e-3, 20ms or 1min30s. Raises ValueError."""
    word = word.strip().casefold()
    if units and len(word) < 80 and re.fullmatch(f"(?:{_PART})+", word):
        parts = re.findall(_PART, word)
        if all(unit in units for _, unit in parts):
            return float(sum(Decimal(count) * units[unit] for count, unit in parts))
    if not word.isascii() or "_" in word:
        raise ValueError(word)
    return int(word) if word.lstrip("+-").isdigit() else float(word)
