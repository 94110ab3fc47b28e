"""Reads the coordinator's parameters as a description of one scan. It does no I/O."""

import math
from collections.abc import Mapping

from msgspec import Struct

from ccbmgr.base.text import quoted
from ccbmgr.base.times import MJD_OF_UNIX_EPOCH, S_PER_DAY, iso

COORDINATOR = "ScanCoordinator.ScanCoordinator"
STATES = ("Off", "Standby", "Ready", "Activating", "Committed", "Running", "Stopping", "Aborting")
LABELS = ("projectId", "source", "scanId", "scanNumber")
PARAMETERS = ("state", "startTime", "scanLength", "receiver", "subsystemSelect", *LABELS)
UNKNOWN_LENGTH_S = 3600.0  # for a scan with no usable length; the coordinator stops it sooner
MIDNIGHT_WINDOW_S = 60.0  # how near to midnight a startTime of 0 can be meant as a time
_LAST_MJD = 200_000  # in the 25th century

Label = str | bool | int | float | None  # None if it is absent or unreadable


class Announcement(Struct, frozen=True):
    """A scan as the coordinator describes it. The daemon saves this, so keep the field names."""

    start: float | None  # Unix time; None if startTime is cleared or makes no sense
    length_s: float
    labels: dict[str, Label] = {}
    for_us: bool = True  # False if it is for another receiver, or the CCB is not selected
    corrections: tuple[str, ...] = ()  # what was wrong with its length, and what we do instead
    why_not: str = ""  # if it is not for us
    wanted_anyway: bool = False  # the CCB is selected, but its receiver is not one that we follow

    @property
    def second(self) -> int | None:
        """The second that its files are named for."""
        return None if self.start is None else math.floor(self.start)

    @property
    def number(self) -> int | None:
        number = self.labels.get("scanNumber")
        return number if type(number) is int else None

    @property
    def project(self) -> Label:
        return self.labels.get("projectId")

    def has_number_of(self, other: "Announcement") -> bool:
        """Whether the two have the same project and the same scan number."""
        same = (self.project, self.number) == (other.project, other.number)
        return same and self.number is not None

    def __str__(self) -> str:
        number = "with no number" if self.number is None else self.number
        start = "" if self.start is None else f" at {iso(self.start)}"
        return f"scan {number} of {quoted(self.project, 40)}{start}"


def scan_of(values: Mapping[str, object], near: float) -> Announcement:
    """The scan that decoded parameters describe, whatever they hold.

    `near` is a time close to the scan. It gives the day if startTime has no MJD.
    """
    start = start_of(values.get("startTime"), near)
    if start is not None and start % S_PER_DAY == 0:
        # The coordinator clears startTime to 0, which is also how it would write midnight.
        about_to_start = values.get("state") in ("Activating", "Committed")
        if not (about_to_start and abs(start - near) <= MIDNIGHT_WINDOW_S):
            start = None
    given_s = _seconds_of(values.get("scanLength"))
    length_s = min(given_s, float(S_PER_DAY)) if given_s > 0 else UNKNOWN_LENGTH_S
    corrections = []
    if length_s != given_s:
        corrections.append(
            f"scanLength is {quoted(values.get('scanLength'))}, so the scan runs until the "
            f"coordinator stops it, or for {length_s:g} s"
        )
    labels = {name: _label_of(values.get(name)) for name in LABELS}
    return Announcement(start, length_s, labels, corrections=tuple(corrections))


def start_of(start_time: object, near: float) -> float | None:
    """startTime as Unix time. With no MJD, the day is the one that puts it closest to `near`."""
    second = _seconds_of(start_time)
    if not 0 <= second <= S_PER_DAY:
        return None
    members = start_time if isinstance(start_time, dict) else {}
    mjd = next((value for name, value in members.items() if name.upper() == "MJD"), 0)
    if not (isinstance(mjd, int | float) and 0 <= mjd < _LAST_MJD):
        return None
    day = int(mjd) - MJD_OF_UNIX_EPOCH if mjd else round((near - second) / S_PER_DAY)
    return day * S_PER_DAY + round(second, 3)  # a double can fall just short of its second


def is_selected(subsystem_select: object, device: str) -> bool | None:
    """What subsystemSelect says of `device`, at any depth. None if it does not say 0 or 1."""
    if not isinstance(subsystem_select, dict):
        return None
    for name, member in subsystem_select.items():
        if name.upper() == device.upper() and isinstance(member, int) and member in (0, 1):
            return bool(member)
        if (nested := is_selected(member, device)) is not None:
            return nested
    return None


def _label_of(value: object) -> Label:
    if isinstance(value, float):
        return value if math.isfinite(value) else None  # a NaN would not equal itself
    return value if isinstance(value, str | int) else None


def _seconds_of(value: object) -> float:
    """The first member of a struct that is not its MJD. NaN if that is not a number."""
    if isinstance(value, dict):
        value = next((member for name, member in value.items() if name.upper() != "MJD"), None)
    return float(value) if isinstance(value, int | float) else math.nan
