"""Averages a tenth of a second of integrations, to give each port's level and SIG − REF."""

import math
from typing import Any

import numpy as np

from ccbmgr.base.times import NS_PER_S, iso
from ccbmgr.instrument.integrations import OVERFLOW, Batch, cells, sig_minus_ref
from ccbmgr.quality.row_layout import RowLayout
from ccbmgr.quality.window import Levels


class QuickLook:
    def __init__(self, layout: RowLayout) -> None:
        self._layout = layout

    def of(self, batch: Batch) -> tuple[dict[str, Any], bool]:
        """The content of a `quicklook` event, and whether it shows rows with no diode on."""
        # A short cal step would beat against the averaging time, so it is left out if possible.
        of_sky = batch["usable"] > (batch["cal_a"] | batch["cal_b"])
        rows = of_sky
        if not np.count_nonzero(rows):
            rows = batch["usable"] if batch["usable"].any() else np.ones(len(batch), dtype=bool)
        layout = self._layout
        sums = cells(batch, layout.index)
        levels = sums[rows].mean(axis=0) / layout.setup.samples
        levels[sums.max(axis=0) == OVERFLOW] = np.nan
        levels[:, ~batch["slave_ok"][:, layout.slaves].all(axis=0)] = np.nan
        look = {
            "data_time": iso(int(batch["time_ns"][-1]) / NS_PER_S, "milliseconds"),
            "ports": layout.ports,
            "power": _for_json(levels.mean(axis=0)),
            "sig_ref": _for_json(sig_minus_ref(levels, layout.setup.phases)),
        }
        return look, rows is of_sky


def _for_json(levels: Levels) -> list[float | None]:
    return [None if math.isnan(level) else level for level in levels.round(3).tolist()]
