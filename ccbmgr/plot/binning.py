"""Reducing any number of rows to a fixed number of bins. A spike survives as its bin's extreme."""

import numpy as np
from numpy.typing import NDArray

BINS = 1500  # along a time axis, which is a little more than a panel has pixels


class Binned:
    """The lowest, mean and highest value in each (bin, column), or NaN where there is none."""

    def __init__(self, bins: int, columns: int) -> None:
        self.low, self.high = np.full((2, bins, columns), np.nan)
        self._total, self._count = np.zeros((2, bins, columns))

    def add(self, bins: NDArray[np.int64], values: NDArray[np.float64]) -> None:
        """Add (rows, columns) `values`, given the bin of each row. NaN values are ignored."""
        order = np.argsort(bins, kind="stable")
        used, firsts = np.unique(bins[order], return_index=True)
        values = values[order]
        present = ~np.isnan(values)
        self.low[used] = np.fmin(self.low[used], np.fmin.reduceat(values, firsts))
        self.high[used] = np.fmax(self.high[used], np.fmax.reduceat(values, firsts))
        self._total[used] += np.add.reduceat(np.where(present, values, 0), firsts)
        self._count[used] += np.add.reduceat(present, firsts, dtype=np.int64)

    @property
    def mean(self) -> NDArray[np.float64]:
        with np.errstate(invalid="ignore"):
            return np.asarray(self._total / self._count)
