"""Judging rows that come from a file, where the numbers are only what the times imply."""

from collections.abc import Iterable

import numpy as np

from ccbmgr.health import catalogue
from ccbmgr.health.sensor_limits import QualityLimits
from ccbmgr.instrument.integrations import Batch
from ccbmgr.instrument.troubles import GAPS, Trouble, merged
from ccbmgr.quality.checks import Judge
from ccbmgr.quality.row_layout import View


class FileJudge:
    """It has the default limits, since a file does not record those of its day."""

    def __init__(self, view: View, start_ns: int) -> None:
        self.troubles: dict[str, Trouble] = {}
        self._judge, self._start_ns = Judge(view, QualityLimits()), start_ns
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
            (catalogue.DATA_TIME.id, numbers <= before),
        ):
            if broken.any():
                ends = np.append(before[broken] + 1, numbers[broken]) * self._duration_s
                yield name, Trouble((), float(ends.min()), float(ends.max()))
