"""Reads and checks the start time that a caller gives for a scan."""

import contextlib
import math
import re
from datetime import UTC, datetime

from ccbmgr.base.errors import ParameterError
from ccbmgr.base.text import quoted
from ccbmgr.base.times import S_PER_DAY, from_iso, iso, utc
from ccbmgr.base.units import SECONDS, number

OFFER_LEAD_S = 1.0
MIN_LEAD_S = 0.2  # less than OFFER_LEAD_S, so that a start we offered is still legal when used
_FORMS = (
    "it must be [Y, M, D, h, m, s, 0] in UTC, an ISO 8601 string, a UTC time within 12 hours "
    "such as 18:00:00, or a delay such as +30"
)


def earliest_start(now: float) -> int:
    return math.ceil(now + OFFER_LEAD_S)


def as_list(start_s: int) -> list[int]:
    return [*utc(start_s).timetuple()[:6], 0]


def named_start(starttime: object, now: float) -> int:
    """The Unix second that a caller's `starttime` names, if a scan can start on it."""
    start = _parse(starttime, now)
    if start % 1:
        raise _illegal(starttime, "it must be a whole second")
    if not MIN_LEAD_S <= start - now <= S_PER_DAY:
        raise _illegal(
            starttime,
            f"it must be from {MIN_LEAD_S} s to a day ahead, "
            f"and the time is now {iso(now, 'milliseconds')} UTC",
        )
    return int(start)


def _parse(starttime: object, now: float) -> float:
    with contextlib.suppress(ValueError, OverflowError):
        match starttime:
            case str():
                return _parse_text(starttime.strip(), now)
            # The first form is the whole reply of the call `earliest_start`.
            case [True, list(parts)] | list(parts) if _is_time_list(parts):
                return datetime(*parts).replace(tzinfo=UTC).timestamp()  # noqa: DTZ001
    raise _illegal(starttime, _FORMS)


def _is_time_list(parts: list[object]) -> bool:
    return len(parts) in (6, 7) and all(type(part) is int for part in parts)


def _parse_text(text: str, now: float) -> float:
    if text.startswith("+"):
        return math.ceil(now + number(text[1:], SECONDS))
    if re.match(r"[0-9]{1,2}:", text):
        # The nearest day, so that a time just gone by is refused and not left for tomorrow.
        today = from_iso(f"{iso(now)[:10]}T{'0' * (text[1] == ':')}{text}")
        return today + S_PER_DAY * round((now - today) / S_PER_DAY)
    return from_iso(text)


def _illegal(starttime: object, rule: str) -> ParameterError:
    return ParameterError(f"starttime cannot be {quoted(starttime)}: {rule}", "starttime")
