"""What the coordinator's parameters say of a scan. This has no socket and no clock."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from ccbmgr.base.text import quoted
from ccbmgr.base.times import MJD_OF_UNIX_EPOCH, S_PER_DAY, iso

COORDINATOR = "ScanCoordinator.ScanCoordinator"
STATES = ("Off", "Standby", "Ready", "Activating", "Committed", "Running", "Stopping", "Aborting")
LABELS = ("projectId", "source", "scanId", "scanNumber")
PARAMETERS = ("state", "startTime", "scanLength", "receiver", *LABELS)
UNKNOWN_LENGTH_S = 3600.0  # the coordinator's Stopping ends such a scan sooner
_LAST_MJD = 200_000  # in the 25th century


@dataclass(frozen=True)
class Scan:
    start: float | None  # Unix time; None if startTime makes no sense
    length_s: float
    receiver: str = ""
    labels: Mapping[str, object] = field(default_factory=dict)  # None if absent or unreadable
    mended: tuple[str, ...] = ()  # what was wrong with its times, and what we do instead

    @property
    def second(self) -> int | None:
        """The second that its files are named for."""
        return None if self.start is None else math.floor(self.start)

    @property
    def end(self) -> float:
        return -math.inf if self.start is None else self.start + self.length_s

    @property
    def number(self) -> int | None:
        number = self.labels.get("scanNumber")
        return number if type(number) is int else None

    def __str__(self) -> str:
        number = "with no number" if self.number is None else self.number
        start = "" if self.start is None else f" at {iso(self.start)}"
        return f"scan {number} of {quoted(self.labels.get('projectId'), 40)}{start}"


def scan_of(values: Mapping[str, object], now: float) -> Scan:
    """The scan that decoded parameters describe, whatever they hold."""
    mended = []
    start = start_of(values.get("startTime"), now)
    if start is not None and start % 1:
        mended.append(
            f"startTime is not a whole second, so the file begins {start % 1:.3f} s early"
        )
    given = _seconds_of(values.get("scanLength"))
    length_s = min(given, S_PER_DAY) if given > 0 else UNKNOWN_LENGTH_S
    if length_s != given:
        mended.append(
            f"scanLength is {quoted(values.get('scanLength'))}, so the scan runs until the "
            f"coordinator stops it, or for {length_s:g} s"
        )
    receiver = values.get("receiver")
    # A NaN is unreadable too, and would make the scan differ from itself.
    labels = {
        name: value if isinstance(value, str | int | float) and value == value else None
        for name in LABELS
        for value in [values.get(name)]
    }
    return Scan(
        start, length_s, receiver.strip() if isinstance(receiver, str) else "", labels, (*mended,)
    )


def start_of(start_time: object, now: float) -> float | None:
    """With no MJD, the day is that which puts the start nearest to `now`."""
    second = _seconds_of(start_time)
    if not 0 <= second <= S_PER_DAY:
        return None
    members = start_time if isinstance(start_time, dict) else {}
    mjd = next((value for name, value in members.items() if name.upper() == "MJD"), 0)
    if not (isinstance(mjd, int | float) and 0 <= mjd < _LAST_MJD):
        return None
    day = int(mjd) - MJD_OF_UNIX_EPOCH if mjd else round((now - second) / S_PER_DAY)
    return day * S_PER_DAY + round(second, 3)  # a double can fall just short of its second


def _seconds_of(value: object) -> float:
    """The first member of a struct that is not its MJD. NaN if that is no number."""
    if isinstance(value, dict):
        value = next((member for name, member in value.items() if name.upper() != "MJD"), None)
    return float(value) if isinstance(value, int | float) else math.nan
