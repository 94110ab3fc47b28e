"""Counts the rows of each port that the analysis will mask, while the scan is being recorded."""

from collections.abc import Sequence

import numpy as np

from ccbmgr.quality.window import Blame

ROWS_REMEMBERED = 2**20  # a fault that is dated further back is counted from here; 17 min at 1 kHz


class SpoiledCount:
    """`by_port` counts a row once, however many faults it has."""

    def __init__(self, nports: int) -> None:
        self.by_port = np.zeros(nports, np.intp)
        self._recent = bytearray()  # for each of the latest rows, a bit for each spoiled port
        self._row_bytes = (nports + 7) // 8

    def add(self, blames: Sequence[Blame], nrows: int) -> None:
        """Take all that spoils the next batch."""
        self._recent += self._count(blames, nrows) if blames else bytes(nrows * self._row_bytes)
        del self._recent[: -ROWS_REMEMBERED * self._row_bytes]

    def _count(self, blames: Sequence[Blame], nrows: int) -> bytes:
        """Add a batch to `by_port`, and return its bits."""
        spoiled = np.zeros((nrows, len(self.by_port)), bool)
        for blame in blames:
            spoiled |= blame.rows
            if blame.earlier is not None:
                for column in np.flatnonzero(blame.earlier).tolist():
                    self._date_back(column, blame.earlier[column])
        self.by_port += spoiled.sum(axis=0)
        return np.packbits(spoiled, axis=1, bitorder="little").tobytes()

    def _date_back(self, column: int, nrows: int) -> None:
        byte, bit = divmod(column, 8)
        rows = np.frombuffer(self._recent, np.uint8)[byte :: self._row_bytes][-nrows:]
        self.by_port[column] += np.count_nonzero(rows & 1 << bit == 0)
        rows |= 1 << bit
