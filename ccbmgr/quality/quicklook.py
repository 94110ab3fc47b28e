"""Averages a tenth of a second of integrations, to give each port's level and SIG − REF."""

from typing import Any

import numpy as np

from ccbmgr.base.times import NS_PER_S, iso
from ccbmgr.instrument.integrations import NWORDS, OVERFLOW, Batch, sig_minus_ref
from ccbmgr.quality.row_layout import RowLayout


class QuickLook:
    def __init__(self, layout: RowLayout) -> None:
        self._layout = layout
        # What each of the 64 words adds to each port's power, and then to each one's SIG − REF.
        is_word = (np.arange(NWORDS)[:, None, None] == layout.index).astype(np.float64)
        shares = np.hstack([is_word.mean(axis=1), sig_minus_ref(is_word, layout.setup.phases)])
        self._shares = shares / layout.setup.samples

    def of(self, batch: Batch) -> tuple[dict[str, Any], bool]:
        """The content of a `quicklook` event, and whether it shows rows with no diode on."""
        # A short cal step would beat against the averaging time, so it is left out if possible.
        of_sky = batch["usable"] > (batch["cal_a"] | batch["cal_b"])
        rows = of_sky
        if not np.count_nonzero(rows):
            rows = batch["usable"] if batch["usable"].any() else np.ones(len(batch), dtype=bool)
        words, slave_ok = batch["words"], batch["slave_ok"]
        sums = np.add.reduce(words.compress(rows, axis=0), dtype=np.float64)
        levels = (sums.dot(self._shares) / np.count_nonzero(rows)).round(3).tolist()
        nports = len(self._layout.ports)
        power, sig_ref = levels[:nports], levels[nports:]
        if not self._layout.switched:
            sig_ref = [None] * nports
        if words.max() == OVERFLOW or np.count_nonzero(slave_ok) < slave_ok.size:
            for column in self._meaningless(batch):
                power[column] = sig_ref[column] = None
        look = {
            "data_time": iso(int(batch["time_ns"][-1]) / NS_PER_S, "milliseconds"),
            "ports": self._layout.ports,
            "power": power,
            "sig_ref": sig_ref,
        }
        return look, rows is of_sky

    def _meaningless(self, batch: Batch) -> list[int]:
        """The columns of the ports that overflowed, or whose slave was not OK."""
        overflowed = (batch["words"].max(axis=0)[self._layout.index] == OVERFLOW).any(axis=0)
        failed = ~batch["slave_ok"][:, self._layout.slaves].all(axis=0)
        return [int(column) for column in np.flatnonzero(overflowed | failed)]
