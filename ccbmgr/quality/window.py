"""The rows that the checks look at, and how a check blames a stretch of them.

Rows arrive in batches of any size, and no verdict may depend on where one batch ends. So each new
batch is shown to the checks together with the rows just before it, and most checks need no other
memory. A fault that takes many rows to prove is followed from batch to batch by `Stretches`.
"""

from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccbmgr.instrument.integrations import OVERFLOW, Batch, cells
from ccbmgr.instrument.setup import B
from ccbmgr.quality.row_layout import RowLayout

Mask = NDArray[np.bool_]
Levels = NDArray[np.float64]
Indices = NDArray[np.intp]

_B = np.uint8(B)
LONGEST_LAG = 2  # a row is compared with at most this many rows before it


class Window:
    """A new batch, with the `old` rows that came before it in front.

    `first_row` counts the rows of the scan that came before the window. Levels are in counts per
    sample, and `sums` are the server's raw values, of shape (rows, NPHASES, NPORTS).
    """

    def __init__(self, rows: Batch, old: int, first_row: int, layout: RowLayout) -> None:
        self.rows, self.old, self.first_row = rows, old, first_row
        self.samples = layout.setup.samples
        self.sums = cells(rows, layout.index)
        self.shape = (len(rows), len(layout.ports))
        self.numbers = rows["number"].astype(np.int64)
        self.lit = diodes_lit(rows)
        # Sound data are passed on these two numbers alone, which keeps the checks cheap.
        self.lowest = int(self.sums.min()) / self.samples
        highest = int(self.sums.max())
        self.overflowed = highest == OVERFLOW
        if self.overflowed:  # the marker is not a level, and adding 1 wraps it to 0
            highest = int((self.sums + np.uint32(1)).max()) - 1
        self.highest = highest / self.samples

    @cached_property
    def cold(self) -> Levels:
        """The level of each port's lowest phase. A source in one feed does not raise it."""
        return np.asarray(over_phases(np.minimum, self.sums) / self.samples)

    @cached_property
    def hot(self) -> Levels:
        """The level of each port's highest phase."""
        return np.asarray(over_phases(np.maximum, self.sums) / self.samples)


def diodes_lit(batch: Batch) -> NDArray[np.uint8]:
    """The set of diodes that each row's flags say are on, as a mask of A and B."""
    lit: NDArray[np.uint8] = batch["cal_a"] + batch["cal_b"] * _B
    return lit


def over_phases(combine: Callable[[Any, Any], Any], values: NDArray[Any]) -> NDArray[Any]:
    """Reduce (rows, NPHASES, NPORTS) to (rows, NPORTS). Numpy's own way is slow on a short axis."""
    return np.asarray(reduce(combine, values.swapaxes(0, 1)))


def run_lengths(mask: Mask) -> Indices:
    """For each place, how many rows in a row have been true, up to and including it."""
    count = np.arange(1, len(mask) + 1).reshape(-1, *[1] * (mask.ndim - 1))
    return np.asarray(count - np.maximum.accumulate(count * ~mask, axis=0))


class Blame(NamedTuple):
    """The rows of each port that a fault has spoiled."""

    rows: Mask  # (rows of the new batch, NPORTS)
    # For each port, how many rows just before the batch have turned out to be spoiled too.
    earlier: Indices | None = None


class Stretches:
    """Cuts each port's rows into stretches, and blames the whole of one that is proved faulty.

    For example, a stuck port is recognized only after it has repeated itself several times. The
    blame then reaches back to the first row with that value, and lasts until the value changes.
    """

    def __init__(self, nports: int) -> None:
        self._start = np.zeros(nports, np.intp)  # the first row of each port's latest stretch
        self._proved = np.zeros(nports, bool)

    def begin_at(self, rows: Indices) -> None:
        """Start each port's stretch at this row of the scan, unless it began later."""
        self._start = np.maximum(self._start, rows)

    def see(self, window: Window, begins: Mask, proof: Mask) -> Blame | None:
        """`begins` marks the first row of each stretch, and `proof` a row that proves it faulty.

        Both cover the whole window. A batch may be skipped if the next window will show where the
        stretch under way began.
        """
        # The oldest rows of a window have nothing to be compared with, so they prove nothing.
        known_from = LONGEST_LAG if window.first_row else 0
        self._note_starts(begins[known_from : window.old], window.first_row + known_from)
        first_new = window.first_row + window.old
        begins, proof = begins[window.old :], proof[window.old :]
        any_proved = self._proved.any() or proof.any()
        blame = self._blame(begins, proof, first_new) if any_proved else None
        self._note_starts(begins, first_new)
        return blame

    def _blame(self, begins: Mask, proof: Mask, first_new: int) -> Blame:
        stretch = np.cumsum(begins, axis=0)  # 0 is the one that began in an earlier batch
        port = np.arange(begins.shape[1])
        proved = np.zeros((len(begins) + 1, len(port)), bool)
        proved[0] = self._proved
        proved[stretch[proof], proof.nonzero()[1]] = True
        earlier = np.where(proved[0] & ~self._proved, first_new - self._start, 0)
        rows = proved[stretch, port]
        self._proved = rows[-1].copy()
        return Blame(rows, earlier)

    def _note_starts(self, begins: Mask, first_row: int) -> None:
        if len(begins):
            latest = first_row + len(begins) - 1 - begins[::-1].argmax(axis=0)
            self._start = np.where(begins.any(axis=0), latest, self._start)
