"""Prepares SIG − REF for a noise spectrum: evenly spaced, and without cal steps or sources."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ccbmgr.analysis.ccb_scan import CcbScan
from ccbmgr.analysis.ccb_statistics import cal_state, power_and_signal
from ccbmgr.analysis.port_sums import CAL_STATES, SIGNAL
from ccbmgr.analysis.robust_statistics import Flags, Values, running_sum, spread
from ccbmgr.instrument.setup import Setup

MIN_ROWS_TO_START_BLOCK = 16  # so that a few corrupt time stamps do not start a block of their own

# A cal step drifts with the gain, so it is measured again this often, but from no fewer cal cycles
# and rows than these. It is measured from a running mean of BASELINE_ROWS.
REMEASURE_STEP_S = 2
MIN_CYCLES_PER_STEP, MIN_ROWS_PER_STEP = 4, 8
BASELINE_ROWS = 16

# A source is moving where the mean over one of these times changes by MOVE_SIGMAS times its usual
# scatter. Both times are whole periods of the mains, which therefore cancels.
MOVE_TIMES_S = (0.1, 0.5)
MOVE_SIGMAS = 6
MIN_MEANS = 16  # with fewer, their usual scatter is not known
MOVE_MARGIN_S = 0.3  # this much more is left out on each side, for the skirts of the beam


@dataclass(frozen=True, eq=False)
class Block:
    """A run of consecutive integrations, whether or not the file has a row for each."""

    index: int
    values: NDArray[np.float32]  # (NPORTS, integrations), and NaN where there is no clean row
    states: NDArray[np.int8]  # indexes into CAL_STATES


def blocks(scan: CcbScan, length: int) -> Iterator[Block]:
    """The scan in blocks of `length` integrations. A block with almost no rows is skipped."""
    block, numbering = None, scan.numbering()
    for rows, clean in scan.chunks():
        signal = np.where(clean, power_and_signal(rows, scan.reader.setup.samples)[SIGNAL], np.nan)
        states = cal_state(rows, scan.cal_a)
        indices, places = np.divmod(numbering(rows.dmjd), length)
        for run in np.split(np.arange(len(places)), np.flatnonzero(np.diff(indices)) + 1):
            index = int(indices[run[0]])
            if block is None or block.index != index:
                if index < 0 or len(run) < MIN_ROWS_TO_START_BLOCK:
                    continue
                if block:
                    yield block
                values = np.full((len(scan.ports), length), np.nan, np.float32)
                block = Block(index, values, np.zeros(length, np.int8))
            block.values[:, places[run]] = signal[run].T
            block.states[places[run]] = states[run]
    if block:
        yield block


def without_cal(values: Values, states: NDArray[np.int8], base_state: int, setup: Setup) -> Values:
    """Subtract each cal step, which brings every row to the level of those in `base_state`."""
    present = ~np.isnan(values)
    base_rows = np.flatnonzero(present & (states == base_state))
    if not len(base_rows):
        return np.full_like(values, np.nan)
    width = min(BASELINE_ROWS, len(base_rows))
    baseline_rows = _window_sums(base_rows, width) / width
    baseline = _window_sums(values[base_rows], width) / width

    result = values.copy()
    for state in range(len(CAL_STATES)):
        rows = np.flatnonzero(present & (states == state))
        if state != base_state and len(rows):
            steps = values[rows] - np.interp(rows, baseline_rows, baseline)
            result[rows] -= _smoothed_steps(rows, steps, setup)
    return result


def _window_sums(values: NDArray[np.number], width: int) -> Values:
    """The sum of every run of `width` values."""
    totals = np.append(0, np.cumsum(values))
    return np.asarray(totals[width:] - totals[:-width], dtype=np.float64)


def _smoothed_steps(rows: NDArray[np.intp], steps: Values, setup: Setup) -> Values:
    """The median step of each group of rows, interpolated back to every row."""
    min_span = max(
        round(REMEASURE_STEP_S / setup.duration_s), MIN_CYCLES_PER_STEP * setup.cal_cycle_integs
    )
    groups = max(1, min((rows[-1] - rows[0]) // min_span, len(rows) // MIN_ROWS_PER_STEP))
    # Groups of one size are quicker. The few rows that are left over get the last group's step.
    used = len(rows) // groups * groups
    centres = rows[:used].reshape(groups, -1).mean(axis=1)
    medians = np.median(steps[:used].reshape(groups, -1), axis=1)
    return np.asarray(np.interp(rows, centres, medians))


def source_is_moving(values: Values, row_s: float) -> Flags:
    """True where a source enters or leaves a beam, so the level changes more than noise would."""
    rows = np.flatnonzero(~np.isnan(values))  # gaps are closed up, to see a nod within one too
    moving = np.zeros(len(values), bool)
    for width in {max(1, round(seconds / row_s)) for seconds in MOVE_TIMES_S}:
        if len(rows) < MIN_MEANS * width:
            continue
        window_sums = _window_sums(values[rows], width)
        change = window_sums[width:] - window_sums[:-width]
        edges = width + np.flatnonzero(np.abs(change) > MOVE_SIGMAS * spread(change))
        # Mark the rows on both sides of each edge, since a gap can put them far apart.
        moving[rows[edges - 1]] = moving[rows[edges]] = True
    return running_sum(moving, max(3, round(MOVE_MARGIN_S / row_s))) > 0
