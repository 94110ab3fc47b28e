"""The orders that the stand-in coordinator obeys. This loads no protobuf, so `--help` works."""

import shlex
from typing import Any, NamedTuple

from ccbmgr.base.errors import ParameterError
from ccbmgr.base.text import quoted, suggest
from ccbmgr.base.times import from_iso, utc
from ccbmgr.ygor.scans import PARAMETERS, STATES

ORDERS = {
    "scan [NAME=VALUE]...": "Run a scan, after those already listed.",
    "stage [NAME=VALUE]...": "Publish labels or a start now; start=0 clears startTime.",
    "stop": "Stop the scan.",
    "abort": "Abort the scan.",
    "restart": "Come back Ready on new ports, with no scans.",
    "restart-directory": "The directory forgets every device.",
    "silent SECONDS": "Go on, but publish nothing and answer nothing.",
    "miss NAME": "Do not publish this parameter or state, once.",
    "wait SECONDS": "Put off the orders that follow.",
}
SCAN_DEFAULTS: dict[str, Any] = {
    "projectId": "STANDIN",
    "source": "3C286",
    "scanId": "track",
    "scanNumber": 1,  # it goes up by one
    "scanLength": 5.0,
    "receiver": "Rcvr26_40",
    "selected": "true",  # one of SELECTIONS
    "activation": 0.0,  # the least seconds from Activating to Committed
    "lead": 1.0,  # seconds from Committed to the start
    "mjd": True,  # whether startTime has an MJD
    "start": None,  # ISO 8601; for this scan alone
}
SELECTIONS = ("true", "false", "absent", "garbled")  # what subsystemSelect says of the CCB
_USAGES = {usage.split()[0]: usage for usage in ORDERS}


class Order(NamedTuple):
    verb: str
    argument: Any = None


def parse_order(text: str) -> Order:
    """The words are quoted as in a shell."""
    try:
        verb, *words = shlex.split(text) or [""]
        if verb not in _USAGES:
            raise ValueError(suggest(verb, _USAGES))
        if verb in ("scan", "stage"):
            return Order(verb, dict(map(_assignment, words)))
        if len(words) != _USAGES[verb].count(" "):
            raise ValueError(f"it reads `{_USAGES[verb]}`")
        if verb == "miss" and words[0] not in (known := {*PARAMETERS, *STATES}):
            raise ValueError(suggest(words[0], sorted(known)))
        return Order(verb, *(map(_seconds, words) if verb in ("silent", "wait") else words))
    except (ValueError, OverflowError) as error:
        raise ParameterError(f"{quoted(text.strip())} is not an order: {error}") from None


def _assignment(word: str) -> tuple[str, object]:
    """Parse NAME=VALUE. Labels are not checked, since a coordinator may send illegal ones."""
    name, equals, text = word.partition("=")
    if not equals:
        raise ValueError(f"{quoted(word)} is not of the form NAME=VALUE")
    match name:
        case "scanNumber" if abs(int(text)) >= 2**62:
            raise ValueError("scanNumber is too large to send")
        case "scanNumber":
            return name, int(text)
        case "scanLength":
            return name, float(text)
        case "lead" | "activation":
            return name, _seconds(text)
        case "scanId" if text == "absent":
            return name, None
        case "selected" if text.lower() not in SELECTIONS:
            raise ValueError(f"selected must be one of {', '.join(SELECTIONS)}")
        case "selected":
            return name, text.lower()
        case "start" if text == "0":
            return name, None
        case "start":
            return name, utc(from_iso(text)).timestamp()  # a zone can take it past the year 9999
        case "mjd" if text.lower() not in ("true", "false"):
            raise ValueError("mjd must be true or false")
        case "mjd":
            return name, text.lower() == "true"
    if name not in SCAN_DEFAULTS:
        raise ValueError(suggest(name, SCAN_DEFAULTS))
    return name, text.encode(errors="replace").decode()


def _seconds(text: str) -> float:
    if not 0 <= float(text) < 1e9:
        raise ValueError(f"{text} is not a number of seconds, from 0 up to 1e9")
    return float(text)
