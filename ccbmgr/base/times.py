"""Clocks and time formats. Instants are Unix time, which, like the MJD, has no leap seconds."""

import time
from datetime import UTC, datetime, timedelta

TICKS_PER_S = 10**7  # the hardware counts time in ticks of 100 ns
NS_PER_TICK = 100
NS_PER_S = 10**9
S_PER_DAY = 86_400
NS_PER_DAY = S_PER_DAY * NS_PER_S
MJD_OF_UNIX_EPOCH = 40_587

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EPOCH_WITHOUT_ZONE = _EPOCH.replace(tzinfo=None)


class Clock:
    """The host's two clocks. Use `monotonic` for deadlines, because `now` can jump."""

    def now(self) -> float:
        return time.time()

    def monotonic(self) -> float:
        return time.monotonic()


def utc(unix_s: float) -> datetime:
    return _EPOCH + timedelta(seconds=unix_s)


def iso(unix_s: float, timespec: str = "seconds") -> str:
    """ISO 8601 in UTC with no zone suffix, as FITS writes it."""
    return (_EPOCH_WITHOUT_ZONE + timedelta(seconds=unix_s)).isoformat("T", timespec)


def from_iso(text: str) -> float:
    """The Unix time of an ISO 8601 string, which is read as UTC unless it gives a zone."""
    moment = datetime.fromisoformat(text)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def mjd_and_second(unix_ns: int) -> tuple[int, float]:
    """The MJD of the UTC day, and the seconds since its midnight."""
    day, rest_ns = divmod(unix_ns, NS_PER_DAY)
    return MJD_OF_UNIX_EPOCH + day, rest_ns / NS_PER_S


def from_dmjd(dmjd: float) -> float:
    """The Unix time of a fractional MJD."""
    return (dmjd - MJD_OF_UNIX_EPOCH) * S_PER_DAY
