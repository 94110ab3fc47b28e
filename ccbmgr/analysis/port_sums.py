"""The running sums from which one port's level, noise and cal steps are worked out."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ccbmgr.analysis.robust_statistics import (
    Scatter,
    Values,
    is_typical,
    noise_in,
    source_in_level,
)
from ccbmgr.instrument.setup import Diode, Setup

CAL_STATES = ("cal off", "XL on", "YR on", "both on")
CAL_OFF, XL_ON, YR_ON, BOTH_ON = range(len(CAL_STATES))
LEVEL, SIGNAL = range(2)  # the two quantities that `power_and_signal` returns

SAMPLED_ROWS = 4096  # about this many rows are kept, to find what a source adds to the level
GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
# The cal cycles are dealt out in turn to this many groups. A slow drift affects every group
# alike, so the scatter between the groups measures the random error of the mean step.
CYCLE_GROUPS = 32


@dataclass(frozen=True)
class PortStatistics:
    """Levels, steps and noise are in counts per sample, and NaN if no row could give them."""

    level: float
    level_off_source: float
    sig_ref: float
    noise: float
    cal_xl: float  # the step in the level with only the XL diode on
    cal_xl_sig_ref: float  # the step in SIG − REF with only the XL diode on
    cal_yr: float
    cal_yr_sig_ref: float
    cal_both: float
    cal_both_sig_ref: float
    overflows: int
    slave_failed: int
    rows_used: int
    rows_troubled: int  # usable rows that were left out because they are not clean
    left_out: float  # the share of the file's rows that were not used, from 0 to 1


@dataclass(frozen=True, eq=False)
class DiodeStep:
    """How one diode, on alone, moves SIG − REF (or the power, in a scan with one phase)."""

    mean: float  # signed, and NaN if it could not be measured
    group_means: Values  # the same for each of the CYCLE_GROUPS
    source_error: float  # roughly how far a source that moved during one step could shift the mean


@dataclass(frozen=True, eq=False)
class SourceLevel:
    """What a source adds to a port's level, in counts per sample, at a sample of its rows."""

    numbers: Values  # of the integrations
    added: Values

    @property
    def mean(self) -> float:
        return float(self.added.mean()) if len(self.added) else 0.0

    def mean_at(self, numbers: Values) -> float | None:
        """The mean over just these rows, or None unless the sample has them all."""
        if not (len(numbers) and np.isin(numbers, self.numbers).all()):
            return None
        return float(self.added[np.isin(self.numbers, numbers)].mean())


class PortSums:
    """Sums of one port's clean rows, kept separately for each cal state."""

    def __init__(self, setup: Setup, rows_in_file: int) -> None:
        states = len(CAL_STATES)
        self._setup, self._rows_in_file = setup, rows_in_file
        self.overflows = self.slave_failed = self.rows_troubled = 0
        self._rows = np.zeros(states)
        self._sums = np.zeros((states, 2))
        self._scatter = np.zeros((states, len(Scatter._fields)))
        # Of the steps that are not outliers, by state, quantity and group of cal cycles.
        self._step_counts, self._step_sums = np.zeros((2, states, 2, CYCLE_GROUPS))
        # The count, sum and sum of squares of all steps in the signal, outliers included.
        self._step_moments = np.zeros((states, 3))
        self._sample_every = 1 + rows_in_file // SAMPLED_ROWS
        self._sampled_rows = [np.empty((3, 0))]  # their numbers, levels and signals

    def add(self, numbers: Values, states: NDArray[np.intp], values: Values) -> None:
        """Add some rows. `numbers` are their integration numbers, and `values` is (2, rows)."""
        rows_by_state = (np.flatnonzero(states == state) for state in range(len(CAL_STATES)))
        by_state = [(numbers[rows], values.take(rows, axis=1)) for rows in rows_by_state]
        off_numbers, off_values = by_state[CAL_OFF]
        # Every port picks the same rows, and in a pattern that no cal cycle can fall in step with.
        sample = off_numbers * GOLDEN_RATIO % 1 < 1 / self._sample_every
        self._sampled_rows.append(np.vstack([off_numbers[sample], off_values[:, sample]]))

        for state, (its_numbers, its_values) in enumerate(by_state):
            self._rows[state] += len(its_numbers)
            self._sums[state] += its_values.sum(axis=1)
            if state in self._baseline_states:
                self._scatter[state] += noise_in(its_numbers, its_values[SIGNAL])
            if state != CAL_OFF and len(off_numbers):
                # Measure each step from the rows on either side, so that a nod spoils only one.
                baseline = [np.interp(its_numbers, off_numbers, each) for each in off_values]
                self._add_steps(state, its_numbers, its_values - baseline)

    def _add_steps(self, state: int, numbers: Values, steps: Values) -> None:
        signal = steps[SIGNAL]
        self._step_moments[state] += len(signal), signal.sum(), signal @ signal
        groups = numbers.astype(np.int64) // self._setup.cal_cycle_integs % CYCLE_GROUPS
        for quantity in (LEVEL, SIGNAL):
            kept = is_typical(steps[quantity])
            self._step_counts[state, quantity] += np.bincount(groups, kept, CYCLE_GROUPS)
            kept_steps = kept * steps[quantity]
            self._step_sums[state, quantity] += np.bincount(groups, kept_steps, CYCLE_GROUPS)

    @property
    def _baseline_states(self) -> list[int]:
        """The level and noise come from rows with no diode on, or from all if there are none."""
        return [CAL_OFF] if self._rows[CAL_OFF] else list(range(len(CAL_STATES)))

    @property
    def base_state(self) -> int:
        """The state with no diode on or, if the port has no such row, its most common state."""
        return CAL_OFF if self._rows[CAL_OFF] else int(self._rows.argmax())

    @property
    def noise(self) -> Scatter:
        return Scatter(*self._scatter[self._baseline_states].sum(axis=0).tolist())

    @cached_property
    def source(self) -> SourceLevel:
        """Use this after the last row is added. With one phase, no source can be told apart."""
        numbers, level, signal = np.hstack(self._sampled_rows)
        switched = len(self._setup.phases) > 1
        return SourceLevel(numbers, source_in_level(level, signal) if switched else 0 * level)

    def _mean_steps(self) -> Values:
        """The mean step for each state and quantity, or NaN."""
        counts, sums = self._step_counts.sum(axis=2), self._step_sums.sum(axis=2)
        with np.errstate(invalid="ignore"):
            means = self._sums / self._rows[:, None]
            # A step can be so long that no chunk holds both it and a row with the diodes off.
            return np.asarray(np.where(counts, sums / counts, means - means[CAL_OFF]))

    def diode_steps(self) -> dict[Diode, DiodeStep]:
        return {"XL": self._diode_step(XL_ON), "YR": self._diode_step(YR_ON)}

    def _diode_step(self, state: int) -> DiodeStep:
        count, total, squares = self._step_moments[state]
        variance = squares / count - (total / count) ** 2 if count else 0
        cycles = max(1, self._rows_in_file / self._setup.cal_cycle_integs)
        with np.errstate(invalid="ignore"):
            group_means = self._step_sums[state, SIGNAL] / self._step_counts[state, SIGNAL]
        return DiodeStep(
            mean=float(self._mean_steps()[state, SIGNAL]),
            group_means=group_means,
            source_error=math.sqrt(max(0, variance)) / cycles,
        )

    def statistics(self) -> PortStatistics:
        states, steps = self._baseline_states, self._mean_steps()
        with np.errstate(invalid="ignore"):
            level, sig_ref = (self._sums[states].sum(axis=0) / self._rows[states].sum()).tolist()
        if len(self._setup.phases) == 1:
            sig_ref = math.nan
            steps[:, SIGNAL] = math.nan
        rows_used = int(self._rows.sum())
        return PortStatistics(
            level=level,
            level_off_source=level - self.source.mean,
            sig_ref=sig_ref,
            noise=self.noise.rms,
            cal_xl=float(steps[XL_ON, LEVEL]),
            cal_xl_sig_ref=float(steps[XL_ON, SIGNAL]),
            cal_yr=float(steps[YR_ON, LEVEL]),
            cal_yr_sig_ref=float(steps[YR_ON, SIGNAL]),
            cal_both=float(steps[BOTH_ON, LEVEL]),
            cal_both_sig_ref=float(steps[BOTH_ON, SIGNAL]),
            overflows=self.overflows,
            slave_failed=self.slave_failed,
            rows_used=rows_used,
            rows_troubled=self.rows_troubled,
            left_out=(self._rows_in_file - rows_used) / max(1, self._rows_in_file),
        )
