"""Whether each cal diode moves each port, and which way.

A port looks through its own feed in SIG and through the other in REF, and each diode shines into
one feed. So every diode shows on every port, but only in the phases that face its feed.

A step is taken between the usable rows on either side of a change of the diode. A source or a nod
can cancel one step or turn it round, but not several in a row, so it takes three to blame a port.
"""

import numpy as np
from numpy.typing import NDArray

from ccbmgr.instrument.integrations import Batch
from ccbmgr.instrument.setup import A, B
from ccbmgr.quality.row_checks import Mask
from ccbmgr.quality.row_layout import RowLayout

Levels = NDArray[np.float64]


class CalCheck:
    """Its verdicts are the same however the rows are cut into batches."""

    def __init__(self, view: RowLayout, least_step: float) -> None:
        self._least_step = least_step
        self._furthest = view.setup.settling_integs + 2  # rows further apart have a gap between
        phases = view.setup.phases
        self._switched = len(phases) > 1
        is_sig = np.array([phase.is_sig for phase in phases])
        beams = np.array([is_sig, ~is_sig]) / max(1, len(phases) // 2)
        self._beams = beams / view.setup.samples  # from a cell to the levels of SIG and of REF
        self._known = np.array([port.diode is not None for port in view.inputs])
        own_is_a = np.array([port.diode == view.cal_a for port in view.inputs])
        self._in_sig = {A: own_is_a, B: ~own_is_a}
        self._sees = {d: self._switched | (self._in_sig[d] == is_sig[0]) for d in (A, B)}
        self._last: tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.uint32], Mask] | None
        self._last = None
        self.steps: dict[int, Levels] = {}  # each diode's latest three, (3, NPORTS); NaN if unsound

    def see(
        self, batch: Batch, cells: NDArray[np.uint32], unsound: Mask
    ) -> tuple[NDArray[np.int64], Mask, Mask]:
        """Some integration numbers, and at each, the ports with no cal and those swapped.

        A verdict stands until the next step, so the batch's last number has the standing ones.
        """
        verdicts = [
            self._judge(diode, numbers, steps)
            for diode, numbers, steps in self._steps_in(batch, cells, unsound)
        ]
        last = batch["number"][-1:].astype(np.int64)
        verdicts += [(last, *self._verdicts(steps)) for steps in self.steps.values()]
        if not verdicts:
            return last[:0], unsound[:0], unsound[:0]
        numbers, no_cal, swapped = map(np.concatenate, zip(*verdicts, strict=True))
        if not (self._switched or self._known.all()):
            # In one phase a port sees one diode. If we do not know which, both must fail.
            both_fail = sum(standing[1][0] for standing in verdicts[-len(self.steps) :]) == 2
            no_cal &= self._known | both_fail
        return numbers, no_cal, swapped

    def _steps_in(
        self, batch: Batch, cells: NDArray[np.uint32], unsound: Mask
    ) -> list[tuple[int, NDArray[np.int64], Levels]]:
        """For each diode that changed: the numbers, and the rise that it gave each port there."""
        usable = batch["usable"].nonzero()[0]
        if not len(usable):
            return []
        numbers = batch["number"][usable].astype(np.int64)
        lit = (batch["cal_a"] * A + batch["cal_b"] * B)[usable]
        last = self._last or (numbers[:1], lit[:1], cells[:1], unsound[:1])
        self._last = numbers[-1:], lit[-1:], cells[usable[-1:]], unsound[usable[-1:]]
        numbers_before = np.concatenate([last[0], numbers[:-1]])
        lit_before = np.concatenate([last[1], lit[:-1]])
        edges = ((lit != lit_before) & (numbers - numbers_before <= self._furthest)).nonzero()[0]
        if not len(edges):
            return []

        after, before = usable[edges], usable[edges - 1]
        cells_before, unsound_before = cells[before], unsound[before]
        if edges[0] == 0:
            cells_before[0], unsound_before[0] = last[2][0], last[3][0]
        change = self._beams @ np.subtract(cells[after], cells_before, dtype=np.float64)
        sig, ref = np.where(unsound[after] | unsound_before, np.nan, change.transpose(1, 0, 2))
        changed, now_lit = lit[edges] ^ lit_before[edges], lit[edges]
        crossed = ((changed == A | B) & (now_lit != 0) & (now_lit != A | B))[:, None]
        found = []
        for diode in (A, B):
            if len(at := (changed & diode).nonzero()[0]):
                sign = np.where(now_lit[at] & diode, 1.0, -1.0)[:, None]
                alone = (changed[at] == diode)[:, None]
                rise = self._rise(diode, sign * sig[at], sign * ref[at], alone, crossed[at])
                found.append((diode, numbers[edges[at]], rise))
        return found

    def _rise(self, diode: int, sig: Levels, ref: Levels, alone: Mask, crossed: Mask) -> Levels:
        """In the beam that faces the diode. `crossed` is where the other went the other way."""
        in_sig = self._in_sig[diode]
        facing, other = np.where(in_sig, sig, ref), np.where(in_sig, ref, sig)
        rise = np.where(self._sees[diode], facing - alone * other, np.nan)  # which cancels the sky
        if (fell := rise <= -self._least_step).any():
            # With a swap, the other beam rises, and this one stays or does as the other diode did.
            # Any other fall is a source's, and is no evidence.
            as_swapped = np.where(
                alone, np.abs(facing) < other / 6, crossed & (np.abs(facing + other) < other / 2)
            )
            rise[fell & ~(as_swapped if self._switched else crossed)] = np.nan
        if self._known.all():
            return rise
        either = np.where(alone, np.abs(sig - ref), np.maximum(np.abs(sig), np.abs(ref)))
        return np.where(self._known, rise, either)

    def _judge(
        self, diode: int, numbers: NDArray[np.int64], steps: Levels
    ) -> tuple[NDArray[np.int64], Mask, Mask]:
        # The first step counts twice, so that a scan with a single pulse of the diode is judged.
        earlier = self.steps.get(diode, np.array([steps[0] * np.nan, steps[0]]))[-2:]
        steps = np.concatenate([earlier, steps])
        self.steps[diode] = steps[-3:]
        return numbers, *self._verdicts(steps)

    def _verdicts(self, steps: Levels) -> tuple[Mask, Mask]:
        """No cal, and swapped, for each three steps in a row."""
        one, two, three = steps[:-2], steps[1:-1], steps[2:]
        highest = np.maximum(np.maximum(one, two), three)
        failed = highest < self._least_step
        if not failed.any():
            return failed, failed
        dark = sum(np.abs(step) < self._least_step for step in (one, two, three))
        lowest = np.minimum(np.minimum(one, two), three)
        alike = lowest >= 1.25 * highest  # as a diode's steps are, and a source's seldom
        return failed & (dark >= 2), (highest <= -self._least_step) & alike
