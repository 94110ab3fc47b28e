"""Counts the rows of each port that the analysis will mask, while the scan is being recorded."""

from collections import deque
from collections.abc import Sequence
from functools import reduce

import numpy as np

from ccbmgr.quality.window import Blame

RUNS_REMEMBERED = 4096  # so that a fault which is dated back over them does not count them twice


class SpoiledCount:
    """`by_port` counts a row once, however many faults it has."""

    def __init__(self, nports: int) -> None:
        self.by_port = [0] * nports
        self._runs = [deque[range](maxlen=RUNS_REMEMBERED) for _ in range(nports)]

    def add(self, blames: Sequence[Blame], first_row: int) -> None:
        """Take all that spoils one batch, which begins at this row of the scan."""
        if not blames:
            return
        rows = reduce(np.logical_or, (blame.rows for blame in blames))
        rows = np.broadcast_to(rows, (len(rows), len(self.by_port)))
        for column in np.flatnonzero(rows.any(axis=0)).tolist():
            earlier = [int(blame.earlier[column]) for blame in blames if blame.earlier is not None]
            if any(earlier):
                self._add_run(column, first_row - max(earlier), first_row)
            edges = np.flatnonzero(np.diff(rows[:, column], prepend=False, append=False))
            for start, stop in (first_row + edges).reshape(-1, 2).tolist():
                self._add_run(column, start, stop)

    def _add_run(self, column: int, start: int, stop: int) -> None:
        """Add a run that ends after all others, and absorb those that it touches."""
        runs = self._runs[column]
        while runs and runs[-1].stop >= start:
            absorbed = runs.pop()
            self.by_port[column] -= len(absorbed)
            start = min(start, absorbed.start)
        runs.append(range(start, stop))
        self.by_port[column] += stop - start
