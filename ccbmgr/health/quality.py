"""The live checks on the data, for the faults that the CCB's users once found only afterwards."""

from dataclasses import dataclass

from ccbmgr.base.severity import Severity
from ccbmgr.base.text import name_ports
from ccbmgr.health.latch import Latch
from ccbmgr.health.limits import QualityLimits
from ccbmgr.health.messages import Messages
from ccbmgr.health.window import Reading, View, Window

CLEAR_AFTER_S = 1.0


@dataclass(frozen=True)
class Check:
    id: str
    severity: Severity
    raise_after_s: float  # not 0 where noise or a passing source could cross the limit
    text: str  # takes the ports, and what was seen on them


SLAVE = Check(
    "data.slave",
    Severity.FAULT,
    0,
    "Slave not OK on {ports} ({seen}), so their data are bad. "
    "Reset the CCB, or leave them out with `ccbmgr set ports=...`.",
)
OVERFLOW = Check(
    "data.overflow",
    Severity.FAULT,
    0,
    "Overflow on {ports} ({seen}). Take out any hot load, lower the input power, or shorten tint.",
)
NO_SIGNAL = Check(
    "data.no_signal",
    Severity.ERROR,
    0.4,
    "No signal on {ports} ({seen}). Check the receiver's power and the detector cables, "
    "or leave them out with `ccbmgr set ports=...`.",
)
LEVEL = Check(
    "data.level",
    Severity.ERROR,
    0.4,
    "Level out of range on {ports} ({seen}). Check the cables and the receiver: "
    "an inverted input reads about 14,000 counts a sample.",
)
NO_CAL = Check(
    "data.no_cal",
    Severity.ERROR,
    0.4,
    "Cal commanded, but no deflection seen on {ports} ({seen}). "
    "Check that the receiver's cal diodes are under the CCB's control.",
)
CHECKS = (SLAVE, OVERFLOW, NO_SIGNAL, LEVEL, NO_CAL)


class Quality:
    def __init__(self, limits: QualityLimits, messages: Messages) -> None:
        self._limits = limits
        self._messages = messages
        self._view: View | None = None
        self._cal_steps: dict[int, dict[int, float]] = {}
        self._latches: dict[str, dict[int, Latch]] = {check.id: {} for check in CHECKS}
        self._seen: dict[tuple[str, int], str] = {}

    def reset(self) -> None:
        """Forget the data: none are coming, or they are not from the sky."""
        self._view = None
        for check in CHECKS:
            self._latches[check.id].clear()
            self._messages.clear(check.id)

    def check(self, window: Window, now: float) -> None:
        old, view = self._view, window.view
        if view.setup.selftest:
            self.reset()
            return
        if old is not view:
            if old is None or (old.ports, old.cal_steps) != (view.ports, view.cal_steps):
                self._cal_steps.clear()
            self._view = view
        bad: dict[str, dict[int, str]] = {check.id: {} for check in CHECKS}
        for reading in window.readings:
            for check, seen in self._faults(reading, view):
                bad[check.id][reading.port.number] = seen
        for check in CHECKS:
            if bad[check.id] or self._latches[check.id]:
                self._report(check, view, bad[check.id], now)

    def _faults(self, reading: Reading, view: View) -> list[tuple[Check, str]]:
        """A port gets the message for its root cause: a dead one is not also out of range."""
        limits, power = self._limits, reading.power
        if power is None or power < limits.no_signal_below:
            self._cal_steps.pop(reading.port.number, None)
            if reading.slave_failed:
                return [(SLAVE, f"slave {reading.port.slave}")]
            if reading.overflowed == view.setup.phases:
                return [(OVERFLOW, "all phases")]
            if reading.overflowed:
                return [(OVERFLOW, " and ".join(map(str, reading.overflowed)))]
            return [(NO_SIGNAL, f"under {limits.no_signal_below:g} counts")]
        faults = []
        if not limits.level_low <= power <= limits.level_high:
            faults.append((LEVEL, f"{power:.0f} counts a sample"))
        if reading.cal_steps and self._misses_cal(reading):
            faults.append((NO_CAL, f"under {limits.cal_deflection_min:g} counts a sample"))
        return faults

    def _misses_cal(self, reading: Reading) -> bool:
        """A step shows only when a diode changes, so each stands until the next is measured."""
        latest = self._cal_steps.setdefault(reading.port.number, {})
        for place, step in enumerate(reading.cal_steps):
            if step is not None:
                latest[place] = step
        # A port that may see either diode is judged once both have been measured.
        measured = len(latest) == len(reading.cal_steps)
        return measured and max(latest.values()) < self._limits.cal_deflection_min

    def _report(self, check: Check, view: View, bad: dict[int, str], now: float) -> None:
        latches = self._latches[check.id]
        for port, text in bad.items():
            latches.setdefault(port, Latch(check.raise_after_s, CLEAR_AFTER_S))
            self._seen[check.id, port] = text
        seen = {
            port: self._seen[check.id, port]
            for port in (each.number for each in view.ports)
            if port in latches and latches[port].update(port in bad, now)
        }
        if not seen:
            self._messages.clear(check.id)
            return
        alike = set(seen.values())
        detail = "; ".join(alike if len(alike) == 1 else (f"{p}: {s}" for p, s in seen.items()))
        text = check.text.format(ports=name_ports(seen), seen=detail)
        self._messages.post(check.id, check.severity, text, seen)
