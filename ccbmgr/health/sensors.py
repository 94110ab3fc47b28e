"""Keeps the latest reading of each monitor point, and reports those out of limits or stale."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ccbmgr.base.severity import Severity
from ccbmgr.base.text import printable
from ccbmgr.base.times import iso
from ccbmgr.catalogue import MONITOR_NO_LIMITS, MONITOR_STALE, SENSOR, Kind
from ccbmgr.health.messages import Messages
from ccbmgr.health.sensor_limits import SensorLimits

MAX_POINTS = 256  # the server chooses the names, so their number must be bounded
MAX_NAMES_IN_MESSAGE = 12
CLEAR_AFTER_S = 2.5  # readings must be good for this long, so that a message does not flicker
_NO_LIMITS = SensorLimits()


class _Breach(NamedTuple):
    """A reading that breaks a limit. The worse of two is the greater."""

    severity: Severity
    excess: float
    words: str


@dataclass
class _Sensor:
    kind: Kind  # its message
    limits: SensorLimits
    value: float = math.nan
    time_s: float = 0.0  # by the server's clock
    arrived_at: float = 0.0  # by the host's monotonic clock
    stale: bool = False
    reads_error: bool = False  # the latest reading is itself an Error, and is not stale
    worst: _Breach | None = None  # since its message was raised
    worst_reading: str = ""  # with its time
    # For each severity that has not cleared yet: the first of the better readings since, if any.
    better_since: dict[Severity, float] = field(default_factory=dict)

    @property
    def severity(self) -> Severity | None:
        """That of its message."""
        return max(self.better_since, default=None)

    def judge(self, breach: _Breach | None) -> None:
        """Take the verdict on the latest reading."""
        self.reads_error = breach is not None and breach.severity is Severity.ERROR
        self.better_since = {
            severity: min(since, self.arrived_at)
            for severity, since in self.better_since.items()
            if self.arrived_at - since < CLEAR_AFTER_S
        }
        if breach:
            self.better_since[breach.severity] = math.inf

    def as_json(self) -> dict[str, Any]:
        severity = Severity.ERROR if self.stale else self.severity
        return {
            # The server sends 32-bit floats, which are good to seven digits.
            "value": float(f"{self.value:.7g}") if math.isfinite(self.value) else None,
            "unit": self.limits.unit,
            "time": iso(self.time_s, "milliseconds"),
            "status": "clear" if severity is None else severity.label,
            "stale": self.stale,
            "limits": self.limits.in_force(),
        }


class Sensors:
    """All the monitor points that the server has reported on this link.

    A `required` point counts as stale even if it has never been reported. That reveals a name
    which is misspelt in the configuration.
    """

    def __init__(
        self,
        limits: Mapping[str, SensorLimits],
        stale_after_s: float,
        messages: Messages,
        required: Iterable[str] = (),
    ) -> None:
        self._limits, self._required = limits, list(required)
        self._stale_after_s = stale_after_s
        self._messages = messages
        self._sensors: dict[str, _Sensor] = {}
        self._linked_at: float | None = None

    def set_limits(self, limits: Mapping[str, SensorLimits], required: Iterable[str]) -> None:
        """The latest readings are judged again, since a scan may end before the next ones come."""
        self._limits, self._required = limits, list(required)
        for name, sensor in self._sensors.items():
            sensor.limits = limits.get(name, _NO_LIMITS)
            sensor.kind = replace(sensor.kind, advice=sensor.limits.advice)
            if not sensor.stale:
                self._check_limits(name, sensor)

    def set_linked(self, linked: bool, now: float) -> None:
        """Say whether the link is up. While it is down, stale readings raise no message."""
        self._linked_at = now if linked else None
        if linked:  # this server may not have the points that the last one had
            for name in list(self._sensors):
                self._forget(name)
            self._messages.clear(MONITOR_NO_LIMITS)

    def faults(self) -> list[Kind]:
        """The Errors that count against a scan now, without any that are only waiting to clear."""
        faults = [sensor.kind for sensor in self._sensors.values() if sensor.reads_error]
        if MONITOR_STALE in self._messages:
            faults.append(MONITOR_STALE)
        return faults

    def update(self, time_s: float, values: Mapping[str, float], now: float) -> None:
        """Take one report from the server, made at `time_s` by its own clock."""
        for raw_name, value in values.items():
            name = printable(raw_name)
            sensor = self._sensors.get(name) or self._add(name)
            sensor.value, sensor.time_s = value, time_s
            sensor.arrived_at, sensor.stale = now, False
            self._check_limits(name, sensor)
        if MONITOR_STALE in self._messages:  # clear it now, before it counts against more of a scan
            self.tick(now)

    def tick(self, now: float) -> None:
        """Find the points whose readings have stopped, and report them."""
        for sensor in self._sensors.values():
            if not sensor.stale and now - sensor.arrived_at > self._stale_after_s:
                sensor.stale = True  # so it says nothing about the present, and breaks no limit
                sensor.reads_error, sensor.better_since = False, {}
                self._messages.clear(sensor.kind)
        self._messages.keep(MONITOR_STALE, self._describe_missing_readings(now))
        unchecked = [name for name, sensor in self._sensors.items() if not sensor.limits.in_force()]
        text = f"No limits are set for the readings of {_name_some(unchecked)}"
        self._messages.keep(MONITOR_NO_LIMITS, text if unchecked else None)

    def as_json(self) -> dict[str, dict[str, Any]]:
        return {name: sensor.as_json() for name, sensor in self._sensors.items()}

    def _describe_missing_readings(self, now: float) -> str | None:
        if self._linked_at is None or now - self._linked_at <= self._stale_after_s:
            return None  # the server has not had the time to send any
        missing = [name for name, sensor in self._sensors.items() if sensor.stale]
        missing += [name for name in self._required if name not in self._sensors]
        if self._sensors and not missing:
            return None
        which = f"of {_name_some(missing)}" if missing else "at all"
        return f"The CCB server has sent no reading {which} for {self._stale_after_s:g} s"

    def _add(self, name: str) -> _Sensor:
        if len(self._sensors) >= MAX_POINTS:
            oldest = min(self._sensors, key=lambda name: self._sensors[name].arrived_at)
            self._forget(oldest)
        limits = self._limits.get(name, _NO_LIMITS)
        kind = replace(SENSOR, id=f"sensor.{name}", advice=limits.advice)
        sensor = self._sensors[name] = _Sensor(kind, limits)
        return sensor

    def _forget(self, name: str) -> None:
        self._messages.clear(self._sensors.pop(name).kind)

    def _check_limits(self, name: str, sensor: _Sensor) -> None:
        breach = _breach(sensor.value, sensor.limits)
        reading = f"{sensor.value:.4g} {sensor.limits.unit}".strip()
        if sensor.worst is None or sensor.severity is None or (breach and breach > sensor.worst):
            sensor.worst, sensor.worst_reading = breach, f"{reading} at {iso(sensor.time_s)}"
        sensor.judge(breach)
        if sensor.severity is None:
            self._messages.clear(sensor.kind)
        elif breach and breach.severity is sensor.severity:  # or an earlier, worse one is shown
            worst = "" if breach == sensor.worst else f" (at worst {sensor.worst_reading})"
            kind = replace(sensor.kind, severity=breach.severity)
            self._messages.post(kind, f"{name} reads {reading}, {breach.words}{worst}")


def _name_some(names: list[str]) -> str:
    more = len(names) - MAX_NAMES_IN_MESSAGE
    return ", ".join(names[:MAX_NAMES_IN_MESSAGE]) + (f" and {more} more" if more > 0 else "")


def _breach(value: float, limits: SensorLimits) -> _Breach | None:
    if not math.isfinite(value):
        return _Breach(Severity.ERROR, 0, "which is not a number")
    for severity, low, high in (
        (Severity.ERROR, limits.error_below, limits.error_above),
        (Severity.WARNING, limits.warn_below, limits.warn_above),
    ):
        if low is not None and value < low:
            return _Breach(severity, low - value, f"under its limit of {low:g}")
        if high is not None and value > high:
            return _Breach(severity, value - high, f"over its limit of {high:g}")
    return None
