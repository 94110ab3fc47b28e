"""The period of a report, from times as people type them. All that ask for a report use this."""

import re
from datetime import UTC, datetime, time, timedelta
from typing import NamedTuple

from ccbmgr.base.errors import RequestError
from ccbmgr.base.text import quoted
from ccbmgr.base.units import SECONDS, number
from ccbmgr.history.entries import EARLIEST, LATEST

DEFAULT_LENGTH = timedelta(hours=24)
FORMS = (
    "a time ago (90m, 8h, 2d), a time of day (18:00) or an ISO date (2026-12-20, "
    "2026-12-20T18:00). Times are UTC unless they end in an offset (18:00-05:00)"
)

_TIME_AGO = re.compile(r"([0-9][0-9. a-z]*?[a-y])(?: ago)?")  # a final z is a time zone
_TIME_OF_DAY = re.compile(r"\s*\d\d?:")
_DATE = re.compile(r"\s*\d{4}(-|\d{4})")
_LONGEST_TIME = 64  # characters


class Period(NamedTuple):
    since: datetime
    until: datetime


def parse_period(since: object, until: object, now: datetime) -> Period:
    """`until` defaults to now, and `since` to 24 hours before `until`.

    Beside a date, a time of day is the nearest that makes a period, whatever today is. Otherwise it
    is its latest occurrence, except that `until` is never before `since`. So 18:00 to 06:00 is last
    night if it is asked for at noon, and this night if it is asked for at 03:00.
    """
    end = now if until is None else _parse_time("until", until, now, not_after=now)
    if since is None:
        return Period(end - DEFAULT_LENGTH, end)
    if _TIME_OF_DAY.match(str(until)):
        start = _parse_time("since", since, now, not_after=now)
        first_end = _parse_time("until", until, now, not_after=start + timedelta(days=1))
        end = first_end if _DATE.match(str(since)) else max(end, first_end)
    else:
        start = _parse_time("since", since, now, not_after=end - timedelta(microseconds=1))
    if start > end:
        limit = "now" if until is None else "until"
        raise RequestError(
            f"since ({start:%Y-%m-%d %H:%M:%S} UTC) is later than {limit} "
            f"({end:%Y-%m-%d %H:%M:%S} UTC)"
        )
    if start == end:
        raise RequestError("the period is empty: since equals until, and a date means its 00:00")
    return Period(start, end)


def _parse_time(name: str, typed: object, now: datetime, not_after: datetime) -> datetime:
    try:
        if not isinstance(typed, str) or len(typed) > _LONGEST_TIME:
            raise ValueError
        moment = _moment_named(" ".join(typed.lower().split()), now, not_after).astimezone(UTC)
    except (ValueError, OverflowError):
        raise RequestError(f"{name} cannot be {quoted(typed)}: it must be {FORMS}") from None
    return min(max(moment, EARLIEST), LATEST)


def _moment_named(text: str, now: datetime, not_after: datetime) -> datetime:
    if text == "now":
        return now
    text = re.sub(r" ?utc?$", "z", text)
    if ago := _TIME_AGO.fullmatch(text):
        return now - timedelta(seconds=number(ago[1], SECONDS))
    text = text.upper()
    if _TIME_OF_DAY.match(text):
        time_of_day = time.fromisoformat(text if text[2:3] == ":" else f"0{text}")
        zone = time_of_day.tzinfo or UTC
        moment = datetime.combine(not_after.astimezone(zone).date(), time_of_day, zone)
        return moment if moment <= not_after else moment - timedelta(days=1)
    moment = datetime.fromisoformat(text)
    return moment.replace(tzinfo=moment.tzinfo or UTC)
