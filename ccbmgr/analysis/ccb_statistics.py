"""What each port of a CCB file saw, worked out a piece at a time in constant memory."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ccbmgr.analysis.robust_statistics import (
    Scatter,
    Values,
    noise_in,
    source_in_level,
    without_outliers,
)
from ccbmgr.archive.ccb_format import cal_a_from
from ccbmgr.archive.ccb_reader import CcbReader, ScanData
from ccbmgr.instrument.integrations import sig_minus_ref

CAL_STATES = ("cal off", "XL on", "YR on", "both on")
GAPS_LISTED = 1000
SAMPLED_ROWS = 4096  # of each port, to tell what a source adds to the level


def cal_state(rows: ScanData) -> NDArray[np.intp]:
    """The place in CAL_STATES of each row."""
    a_is_xl = cal_a_from(rows.header) == "XL"
    xl, yr = (rows.cal_a, rows.cal_b) if a_is_xl else (rows.cal_b, rows.cal_a)
    return xl + 2 * yr.astype(np.intp)


def power_and_signal(rows: ScanData, samples: int) -> NDArray[np.float64]:
    """(2, rows, NPORTS) in counts a sample. With one phase, the power stands for SIG − REF."""
    levels = rows.data.data / samples
    power = np.einsum("rpc->rc", levels) / len(rows.phases)  # `mean` is slow on so short an axis
    return np.stack([power, sig_minus_ref(levels, rows.phases) if len(rows.phases) > 1 else power])


@dataclass(frozen=True)
class PortStatistics:
    """In counts a sample, and NaN where there are no rows to tell. `cal_xl` is a step in level."""

    level: float
    level_off_source: float
    sig_ref: float
    noise: float
    cal_xl: float
    cal_xl_sig_ref: float
    cal_yr: float
    cal_yr_sig_ref: float
    cal_both: float
    cal_both_sig_ref: float
    overflows: int
    slave_failed: int
    rows_used: int


class CcbStatistics:
    """Rows that are unusable, overflowed or from a failed slave are left out, port by port."""

    def __init__(self, reader: CcbReader) -> None:
        self._next_number = 0
        self.gaps: list[dict[str, int]] = []  # the first GAPS_LISTED
        self.gap_count = self.unusable = 0
        ports = [_Port(1 + reader.table.nrows // SAMPLED_ROWS) for _ in reader.ports]
        for rows in reader.chunks():
            values, state = power_and_signal(rows, reader.setup.samples), cal_state(rows)
            numbers, good = reader.numbers(rows.dmjd), rows.good
            overflows, failed = (
                np.bincount(np.flatnonzero(bad) % len(ports), minlength=len(ports))
                for bad in (rows.overflow, rows.slave_failed)
            )
            by_port = np.ascontiguousarray(values.transpose(2, 0, 1))
            for column, port in enumerate(ports):
                at = np.flatnonzero(good[:, column])
                port.add(numbers[at].astype(np.float64), state[at], by_port[column].take(at, 1))
                port.overflows += int(overflows[column])
                port.slave_failed += int(failed[column])
            self.unusable += int((~rows.usable).sum())
            self._find_gaps(numbers)
        spanned = reader.table.nrows + int(reader.table.header.get("NMISSING", 0))
        self._find_gaps(np.array([spanned]))
        self.ports = [port.result(len(reader.phases) > 1) for port in ports]
        # For each port: whether its noise takes in a signal that could not be told from it.
        self.noise_doubts = [port.noise.is_curved() for port in ports]
        cycles = max(1, reader.table.nrows / reader.setup.cal_cycle_integs)
        # For each port and diode: how far a source may have moved the step in SIG − REF.
        self.step_doubts = [
            {"XL": port.step_rms(1) / cycles, "YR": port.step_rms(2) / cycles} for port in ports
        ]
        # For each port: no diode on, or if it never saw that, its commonest state.
        self.base_states = [0 if port.counts[0] else int(port.counts.argmax()) for port in ports]

    def _find_gaps(self, numbers: NDArray[np.int64]) -> None:
        reached = np.maximum.accumulate(np.append(self._next_number - 1, numbers))
        lost = np.diff(reached) - 1
        after = np.flatnonzero(lost > 0)
        self.gap_count += len(after)
        for row in after[: GAPS_LISTED - len(self.gaps)]:
            self.gaps.append({"first": int(numbers[row] - lost[row]), "missing": int(lost[row])})
        self._next_number = int(reached[-1]) + 1


class _Port:
    """Sums for each cal state. Where an axis has two places, they are the level and SIG − REF."""

    def __init__(self, stride: int) -> None:
        states = len(CAL_STATES)
        self.overflows = self.slave_failed = 0
        self.counts, self._sums = np.zeros(states), np.zeros((states, 2))
        self._step_counts, self._step_sums = np.zeros((2, states, 2))
        self._noise = np.zeros((states, len(Scatter._fields)))
        self._step_moments = np.zeros((states, 3))  # count, sum and squares, with the outliers
        self._stride = stride
        self._sample = [np.empty((2, 0))]

    def add(self, numbers: Values, states: NDArray[np.intp], values: Values) -> None:
        places = (np.flatnonzero(states == state) for state in range(len(CAL_STATES)))
        parts = [(numbers[at], values.take(at, 1)) for at in places]
        off_times, off = parts[0]
        self._sample.append(off[:, :: self._stride].copy())
        for state, (times, taken) in enumerate(parts):
            self.counts[state] += len(times)
            self._sums[state] += taken.sum(axis=1)
            if not (state and self.counts[0]):  # or `result` has no use for it
                self._noise[state] += noise_in(times, taken[1])
            # Each step against the rows just before and after it, so that a nod spoils only one.
            for place in range(2) if state and len(off_times) else ():
                steps = taken[place] - np.interp(times, off_times, off[place])
                if place:
                    self._step_moments[state] += len(steps), steps.sum(), steps @ steps
                steps = without_outliers(steps)
                self._step_counts[state, place] += len(steps)
                self._step_sums[state, place] += steps.sum()

    def step_rms(self, state: int) -> float:
        """The rms of a state's steps in SIG − REF about their mean."""
        _, mean, square = self._step_moments[state] / max(1, self._step_moments[state, 0])
        return math.sqrt(max(0, square - mean**2))

    @property
    def noise(self) -> Scatter:
        return Scatter(*self._noise[self._base].sum(axis=0).tolist())

    @property
    def _base(self) -> slice:
        return slice(1) if self.counts[0] else slice(None)

    def result(self, switched: bool) -> PortStatistics:
        base = self._base
        with np.errstate(invalid="ignore"):
            level, sig_ref = self._sums[base].sum(axis=0) / self.counts[base].sum()
            means = self._sums / self.counts[:, None]
            # A step can be so long that it is never read together with a row beside it.
            steps = np.where(
                self._step_counts, self._step_sums / self._step_counts, means - means[0]
            )
        if switched:
            off_source = level - source_in_level(*np.hstack(self._sample))
        else:
            off_source, sig_ref, steps[:, 1] = level, np.nan, np.nan
        figures = {
            "level": level,
            "level_off_source": off_source,
            "sig_ref": sig_ref,
            "noise": self.noise.rms,
        }
        for name, step in zip(("cal_xl", "cal_yr", "cal_both"), steps[1:], strict=True):
            figures[name], figures[f"{name}_sig_ref"] = step
        return PortStatistics(
            **{name: float(value) for name, value in figures.items()},
            overflows=self.overflows,
            slave_failed=self.slave_failed,
            rows_used=int(self.counts.sum()),
        )
