"""Reducing a tenth of a second of integrations to what the quick look and the checks need."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccbmgr.base.times import NS_PER_S, iso
from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.integrations import OVERFLOW, Batch, joined, sig_minus_ref, word_index
from ccbmgr.instrument.setup import A, B, CalStep, Diode, Phase, Setup


@dataclass(frozen=True)
class View:
    """How to read the integrations that are arriving."""

    setup: Setup
    ports: tuple[Port, ...]
    cal_a: Diode

    @property
    def cal_steps(self) -> tuple[CalStep, ...]:
        return self.setup.cal_steps(self.cal_a)

    def diodes_owed(self, port: Port) -> tuple[int, ...]:
        """The diodes, of cal A and cal B, of which one at least must deflect this port.

        If it is not known which diode shines into a port, a step is owed only when both fire.
        """
        firing = [diode for diode in (A, B) if any(step.diodes & diode for step in self.cal_steps)]
        if port.signal is None:
            return (A, B) if len(firing) == 2 else ()
        own = A if port.signal.diode == self.cal_a else B
        return (own,) if own in firing else ()


class Reading(NamedTuple):
    """One port in one window, in counts a sample. An overflow or a failed slave leaves no level."""

    port: Port
    power: float | None = None
    sig_ref: float | None = None
    cal_steps: tuple[float | None, ...] = ()  # for each diode owed; None if it did not switch
    overflowed: tuple[Phase, ...] = ()
    slave_failed: bool = False


@dataclass(frozen=True)
class Window:
    view: View
    time_s: float
    of_sky: bool  # the levels are of integrations with no diode on
    readings: list[Reading]

    def quicklook(self) -> dict[str, Any]:
        return {
            "data_time": iso(self.time_s, "milliseconds"),
            "ports": [reading.port.number for reading in self.readings],
            "power": [_rounded(reading.power) for reading in self.readings],
            "sig_ref": [_rounded(reading.sig_ref) for reading in self.readings],
        }


def _rounded(level: float | None) -> float | None:
    return None if level is None else round(level * 1000) / 1000  # far quicker than round(x, 3)


class Reducer:
    """numpy sums the rows. The ports are left to plain Python, which costs less for so few."""

    def __init__(self, view: View) -> None:
        self.view = view
        self._phases = phases = view.setup.phases
        self._index = word_index([port.number for port in view.ports], phases)
        self._samples = view.setup.samples
        self._owed = [view.diodes_owed(port) for port in view.ports]
        # What each phase adds to the power, and to SIG - REF.
        each = np.eye(len(phases))
        self._shares = np.array([each.mean(axis=0), sig_minus_ref(each, phases)])
        self._carried: list[Batch] = []  # the last usable integration, to see a step across

    def reduce(self, batches: Sequence[Batch]) -> Window:
        batch = joined([*self._carried, *batches])
        fresh = batch[len(self._carried) :]
        usable = batch["usable"].nonzero()[0]
        self._carried = [batch[usable[-1] : usable[-1] + 1]] if len(usable) else []

        # The level and the step of each diode are all weighted sums over the rows.
        weights = np.zeros((3, len(batch)))
        # A short cal step would beat against the window, so the level leaves it out if it can.
        sky = fresh["usable"] & ~(fresh["cal_a"] | fresh["cal_b"])
        choices = (sky, fresh["usable"], np.ones(len(fresh)))
        level_rows = next(rows for rows in choices if np.count_nonzero(rows))
        weights[0, -len(fresh) :] = level_rows
        counts = [int(np.count_nonzero(level_rows))]
        for diode, flag in ((A, "cal_a"), (B, "cal_b")):
            # Between neighbours across each change, where drift and nodding cancel.
            on = batch[flag][usable].astype(np.float64)
            change = on[1:] - on[:-1]
            weights[diode][usable[1:]] += change
            weights[diode][usable[:-1]] -= change
            counts.append(int(np.count_nonzero(change)))
        sums = weights @ batch["words"].astype(np.float64)
        readings = self._read_ports(fresh, sums.take(self._index, axis=1), counts)
        return Window(self.view, int(batch["time_ns"][-1]) / NS_PER_S, level_rows is sky, readings)

    def _read_ports(
        self, fresh: Batch, sums: NDArray[np.float64], counts: list[int]
    ) -> list[Reading]:
        """`sums` is (3, NPHASES, NPORTS), of `counts` levels, cal A steps and cal B steps."""
        samples = [count * self._samples for count in counts]
        power, sig_ref = (self._shares @ sums[0] / samples[0]).tolist()
        steps = np.abs(sums).max(axis=1).tolist()
        slave_ok = fresh["slave_ok"].min(axis=0).tolist()
        peaks = fresh["words"].max(axis=0)[self._index].T.tolist()
        readings = []
        for at, port in enumerate(self.view.ports):
            if not slave_ok[port.slave]:
                readings.append(Reading(port, slave_failed=True))
            elif OVERFLOW in peaks[at]:
                hit = itertools.compress(self._phases, (peak == OVERFLOW for peak in peaks[at]))
                readings.append(Reading(port, overflowed=tuple(hit)))
            else:
                cal = [steps[d][at] / samples[d] if samples[d] else None for d in self._owed[at]]
                switched = sig_ref[at] if len(self._phases) > 1 else None
                readings.append(Reading(port, power[at], switched, tuple(cal)))
        return readings
