"""The live checks on the data, for the faults that the CCB's users once found only afterwards."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ccbmgr.health.latch import Latch
from ccbmgr.health.limits import QualityLimits
from ccbmgr.health.messages import Messages
from ccbmgr.health.window import View, Window
from ccbmgr.instrument.level import Level
from ccbmgr.instrument.text import name_ports

CLEAR_AFTER_S = 1.0


@dataclass(frozen=True)
class Check:
    id: str
    level: Level
    raise_after_s: float  # not 0 where noise or a passing source could cross the limit
    text: str  # takes the ports, and what was seen on them


SLAVE = Check(
    "data.slave",
    Level.FAULT,
    0,
    "Slave not OK on {ports} ({seen}), so their data are bad. "
    "Reset the CCB, or leave them out with `ccbmgr set ports=...`.",
)
OVERFLOW = Check(
    "data.overflow",
    Level.FAULT,
    0,
    "Overflow on {ports} ({seen}). Take out any hot load, lower the input power, or shorten tint.",
)
NO_SIGNAL = Check(
    "data.no_signal",
    Level.ERROR,
    0.4,
    "No signal on {ports} ({seen}). Check the receiver's power and the detector cables, "
    "or leave them out with `ccbmgr set ports=...`.",
)
LEVEL = Check(
    "data.level",
    Level.ERROR,
    0.4,
    "Level out of range on {ports} ({seen}). Check the cables and the receiver: "
    "an inverted input reads about 14,000 counts a sample.",
)
NO_CAL = Check(
    "data.no_cal",
    Level.ERROR,
    0.4,
    "Cal commanded, but no deflection seen on {ports} ({seen}). "
    "Check that the receiver's cal diodes are under the CCB's control.",
)
CHECKS = (SLAVE, OVERFLOW, NO_SIGNAL, LEVEL, NO_CAL)


class Quality:
    """A port gets the message for its root cause: a dead one is not also out of range."""

    def __init__(self, limits: QualityLimits, messages: Messages) -> None:
        self._limits = limits
        self._messages = messages
        self._view: View | None = None
        self._cal_steps = np.empty((2, 0))
        self._latches: dict[tuple[str, int], Latch] = {}
        self._seen: dict[tuple[str, int], str] = {}

    def reset(self) -> None:
        """Forget the data: none are coming, or they are not from the sky."""
        self._view = None
        self._latches.clear()
        for check in CHECKS:
            self._messages.clear(check.id)

    def check(self, window: Window, now: float) -> None:
        view, limits = window.view, self._limits
        if view.setup.selftest:
            self.reset()
            return
        level = window.levels.mean(axis=0)
        dead = level < limits.no_signal_below
        astray = ~dead & ((level < limits.level_low) | (level > limits.level_high))
        overflow = np.asarray(window.overflowed.any(axis=0))
        step = self._latest_cal_step(window, blind=dead | overflow | window.slave_failed)

        def phases(column: int) -> str:
            hit = window.overflowed[:, column]
            names = [str(phase) for phase, over in zip(view.setup.phases, hit, strict=True) if over]
            return "all phases" if hit.all() else " and ".join(names)

        def counts(column: int) -> str:
            return f"{level[column]:.0f} counts a sample"

        too_small = f"under {limits.cal_deflection_min:g} counts a sample"
        self._judge(SLAVE, view, now, window.slave_failed, lambda c: f"slave {view.ports[c].slave}")
        self._judge(OVERFLOW, view, now, overflow, phases)
        self._judge(
            NO_SIGNAL, view, now, dead, lambda _: f"under {limits.no_signal_below:g} counts"
        )
        self._judge(LEVEL, view, now, astray, counts)
        self._judge(NO_CAL, view, now, step < limits.cal_deflection_min, lambda _: too_small)

    def _latest_cal_step(self, window: Window, blind: NDArray[np.bool_]) -> NDArray[np.float64]:
        """A step shows only when a diode changes, so each stands until the next is measured."""
        old, new = self._view, window.view
        if old is None or (old.ports, old.cal_steps) != (new.ports, new.cal_steps):
            self._cal_steps = np.full_like(window.cal_steps, np.nan)
        self._view = new
        self._cal_steps = np.where(np.isnan(window.cal_steps), self._cal_steps, window.cal_steps)
        self._cal_steps[:, blind] = np.nan
        # A port that may see either diode is judged once both have been measured.
        unmeasured = (window.cal_owed & np.isnan(self._cal_steps)).any(axis=0)
        return np.where(unmeasured, np.nan, np.fmax(*self._cal_steps))

    def _judge(
        self,
        check: Check,
        view: View,
        now: float,
        bad: NDArray[np.bool_],
        describe: Callable[[int], str],
    ) -> None:
        seen: dict[int, str] = {}
        for column, (port, is_bad) in enumerate(zip(view.ports, bad.tolist(), strict=True)):
            key = (check.id, port.number)
            if is_bad:
                self._latches.setdefault(key, Latch(check.raise_after_s, CLEAR_AFTER_S))
                self._seen[key] = describe(column)
            if key in self._latches and self._latches[key].update(is_bad, now):
                seen[port.number] = self._seen[key]
        if not seen:
            self._messages.clear(check.id)
            return
        alike = set(seen.values())
        detail = "; ".join(alike if len(alike) == 1 else (f"{p}: {s}" for p, s in seen.items()))
        text = check.text.format(ports=name_ports(seen), seen=detail)
        self._messages.post(check.id, check.level, text, seen)
