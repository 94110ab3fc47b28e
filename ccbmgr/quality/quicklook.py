"""A tenth of a second of integrations, as a level and a SIG − REF for each port."""

import math
from typing import Any

import numpy as np

from ccbmgr.base.times import NS_PER_S, iso
from ccbmgr.instrument.integrations import OVERFLOW, Batch, sig_minus_ref
from ccbmgr.quality.row_layout import RowLayout


class QuickLook:
    def __init__(self, view: RowLayout) -> None:
        self._view = view
        # What each phase adds to the power, and to SIG - REF.
        each = np.eye(len(view.setup.phases))
        shares = np.array([each.mean(axis=0), sig_minus_ref(each, view.setup.phases)])
        self._shares = shares / view.setup.samples

    def of(self, batch: Batch) -> tuple[dict[str, Any], bool]:
        """The event's content, and whether it is of the sky: of rows with no diode on."""
        view, words = self._view, batch["words"]
        # A short cal step would beat against the window, so it is left out if that can be done.
        sky = batch["usable"] & ~(batch["cal_a"] | batch["cal_b"])
        choices = (sky, batch["usable"], np.ones(len(batch), dtype=bool))
        rows = next(rows for rows in choices if rows.any())
        sums = rows.astype(np.float64) @ words.astype(np.float64)
        levels = self._shares @ sums[view.index] / np.count_nonzero(rows)
        if words.max() == OVERFLOW or not batch["slave_ok"].all():
            overflowed = (words.max(axis=0)[view.index] == OVERFLOW).any(axis=0)
            levels[:, overflowed | ~batch["slave_ok"][:, view.slaves].all(axis=0)] = np.nan
        power, sig_ref = levels.round(3).tolist()
        look = {
            "data_time": iso(int(batch["time_ns"][-1]) / NS_PER_S, "milliseconds"),
            "ports": view.ports,
            "power": _known(power),
            "sig_ref": _known(sig_ref),
        }
        return look, rows is sky


def _known(levels: list[float]) -> list[float | None]:
    return [None if math.isnan(level) else level for level in levels]
