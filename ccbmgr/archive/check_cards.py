"""The cards of a CCB file's primary header that say how its data were checked.

With them, a reader can repeat the daemon's checks and reach the same verdicts. Files from releases
1.0 and 1.1, and from other writers, do not have them.
"""

import re
from collections.abc import Mapping
from typing import Any

from ccbmgr.base.errors import ParameterError
from ccbmgr.base.fields import fields_of
from ccbmgr.catalogue import CHECK_IDS, RULES_VERSION
from ccbmgr.fits.header import Card
from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.feeds import PortFeed, feeds_of
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.setup import Diode

VERSION_KEYWORD = "CHKVER"

# For each keyword: the field of QualityLimits that it holds, and its comment.
LIMIT_KEYWORDS = {
    "CHKDEAD": ("no_signal_below", "[counts/sample] a port is dead below this"),
    "CHKLOW": ("level_low", "[counts/sample] lowest level allowed"),
    "CHKHIGH": ("level_high", "[counts/sample] highest level allowed"),
    "CHKCAL": ("cal_deflection_min", "[counts/sample] smallest cal step allowed"),
    "CHKOPEN": ("open_level", "[counts/sample] level of an unplugged input"),
    "CHKRATIO": ("neighbour_ratio", "factor by which a port may differ"),
    "CHKTIME": ("time_tolerance", "[s] jitter allowed in a time stamp"),
}
_FEEDS_KEYWORD = "CHKFEEDS"
_DIODES: dict[str, Diode | None] = {"X": "XL", "Y": "YR", "?": None}
_LETTERS = {diode: letter for letter, diode in _DIODES.items()}


def check_cards(limits: QualityLimits, ports: tuple[Port, ...]) -> list[Card]:
    cards = [Card(VERSION_KEYWORD, RULES_VERSION, "version of the rules that checked the data")]
    for keyword, (name, comment) in LIMIT_KEYWORDS.items():
        if (value := getattr(limits, name)) is not None:
            cards.append(Card(keyword, float(value), comment))
    feeds = " ".join(f"{feed.receiver}{_LETTERS[feed.diode]}" for feed in feeds_of(ports))
    cards.append(Card(_FEEDS_KEYWORD, feeds, "receiver, diode of each port"))
    for number, check in enumerate(dict.fromkeys(limits.off), start=1):
        cards.append(Card(f"CHKOFF{number}", check, "this check was turned off"))
    return cards


def limits_from(header: Mapping[str, Any]) -> QualityLimits | None:
    """The limits that a primary header records, or None if they are absent or damaged.

    A limit that has no card is newer than the file, and takes its default.
    """
    if VERSION_KEYWORD not in header:
        return None
    fields = fields_of(QualityLimits)
    named_off = (header.get(f"CHKOFF{number}") for number in range(1, 100))
    try:
        values = {
            name: fields[name].check(header[keyword])
            for keyword, (name, _) in LIMIT_KEYWORDS.items()
            if keyword in header
        }
        return QualityLimits(**values, off=tuple(str(c) for c in named_off if c in CHECK_IDS))
    except ParameterError:
        return None


def feeds_from(header: Mapping[str, Any]) -> list[PortFeed]:
    """The feed of each row of the PORT table. The list is empty if the header does not say."""
    words = re.findall(r"(\d\d?)([XY?])", str(header.get(_FEEDS_KEYWORD, "")))
    return [PortFeed(int(receiver), _DIODES[letter]) for receiver, letter in words]
