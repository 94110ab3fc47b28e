"""Checks each row's time stamp and flags against what the scan's header promises."""

import numpy as np
from numpy.typing import NDArray

from ccbmgr.base.times import NS_PER_DAY, NS_PER_S, utc
from ccbmgr.instrument.integrations import Batch, dmjd, unix_ns
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.quality.row_layout import RowLayout
from ccbmgr.quality.window import Mask

DMJD_ROUNDING_NS = 1000  # a file holds each time to better than this

Integers = NDArray[np.int64]


class RowRules:
    """Row n must be stamped start + n × tint, and must have the flags of its place in the cycle."""

    def __init__(self, layout: RowLayout, limits: QualityLimits) -> None:
        self._duration_ns = layout.setup.duration_ns
        # The scan's start is itself taken from a stamp. That one may be early by the tolerance
        # while another is late by as much, so only a greater difference proves a fault.
        self.time_limit_ns = 2 * round(limits.time_tolerance * NS_PER_S) + DMJD_ROUNDING_NS
        lengths = np.array([step.integrations for step in layout.cal_steps])
        self._cycle = int(lengths.sum())
        self._step_ends = np.cumsum(lengths)
        self._step_diodes = np.array([step.diodes for step in layout.cal_steps], np.uint8)
        # We allow one more unusable row than the settling time needs, for the hardware's delays.
        self._last_unusable = self._step_ends - lengths + layout.setup.settling_integs

    def time_errors_ns(self, batch: Batch, numbers: Integers, start_ns: int) -> Integers:
        """How far each stamp is from where it should be."""
        due_ns = numbers * self._duration_ns + start_ns
        errors_ns: Integers = batch["time_ns"] - due_ns
        if np.abs(errors_ns).max() < self.time_limit_ns - DMJD_ROUNDING_NS:
            return errors_ns
        # Round as the file will, so that the daemon and `verify` agree on a stamp at the limit.
        return np.asarray(unix_ns(dmjd(batch["time_ns"])) - due_ns)

    def mistimed(self, errors_ns: Integers) -> Mask:
        return np.abs(errors_ns) >= self.time_limit_ns

    def after_leap_second(self, batch: Batch, errors_ns: Integers, start_ns: int) -> Mask:
        """The rows that are one second behind, after a midnight that could have a leap second."""
        midnight_ns = (start_ns // NS_PER_DAY + 1) * NS_PER_DAY
        ends_a_month = utc(midnight_ns // NS_PER_S).day == 1
        # A server may stamp the extra second as 23:59:60, or give 23:59:59 twice.
        late_enough = batch["time_ns"] >= midnight_ns - NS_PER_S
        return np.asarray(ends_a_month & late_enough & ~self.mistimed(errors_ns + NS_PER_S))

    def flag_errors(
        self, lit: NDArray[np.uint8], usable: Mask, numbers: Integers
    ) -> tuple[NDArray[np.uint8], Mask]:
        """For each row: the diodes whose flags are wrong, and whether it is needlessly unusable."""
        if len(self._step_diodes) == 1:  # the diodes switch only as the scan starts
            return lit ^ self._step_diodes[0], ~usable & (numbers > self._last_unusable[0])
        place = numbers % self._cycle
        step = self._step_ends.searchsorted(place, side="right")
        return lit ^ self._step_diodes[step], ~usable & (place > self._last_unusable[step])
