"""A scan's SIG − REF on its grid of integrations, less what is not noise: cal steps and sources."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ccbmgr.analysis.ccb_statistics import CAL_STATES, cal_state, power_and_signal
from ccbmgr.analysis.robust_statistics import Flags, Values, running_sum, spread
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.instrument.setup import Setup

LEAST_ROWS = 16
STEP_S = 2  # a cal step drifts with the gain, so it is measured anew this often
STEP_LEAST_CYCLES, STEP_LEAST_ROWS = 4, 8
BASELINE_ROWS = 16
MOVE_S, SLOW_MOVE_S = 0.1, 0.5  # whole periods of the mains
MOVE_SIGMAS = 6
MOVE_MARGIN_S = 0.3  # for the skirts of the beam


@dataclass(frozen=True, eq=False)
class Block:
    index: int
    values: NDArray[np.float32]  # (port, integration), and NaN where there is no good row
    states: NDArray[np.int8]


def blocks(reader: CcbReader, length: int) -> Iterator[Block]:
    """The scan in runs of `length` integrations, but for those that have next to no rows."""
    block = None
    for rows in reader.chunks():
        signal = np.where(rows.good, power_and_signal(rows, reader.setup.samples)[1], np.nan)
        states = cal_state(rows)
        indices, places = np.divmod(reader.numbers(rows.dmjd), length)
        for part in np.split(np.arange(len(places)), np.flatnonzero(np.diff(indices)) + 1):
            index = int(indices[part[0]])
            if block is None or block.index != index:
                if index < 0 or len(part) < LEAST_ROWS:  # as a wild time stamp makes
                    continue
                if block:
                    yield block
                values = np.full((len(reader.ports), length), np.nan, np.float32)
                block = Block(index, values, np.zeros(length, np.int8))
            block.values[:, places[part]] = signal[part].T
            block.states[places[part]] = states[part]
    if block:
        yield block


def without_cal(values: Values, states: NDArray[np.int8], base: int, setup: Setup) -> Values:
    """Every cal step is brought to the level of the state `base`."""
    good = ~np.isnan(values)
    if not len(at := np.flatnonzero(good & (states == base))):
        return np.full_like(values, np.nan)
    box = np.full(width := min(BASELINE_ROWS, len(at)), 1 / width)
    baseline = np.convolve(at, box, "valid"), np.convolve(values[at], box, "valid")
    least_span = max(round(STEP_S / setup.duration_s), STEP_LEAST_CYCLES * setup.cal_cycle_integs)
    result = values.copy()
    for state in {*range(len(CAL_STATES))} - {base}:
        if len(at := np.flatnonzero(good & (states == state))):
            steps = values[at] - np.interp(at, *baseline)
            count = max(1, min((at[-1] - at[0]) // least_span, len(at) // STEP_LEAST_ROWS))
            # Groups of one size, for speed. The few rows that are left over take the last step.
            times, sizes = (v[: len(at) // count * count].reshape(count, -1) for v in (at, steps))
            result[at] -= np.interp(at, times.mean(axis=1), np.median(sizes, axis=1))
    return result


def moving(values: Values, row_s: float) -> Flags:
    """Where a source enters or leaves a beam: the level changes as the port's noise never does."""
    widths = {max(1, round(seconds / row_s)) for seconds in (MOVE_S, SLOW_MOVE_S)}
    at = np.flatnonzero(~np.isnan(values))  # gaps are closed up, so that a nod in one is seen too
    sums = np.concatenate([[0], np.cumsum(values[at])])
    flags = np.zeros(len(values), bool)
    for width in (width for width in widths if len(at) >= LEAST_ROWS * width):
        change = sums[2 * width :] - 2 * sums[width:-width] + sums[: -2 * width]
        # Both the row before and the row after, which a gap can hold far apart.
        hits = width + np.flatnonzero(np.abs(change) > MOVE_SIGMAS * spread(change))
        flags[at[hits - 1]] = flags[at[hits]] = True
    return running_sum(flags, max(3, round(MOVE_MARGIN_S / row_s))) > 0
