"""Turning any number of bad rows into one finding for each rule and column."""

import numpy as np
from numpy.typing import NDArray

from ccbmgr.verify.model import Finding, Findings, Rule


class Tally:
    """For each chunk of a table, call `add` for each problem, and then `advance`."""

    def __init__(self, hdu: str) -> None:
        self._hdu = hdu
        self._rows_before = 0
        self._bad: dict[tuple[Rule, str, str], tuple[int, int]] = {}  # count, and first row

    def add(self, rule: Rule, column: str, problem: str, bad: NDArray[np.bool_]) -> None:
        if bad.any():
            first_row = self._rows_before + int(bad.argmax()) + 1
            count, first_row = self._bad.get((rule, column, problem), (0, first_row))
            self._bad[rule, column, problem] = (count + int(bad.sum()), first_row)

    def advance(self, rows: int) -> None:
        self._rows_before += rows

    def findings(self) -> Findings:
        for (rule, column, problem), (count, first_row) in self._bad.items():
            others = f" and {count - 1} more" if count > 1 else ""
            yield Finding(rule, self._hdu, column, f"{problem} (row {first_row}{others})")
