"""Reducing a tenth of a second of integrations to what the quick look and the checks need."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.integrations import OVERFLOW, Batch, cells, joined, sig_minus_ref, word_index
from ccbmgr.instrument.setup import A, B, CalStep, Diode, Setup
from ccbmgr.instrument.times import NS_PER_S, iso


@dataclass(frozen=True)
class View:
    """How to read the integrations that are arriving."""

    setup: Setup
    ports: tuple[Port, ...]
    cal_a: Diode

    @property
    def cal_steps(self) -> tuple[CalStep, ...]:
        return self.setup.cal_steps(self.cal_a)

    def cal_owed(self) -> NDArray[np.bool_]:
        """(2, NPORTS): whether a port can be held to a step from cal A, and from cal B.

        If it is not known which diode shines into a port, a step is owed only when both fire.
        """
        fires = {diode: any(step.diodes & diode for step in self.cal_steps) for diode in (A, B)}

        def owed(port: Port, diode: int) -> bool:
            if port.signal is None:
                return all(fires.values())
            return fires[diode] and (port.signal.diode == self.cal_a) == (diode == A)

        return np.array([[owed(port, diode) for port in self.ports] for diode in (A, B)])


@dataclass(frozen=True, eq=False)
class Window:
    """Levels are in counts a sample, and NaN where no integration could give one."""

    view: View
    time_s: float
    levels: NDArray[np.float64]  # (NPHASES, NPORTS)
    overflowed: NDArray[np.bool_]  # (NPHASES, NPORTS)
    slave_failed: NDArray[np.bool_]  # (NPORTS,)
    cal_owed: NDArray[np.bool_]  # (2, NPORTS)
    cal_steps: NDArray[np.float64]  # (2, NPORTS): from cal A and cal B, where one is owed

    def quicklook(self) -> dict[str, Any]:
        def listed(values: NDArray[np.float64]) -> list[float | None]:
            return [None if value != value else value for value in values.round(3).tolist()]

        return {
            "data_time": iso(self.time_s, "milliseconds"),
            "ports": [port.number for port in self.view.ports],
            "power": listed(self.levels.mean(axis=0)),
            "sig_ref": listed(sig_minus_ref(self.levels, self.view.setup.phases)),
        }


class Reducer:
    def __init__(self, view: View) -> None:
        self.view = view
        self._index = word_index([port.number for port in view.ports], view.setup.phases)
        self._slaves = [port.slave for port in view.ports]
        self._carried: Batch | None = None  # the last usable integration, to see a step across
        self._owed = view.cal_owed()

    def reduce(self, batch: Batch) -> Window:
        data = cells(batch, self._index)
        slave_ok = batch["slave_ok"][:, self._slaves]
        overflow = (data == OVERFLOW) & slave_ok[:, None, :]
        good = slave_ok & ~overflow.any(axis=1)
        levels = self._mean(data, good & batch["usable"][:, None])
        if not batch["usable"].any():
            levels = self._mean(data, good)
        return Window(
            view=self.view,
            time_s=int(batch["time_ns"][-1]) / NS_PER_S,
            levels=levels,
            overflowed=overflow.any(axis=0),
            slave_failed=np.asarray(~slave_ok.all(axis=0)),
            cal_owed=self._owed,
            cal_steps=self._cal_steps(batch[batch["usable"]]),
        )

    def _mean(self, data: NDArray[Any], good: NDArray[np.bool_]) -> NDArray[np.float64]:
        total = data.sum(axis=0, where=good[:, None, :], dtype=np.float64)
        with np.errstate(invalid="ignore"):
            return np.asarray(total / (good.sum(axis=0) * self.view.setup.samples))

    def _cal_steps(self, usable: Batch) -> NDArray[np.float64]:
        """Measured between neighbours across each change, where drift and nodding cancel."""
        steps = np.full((2, len(self._slaves)), np.nan)
        if self._carried is not None:
            usable = joined([self._carried, usable])
        self._carried = usable[-1:].copy()
        for row, diode in enumerate(("cal_a", "cal_b")):
            change = np.diff(usable[diode].astype(np.int8))
            if len(edges := np.flatnonzero(change)):
                pairs = usable[np.concatenate([edges, edges + 1])]
                data = cells(pairs, self._index)
                good = pairs["slave_ok"][:, self._slaves] & (data != OVERFLOW).all(axis=1)
                before, after = np.split(data.astype(np.float64), 2)
                on_less_off = (after - before) * change[edges, None, None]
                mean = self._mean(on_less_off, np.logical_and(*np.split(good, 2)))
                steps[row] = np.where(self._owed[row], np.abs(mean).max(axis=0), np.nan)
        return steps
