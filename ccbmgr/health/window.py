"""Reducing a tenth of a second of integrations to what the quick look and the checks need."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.integrations import OVERFLOW, Batch, joined, sig_minus_ref, word_index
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
    """Levels are in counts a sample, and NaN for a port that overflowed or whose slave failed."""

    view: View
    time_s: float
    of_sky: bool  # the levels are of integrations with no diode on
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
        self._samples = view.setup.samples
        self._owed = view.cal_owed()
        self._carried: list[Batch] = []  # the last usable integration, to see a step across

    def reduce(self, batches: Sequence[Batch]) -> Window:
        batch = joined([*self._carried, *batches])
        fresh = batch[len(self._carried) :]
        usable = np.flatnonzero(batch["usable"])

        # The level and the step of each diode are all weighted sums over the rows.
        weights = np.zeros((3, len(batch)))
        # A short cal step would beat against the window, so the level leaves it out if it can.
        sky = fresh["usable"] & ~(fresh["cal_a"] | fresh["cal_b"])
        weights[0, -len(fresh) :] = next((r for r in (sky, fresh["usable"]) if r.any()), 1)
        counts = [weights[0].sum()]
        for row, diode in enumerate(("cal_a", "cal_b"), start=1):
            # Between neighbours across each change, where drift and nodding cancel.
            on = batch[diode][usable].astype(np.int8)
            change = on[1:] - on[:-1]
            weights[row, usable[1:]] += change
            weights[row, usable[:-1]] -= change
            counts.append(np.count_nonzero(change))
        scale = [1 / (count * self._samples) if count else np.nan for count in counts]
        sums = weights @ batch["words"].astype(np.float64)
        means = (sums * np.array(scale)[:, None])[:, self._index]
        self._carried = [batch[usable[-1:]]] if len(usable) else []

        slave_failed = ~np.asarray(fresh["slave_ok"].all(axis=0))[self._slaves]
        overflowed = (fresh["words"].max(axis=0)[self._index] == OVERFLOW) & ~slave_failed
        means[:, :, slave_failed | overflowed.any(axis=0)] = np.nan
        return Window(
            view=self.view,
            time_s=int(batch["time_ns"][-1]) / NS_PER_S,
            of_sky=bool(sky.any()),
            levels=means[0],
            overflowed=overflowed,
            slave_failed=slave_failed,
            cal_owed=self._owed,
            cal_steps=np.where(self._owed, np.abs(means[1:]).max(axis=1), np.nan),
        )
