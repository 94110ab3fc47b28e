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
        self._runs = [deque[tuple[int, int]](maxlen=RUNS_REMEMBERED) for _ in range(nports)]

    def add(self, blames: Sequence[Blame], first_row: int) -> None:
        """Take all that spoils one batch, which begins at this row of the scan."""
        if not blames:
            return
        rows = reduce(np.logical_or, (blame.rows for blame in blames))
        rows = np.broadcast_to(rows, (len(rows), len(self.by_port)))
        changes = np.diff(np.ascontiguousarray(rows.T), prepend=False, append=False)
        for column in np.flatnonzero(changes.any(axis=1)).tolist():
            earlier = [int(blame.earlier[column]) for blame in blames if blame.earlier is not None]
            if any(earlier):
                self._add_run(column, first_row - max(earlier), first_row)
            edges = np.flatnonzero(changes[column])
            starts, stops = (first_row + edges).reshape(-1, 2).T.tolist()
            self._add_run(column, starts[0], stops[0])
            # The others can touch nothing, and may be many, so they are added all at once.
            self._runs[column].extend(zip(starts[1:], stops[1:], strict=True))
            self.by_port[column] += sum(stops[1:]) - sum(starts[1:])

    def _add_run(self, column: int, start: int, stop: int) -> None:
        """Add a run that ends after all others, and absorb those that it touches."""
        runs = self._runs[column]
        while runs and runs[-1][1] >= start:
            absorbed_start, absorbed_stop = runs.pop()
            self.by_port[column] -= absorbed_stop - absorbed_start
            start = min(start, absorbed_start)
        runs.append((start, stop))
        self.by_port[column] += stop - start
