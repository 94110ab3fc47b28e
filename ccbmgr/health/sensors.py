"""Monitor points: each has a value, a time and a status. A stale one is an Error."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ccbmgr.base.severity import Severity
from ccbmgr.base.text import printable
from ccbmgr.base.times import iso
from ccbmgr.health.catalogue import MONITOR_STALE, SENSOR
from ccbmgr.health.hysteresis import Hysteresis
from ccbmgr.health.message_kind import Kind
from ccbmgr.health.messages import Messages
from ccbmgr.health.sensor_limits import SensorLimits

MAX_POINTS = 256
CLEAR_AFTER_S = 2.5
_NO_LIMITS = SensorLimits()


def _latches() -> dict[Severity, Hysteresis]:
    return {
        severity: Hysteresis(0, CLEAR_AFTER_S) for severity in (Severity.WARNING, Severity.ERROR)
    }


@dataclass
class _Sensor:
    kind: Kind
    limits: SensorLimits
    value: float = math.nan
    time_s: float = 0.0  # by the server's clock
    arrived_at: float = 0.0
    severity: Severity | None = None
    stale: bool = False
    latches: dict[Severity, Hysteresis] = field(default_factory=_latches)


class Sensors:
    """A `required` point is stale even if it has never come, which shows up a misspelt name."""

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

    def expect(self, linked: bool, now: float) -> None:
        """Say whether readings can come. With no link, its own message says why they are stale."""
        self._linked_at = now if linked else None
        if linked:  # this server may not have the points that the last one had
            for name in list(self._sensors):
                self._forget(name)

    def faults(self) -> list[Kind]:
        """What is wrong by the latest readings, without the time that a message takes to clear."""
        return [
            sensor.kind
            for sensor in self._sensors.values()
            if sensor.severity is Severity.ERROR
            and _breach(sensor.value, sensor.limits)[0] is Severity.ERROR
        ] + [MONITOR_STALE] * (MONITOR_STALE in self._messages)

    def update(self, time_s: float, values: Mapping[str, float], now: float) -> None:
        for raw_name, value in values.items():
            name = printable(raw_name)
            if name not in self._sensors:
                self._make_room()
                limits = self._limits.get(name, _NO_LIMITS)
                kind = replace(SENSOR, id=f"sensor.{name}", advice=limits.advice)
                self._sensors[name] = _Sensor(kind, limits)
            sensor = self._sensors[name]
            sensor.value, sensor.time_s, sensor.arrived_at, sensor.stale = value, time_s, now, False
            self._judge(name, sensor, now)
        if MONITOR_STALE in self._messages:
            self.tick(now)

    def tick(self, now: float) -> None:
        for sensor in self._sensors.values():
            sensor.stale = now - sensor.arrived_at > self._stale_after_s
            if sensor.stale:  # its last reading says nothing of the present
                sensor.severity, sensor.latches = None, _latches()
                self._messages.clear(sensor.kind)
        stale = [name for name, sensor in self._sensors.items() if sensor.stale]
        stale += [name for name in self._required if name not in self._sensors]
        due = self._linked_at is not None and now - self._linked_at > self._stale_after_s
        if due and (stale or not self._sensors):
            which = f"of {', '.join(stale[:12])}" if stale else "at all"
            text = f"The CCB server has sent no reading {which} for {self._stale_after_s:g} s"
            self._messages.post(MONITOR_STALE, text)
        else:
            self._messages.clear(MONITOR_STALE)

    def as_json(self) -> dict[str, dict[str, Any]]:
        return {
            name: {
                "value": float(f"{sensor.value:.7g}") if math.isfinite(sensor.value) else None,
                "unit": sensor.limits.unit,
                "time": iso(sensor.time_s, "milliseconds"),
                "status": severity.label if severity is not None else "clear",
                "stale": sensor.stale,
            }
            for name, sensor in self._sensors.items()
            for severity in [Severity.ERROR if sensor.stale else sensor.severity]
        }

    def _make_room(self) -> None:
        if len(self._sensors) >= MAX_POINTS:
            oldest = min(self._sensors, key=lambda name: self._sensors[name].arrived_at)
            self._forget(oldest)

    def _forget(self, name: str) -> None:
        self._messages.clear(self._sensors.pop(name).kind)

    def _judge(self, name: str, sensor: _Sensor, now: float) -> None:
        severity, breach = _breach(sensor.value, sensor.limits)
        latched = [
            each
            for each, latch in sensor.latches.items()
            if latch.update(severity is not None and severity >= each, now)
        ]
        sensor.severity = max(latched, default=None)
        if sensor.severity is None:
            self._messages.clear(sensor.kind)
        elif sensor.severity is severity:
            reading = f"{sensor.value:.4g} {sensor.limits.unit}".strip()
            kind = replace(sensor.kind, severity=sensor.severity)
            self._messages.post(kind, f"{name} reads {reading}, {breach}")


def _breach(value: float, limits: SensorLimits) -> tuple[Severity | None, str]:
    if not math.isfinite(value):
        return Severity.ERROR, "which is not a number"
    for severity, low, high in (
        (Severity.ERROR, limits.error_below, limits.error_above),
        (Severity.WARNING, limits.warn_below, limits.warn_above),
    ):
        if low is not None and value < low:
            return severity, f"under its limit of {low:g}"
        if high is not None and value > high:
            return severity, f"over its limit of {high:g}"
    return None, ""
