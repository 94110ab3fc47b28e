"""The running sums from which one port's level, noise and cal steps are worked out."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ccbmgr.analysis.robust_statistics import (
    Flags,
    Scatter,
    Values,
    is_typical,
    median,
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
# The scan is also cut into periods of time, to show a step that changes or stops. Each has enough
# cal cycles for the others to outvote one that a source has spoiled.
MOST_PERIODS, LEAST_CYCLES_IN_PERIOD = 16, 4
# Tsys means nothing if the level, once a source is subtracted, has an rms of over this share of it.
MAX_LEVEL_SCATTER = 0.1


@dataclass(frozen=True, eq=False)
class DiodeStep:
    """How one diode, on alone, moves SIG − REF (or the power, in a scan with one phase)."""

    mean: float  # signed, and NaN if it could not be measured
    group_means: Values  # the same for each of the CYCLE_GROUPS
    period_means: Values  # the same for each period of the scan that has a step
    period_cycles: Values  # about how many cal cycles each of those means has
    source_error: float  # roughly how far a source that moved during one step could shift the mean


@dataclass(frozen=True, eq=False)
class SourceLevel:
    """What a source adds to a port's level, in counts per sample, at a sample of its rows."""

    numbers: Values  # of the integrations
    added: Values
    is_steady: bool  # whether the level stays put once this is subtracted

    @property
    def mean(self) -> float:
        """NaN unless the level is steady."""
        return float(self.added.sum() / max(1, len(self.added))) if self.is_steady else math.nan

    def mean_at(self, numbers: Values) -> float | None:
        """The mean over just these rows, or None unless the sample has them all."""
        if not (len(numbers) and np.isin(numbers, self.numbers).all()):
            return None
        return float(self.added[np.isin(self.numbers, numbers)].mean())


class RowSorter:
    """Sorts a chunk's clean rows. Ports with the same clean rows, as most have, can share one."""

    def __init__(
        self,
        numbers: NDArray[np.int64],
        states: NDArray[np.intp],
        clean: Flags,
        setup: Setup,
        rows_in_file: int,
    ) -> None:
        # Each of these lists has an entry for each cal state.
        self.rows = [np.flatnonzero(clean & (states == state)) for state in range(len(CAL_STATES))]
        self.numbers = [numbers[rows].astype(np.float64) for rows in self.rows]
        cycles = [numbers[rows] // setup.cal_cycle_integs for rows in self.rows]
        total, periods = _cycles_and_periods(setup, rows_in_file)
        self.periods = [(cycle * periods // int(total)).clip(0, periods - 1) for cycle in cycles]
        self.groups = [cycle % CYCLE_GROUPS for cycle in cycles]
        # Every port picks the same rows, and in a pattern that no cal cycle can fall in step with.
        turns = self.numbers[CAL_OFF] * GOLDEN_RATIO
        self.sample = np.flatnonzero(turns % 1 < 1 / (1 + rows_in_file // SAMPLED_ROWS))


def _cycles_and_periods(setup: Setup, rows_in_file: int) -> tuple[float, int]:
    cycles = max(1, rows_in_file / setup.cal_cycle_integs)
    return cycles, int(np.clip(cycles / LEAST_CYCLES_IN_PERIOD, 1, MOST_PERIODS))


class PortSums:
    """Sums of one port's clean rows, kept separately for each cal state.

    Read its figures after the last row is added. They are in counts per sample, and NaN if no row
    could give them.
    """

    def __init__(self, setup: Setup, rows_in_file: int) -> None:
        states = len(CAL_STATES)
        self._is_switched = len(setup.phases) > 1
        self._rows = np.zeros(states)
        self._sums = np.zeros((states, 2))
        self._scatter = np.zeros((states, len(Scatter._fields)))
        self._cycles, periods = _cycles_and_periods(setup, rows_in_file)
        # Of the steps that are not outliers, by state, quantity, period and group of cal cycles.
        self._step_counts, self._step_sums = np.zeros((2, states, 2, periods, CYCLE_GROUPS))
        # The count, sum and sum of squares of all steps in the signal, outliers included.
        self._step_moments = np.zeros((states, 3))
        self._sampled_rows = [np.empty((3, 0))]  # their numbers, levels and signals

    def add(self, sorter: RowSorter, values: Values) -> None:
        """Add the clean rows of a chunk. `values` is (2, rows), and has all of the chunk's rows."""
        by_state = [values.take(rows, axis=1) for rows in sorter.rows]
        off_numbers, off_values, sample = sorter.numbers[CAL_OFF], by_state[CAL_OFF], sorter.sample
        self._sampled_rows.append(np.vstack([off_numbers[sample], off_values[:, sample]]))

        for state, (numbers, its_values) in enumerate(zip(sorter.numbers, by_state, strict=True)):
            if not len(numbers):
                continue
            self._rows[state] += len(numbers)
            self._sums[state] += its_values.sum(axis=1)
            if state in self._baseline_states:
                self._scatter[state] += noise_in(numbers, its_values[SIGNAL])
            if state != CAL_OFF and len(off_numbers):
                # Measure each step from the rows on either side, so that a nod spoils only one.
                baseline = [np.interp(numbers, off_numbers, each) for each in off_values]
                self._add_steps(state, sorter, its_values - baseline)

    def _add_steps(self, state: int, sorter: RowSorter, steps: Values) -> None:
        signal, periods = steps[SIGNAL], sorter.periods[state]
        self._step_moments[state] += len(signal), signal.sum(), signal @ signal
        bins = periods * CYCLE_GROUPS + sorter.groups[state]
        for quantity, values in enumerate(steps):
            kept = _is_typical_of_its_period(values, periods)
            counts, sums = self._step_counts[state, quantity], self._step_sums[state, quantity]
            counts += np.bincount(bins, kept, counts.size).reshape(counts.shape)
            sums += np.bincount(bins, kept * values, sums.size).reshape(sums.shape)

    @property
    def _baseline_states(self) -> list[int]:
        """The level and noise come from rows with no diode on, or from all if there are none."""
        return [CAL_OFF] if self._rows[CAL_OFF] else list(range(len(CAL_STATES)))

    @property
    def base_state(self) -> int:
        """The state with no diode on or, if the port has no such row, its most common state."""
        return CAL_OFF if self._rows[CAL_OFF] else int(self._rows.argmax())

    @property
    def rows_used(self) -> int:
        return int(self._rows.sum())

    @property
    def has_sky_rows(self) -> bool:
        """Whether any row has no diode on."""
        return bool(self._rows[CAL_OFF])

    @property
    def level_includes_diode(self) -> bool:
        return self.base_state != CAL_OFF

    @property
    def level(self) -> float:
        return self._baseline_mean(LEVEL)

    @property
    def sig_ref(self) -> float:
        return self._baseline_mean(SIGNAL) if self._is_switched else math.nan

    def _baseline_mean(self, quantity: int) -> float:
        states = self._baseline_states
        return float(self._sums[states, quantity].sum() / (self._rows[states].sum() or math.nan))

    @property
    def scatter(self) -> Scatter:
        """Its `rms` is the noise of one row."""
        return Scatter(*self._scatter[self._baseline_states].sum(axis=0).tolist())

    @cached_property
    def source(self) -> SourceLevel:
        """With one phase, no source can be told apart."""
        numbers, level, signal = np.hstack(self._sampled_rows)
        added = source_in_level(level, signal) if self._is_switched else 0 * level
        sky = level - added
        is_steady = not len(sky) or sky.std() <= MAX_LEVEL_SCATTER * sky.mean()
        return SourceLevel(numbers, added, bool(is_steady))

    def mean_steps(self) -> Values:
        """The mean step for each state and quantity, or NaN."""
        counts, sums = self._step_counts.sum(axis=(2, 3)), self._step_sums.sum(axis=(2, 3))
        with np.errstate(invalid="ignore"):
            means = self._sums / self._rows[:, None]
            # A step can be so long that no chunk holds both it and a row with the diodes off.
            return np.asarray(np.where(counts, sums / counts, means - means[CAL_OFF]))

    def diode_step(self, diode: Diode) -> DiodeStep:
        state = XL_ON if diode == "XL" else YR_ON
        count, total, squares = self._step_moments[state]
        variance = squares / count - (total / count) ** 2 if count else 0
        counts, sums = self._step_counts[state, SIGNAL], self._step_sums[state, SIGNAL]
        has_steps = counts.any(axis=1)
        period_counts = counts[has_steps].sum(axis=1)
        with np.errstate(invalid="ignore"):
            group_means = sums.sum(axis=0) / counts.sum(axis=0)
        return DiodeStep(
            mean=float(self.mean_steps()[state, SIGNAL]),
            group_means=group_means,
            period_means=sums[has_steps].sum(axis=1) / period_counts,
            period_cycles=period_counts * self._cycles / max(1, count),
            source_error=math.sqrt(max(0, variance)) / self._cycles,
        )


def _is_typical_of_its_period(values: Values, periods: NDArray[np.int64]) -> Flags:
    """So the steps after a change of gain are not taken for outliers."""
    if periods[0] == periods[-1]:
        return is_typical(values)
    medians = np.zeros(MOST_PERIODS)
    for period in np.flatnonzero(np.bincount(periods)):
        medians[period] = median(values[periods == period])
    return is_typical(values - medians[periods])
