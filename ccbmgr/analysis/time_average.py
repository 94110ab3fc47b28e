"""Averages calibrated rows over equal intervals of time, a chunk at a time."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccbmgr.analysis.robust_statistics import Values


class Averages(NamedTuple):
    """A run of intervals. `sums` and `counts` are (intervals, NPORTS), and leave out NaN."""

    intervals: NDArray[np.int64]  # interval n starts n whole intervals after the scan does
    sums: Values
    counts: NDArray[np.int64]

    @property
    def means(self) -> Values:
        """NaN where a port has no value in an interval."""
        return np.where(self.counts, self.sums / self.counts.clip(1), np.nan)

    def followed_by(self, later: "Averages") -> "Averages":
        return Averages(
            np.concatenate([self.intervals, later.intervals]),
            np.concatenate([self.sums, later.sums]),
            np.concatenate([self.counts, later.counts]),
        )

    def part(self, which: slice) -> "Averages":
        return Averages(self.intervals[which], self.sums[which], self.counts[which])


def average_in_time(
    chunks: Iterable[tuple[NDArray[np.int64], Values]], integrations: int
) -> Iterator[Averages]:
    """Average over intervals of so many `integrations`, given integration numbers and values.

    The intervals go by integration number and not by row, so a gap does not shift later ones.
    An interval in which no port has a value is left out.
    """
    unfinished: Averages | None = None  # the latest interval, which the next chunk may continue
    for numbers, values in chunks:
        is_value = ~np.isnan(values)
        kept = is_value.any(axis=1)
        if not kept.any():
            continue
        rows = Averages(
            numbers[kept] // integrations,
            np.nan_to_num(values[kept]),
            is_value[kept].astype(np.int64),
        )
        if unfinished is not None:
            rows = unfinished.followed_by(rows)
        averages = _merge_equal_intervals(rows)
        unfinished = averages.part(slice(-1, None))
        if len(averages.intervals) > 1:
            yield averages.part(slice(-1))
    if unfinished is not None:
        yield unfinished


def _merge_equal_intervals(rows: Averages) -> Averages:
    starts = np.append(0, np.flatnonzero(np.diff(rows.intervals)) + 1)
    return Averages(
        rows.intervals[starts],
        np.add.reduceat(rows.sums, starts),
        np.add.reduceat(rows.counts, starts),
    )
