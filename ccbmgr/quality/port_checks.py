"""The checks on each port's values: its hardware flags, its level and its noise.

They run in a fixed order, and each ignores the rows that an earlier one has explained. So a port
is blamed only for its root cause: a dead port is not also called stuck or out of range.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ccbmgr.catalogue import (
    DATA_LEVEL,
    DATA_NO_SIGNAL,
    DATA_OVERFLOW,
    DATA_PATTERN,
    DATA_SLAVE,
    DATA_STUCK,
    Check,
)
from ccbmgr.instrument.integrations import OVERFLOW, pattern_words
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.quality.neighbours import Neighbours
from ccbmgr.quality.noise_checks import changes_in_sigmas, find_repeats, too_quiet, too_repetitive
from ccbmgr.quality.row_layout import RowLayout
from ccbmgr.quality.window import Blame, Mask, Stretches, Window, over_phases, run_lengths

# Levels are in counts per sample. No sky is warmer than a hot load, which reads about 12,000. An
# inverted input reads about 14,000.
SKY_CEILING = 13_000.0
OPEN_WITHIN = 150.0  # of `open_level`, to allow for the offset of each ADC
OPEN_SPREAD = 40.0  # between its phases, which all come from the same ADC
# Changes from row to row, in units of the radiometer noise for the level that is read. An open
# input has next to none. An inverted one has that of its true level, which is about a sixth.
OPEN_QUIET, INVERTED_QUIET = 0.35, 0.6
RECENT_ROWS = 24  # in which sound data are all but certain to show their noise
STILL_OPEN = 1.0  # an input that was proved open stays so until it changes by more than this

Detail = Callable[[int, int], str]  # says what was seen, given a row of the window and a column


class PortFault(NamedTuple):
    kind: Check
    blame: Blame
    detail: Detail


def fixed(words: str) -> Detail:
    """A detail that is the same for every row and port."""
    return lambda _row, _column: words


class _OpenInput(NamedTuple):
    """The evidence that ports are unplugged, from the weakest to the strongest."""

    at_level: Mask
    likely: Mask  # at that level, and either quiet or just arrived there with a jump
    proved: Mask  # quiet for too long to be sound
    blame: Blame | None

    @classmethod
    def nowhere(cls, window: Window) -> "_OpenInput":
        no_rows = np.zeros(window.shape, bool)
        return cls(no_rows, no_rows, no_rows, None)

    def among(self, wrong: Mask) -> Mask:
        """Which of these rows with a wrong level are probably open, before there is proof.

        A port with too much gain can wander through that level. It gives itself away by having
        recently been noisy there, or wrong at some other level.
        """
        gave_itself_away = wrong & ~self.likely
        rows_so_far = np.arange(1, len(wrong) + 1)[:, None]
        return wrong & (run_lengths(~gave_itself_away) >= np.minimum(rows_so_far, RECENT_ROWS))


class PortChecks:
    """After each call of `see`, `unsound` marks the rows of the window that cannot be trusted."""

    def __init__(self, layout: RowLayout, limits: QualityLimits) -> None:
        self._layout, self._limits = layout, limits
        nports = len(layout.ports)
        self._neighbours = Neighbours(layout, limits.neighbour_ratio)
        self._stuck = Stretches(nports)
        self._open, self._inverted = Stretches(nports), Stretches(nports)
        # Until some value reaches this level, no port can be open or too high.
        highest = SKY_CEILING if limits.level_high is None else limits.level_high
        self._plain_below = min(limits.open_level - OPEN_WITHIN, highest)
        self.unsound: Mask

    def see(self, window: Window) -> list[PortFault]:
        self.unsound = np.zeros(window.shape, bool)
        faults = list(self._check_slaves(window))
        if self._layout.setup.selftest:
            return [*faults, *self._check_pattern(window)]
        if window.overflowed:
            faults += self._check_overflow(window)
        plain_levels = (
            self._limits.level_low <= window.lowest
            and window.highest < self._plain_below
            and window.highest <= window.lowest * self._limits.neighbour_ratio
        )
        if not plain_levels or self._repeats(window, ignored=self.unsound) is not None:
            faults += self._check_values(window)
        return faults

    def _is_on(self, kind: Check) -> bool:
        return kind.id not in self._limits.off

    def _repeats(self, window: Window, ignored: Mask) -> Mask | None:
        return find_repeats(window, ignored) if self._is_on(DATA_STUCK) else None

    def _claim(self, window: Window, kind: Check, bad: Mask, detail: Detail) -> Iterator[PortFault]:
        """Blame `kind` for those of the `bad` rows that no earlier check has explained."""
        if self._is_on(kind) and (bad := bad & ~self.unsound).any():
            self.unsound |= bad
            yield PortFault(kind, Blame(bad[window.old :]), detail)

    def _check_slaves(self, window: Window) -> Iterator[PortFault]:
        slave_ok, slaves = window.rows["slave_ok"], self._layout.slaves
        if np.count_nonzero(slave_ok) < slave_ok.size:
            failed = ~slave_ok[:, slaves]
            yield from self._claim(window, DATA_SLAVE, failed, lambda _, at: f"slave {slaves[at]}")

    def _check_pattern(self, window: Window) -> Iterator[PortFault]:
        pattern = pattern_words(window.rows["number"]).take(self._layout.index, axis=1)
        wrong = over_phases(np.logical_or, window.sums != pattern)
        is_reversed = wrong.any() and np.array_equal(window.sums, pattern.byteswap())
        seen = "each word came in the other byte order" if is_reversed else "other values came"
        yield from self._claim(window, DATA_PATTERN, wrong, fixed(seen))

    def _check_overflow(self, window: Window) -> Iterator[PortFault]:
        phases = np.array([str(phase) for phase in self._layout.setup.phases])

        def name_phases(row: int, column: int) -> str:
            names = phases[window.sums[row, :, column] == OVERFLOW].tolist()
            return "all phases" if len(names) == len(phases) else " and ".join(names)

        overflowed = over_phases(np.logical_or, window.sums == OVERFLOW)
        yield from self._claim(window, DATA_OVERFLOW, overflowed, name_phases)
        self.unsound |= overflowed  # even with this check off, the marker is not a level

    def _check_values(self, window: Window) -> Iterator[PortFault]:
        limits = self._limits
        level = functools.partial(_describe_level, window)
        unlike_others = functools.partial(level, note=", unlike the other ports")
        unplugged = fixed(f"about {limits.open_level:g} counts per sample, as if unplugged")

        dead = window.cold < limits.no_signal_below
        too_low = fixed(f"under {limits.no_signal_below:g} counts per sample")
        yield from self._claim(window, DATA_NO_SIGNAL, dead, too_low)

        open_input = self._find_open(window)
        may_be_open = open_input.likely  # such ports must not outvote sound ones, whatever is off
        if not self._is_on(DATA_NO_SIGNAL):
            open_input = _OpenInput.nowhere(window)
        self.unsound |= open_input.proved
        if open_input.blame:
            yield PortFault(DATA_NO_SIGNAL, open_input.blame, unplugged)

        above_sky = (window.cold > SKY_CEILING) & (limits.level_high is None) & ~self.unsound
        out_of_range = self._outside_limits(window) | (above_sky & self._layout.switched)
        # An open input may be out of range too, so rows at its level are held back until later.
        yield from self._claim(window, DATA_LEVEL, out_of_range & ~open_input.at_level, level)

        repeats = self._repeats(window, ignored=self.unsound | open_input.at_level)
        if repeats is not None:
            stuck = too_repetitive(window, repeats)
            self.unsound |= stuck
            if blame := self._stuck.see(window, ~over_phases(np.logical_or, repeats), stuck):
                yield PortFault(DATA_STUCK, blame, fixed("the same values keep coming"))

        voters = ~(self.unsound | may_be_open | above_sky)
        departs = self._neighbours.departures(window, voters, ignored=self.unsound)
        yield from self._claim(window, DATA_NO_SIGNAL, open_input.among(departs), unplugged)
        yield from self._claim(window, DATA_LEVEL, departs, unlike_others)
        awaiting_proof = open_input.among(out_of_range)
        yield from self._claim(window, DATA_LEVEL, out_of_range & ~awaiting_proof, level)
        if blame := self._find_inverted_by_noise(window, above_sky):
            yield PortFault(DATA_LEVEL, blame, fixed("too high and too quiet, as if inverted"))
        self.unsound |= open_input.likely  # or it would be taken for a dead diode until proved

    def _outside_limits(self, window: Window) -> Mask:
        """Below `level_low` in any phase, or above `level_high` in the mean of a SIG/REF pair."""
        outside = window.cold < self._limits.level_low
        if (high := self._limits.level_high) is not None:
            rows, nphases, nports = window.sums.shape
            pairs = window.sums.reshape(rows, -1, min(2, nphases), nports).mean(axis=2)
            outside |= over_phases(np.maximum, pairs) > high * window.samples
        return outside

    def _find_open(self, window: Window) -> _OpenInput:
        """Rain can take a sound port to the level of an open input, but it is then much noisier."""
        open_level = self._limits.open_level
        at_level = window.cold > open_level - OPEN_WITHIN
        at_level &= (window.hot < open_level + OPEN_WITHIN) & ~self.unsound
        at_level &= window.hot - window.cold < OPEN_SPREAD
        if not at_level.any():
            return _OpenInput.nowhere(window)
        sigmas = np.where(at_level, changes_in_sigmas(window), np.inf)
        jumped = np.abs(np.diff(window.cold, axis=0, prepend=np.inf)) > OPEN_WITHIN
        still = sigmas < STILL_OPEN
        proof = too_quiet(sigmas, OPEN_QUIET, window.sums.shape[1])
        blame = self._open.see(window, begins=~still, proof=proof)
        return _OpenInput(at_level, still | (at_level & jumped), proof, blame)

    def _find_inverted_by_noise(self, window: Window, above_sky: Mask) -> Blame | None:
        """With one phase, a planet can lift a whole feed above the ceiling, so noise decides."""
        if self._layout.switched or not (self._is_on(DATA_LEVEL) and above_sky.any()):
            return None
        sigmas = np.where(above_sky, changes_in_sigmas(window), np.inf)
        begins = ~above_sky
        begins[1:] |= ~above_sky[:-1]
        return self._inverted.see(window, begins, too_quiet(sigmas, INVERTED_QUIET, nphases=1))


def _describe_level(window: Window, row: int, column: int, note: str = "") -> str:
    cold, hot = f"{window.cold[row, column]:.0f}", f"{window.hot[row, column]:.0f}"
    span = cold if cold == hot else f"{cold} to {hot}"
    return f"{span} counts per sample{note}"
