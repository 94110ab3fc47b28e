"""Judging rows that come from a file, where the numbers are only what the times imply."""

from collections.abc import Iterable

import numpy as np

from ccbmgr.health import data_catalogue
from ccbmgr.instrument.integrations import Batch
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.troubles import GAPS, Trouble, merged
from ccbmgr.quality.checks import DataChecker
from ccbmgr.quality.row_layout import RowLayout


class FileChecker:
    """It has the default limits, since a file does not record those of its day."""

    def __init__(self, view: RowLayout, start_ns: int) -> None:
        self.troubles: dict[str, Trouble] = {}
        self._judge, self._start_ns = DataChecker(view, QualityLimits()), start_ns
        self._duration_s = view.setup.duration_s
        self._latest = -1

    def see(self, batch: Batch) -> None:
        found = [(each.kind.id, each.trouble) for each in self._judge.see(batch, self._start_ns)]
        self.troubles = merged(self.troubles, [*found, *self._breaks(batch)])

    def _breaks(self, batch: Batch) -> Iterable[tuple[str, Trouble]]:
        numbers = batch["number"].astype(np.int64)
        before, self._latest = np.append(self._latest, numbers[:-1]), int(numbers[-1])
        for name, broken in (
            (GAPS, numbers > before + 1),
            (data_catalogue.DATA_TIME.id, numbers <= before),
        ):
            if broken.any():
                ends = np.append(before[broken] + 1, numbers[broken]) * self._duration_s
                yield name, Trouble((), float(ends.min()), float(ends.max()))
