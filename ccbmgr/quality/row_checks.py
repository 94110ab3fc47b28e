"""What a header promises of each row. Each rule gives a mask of the rows that break it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ccbmgr.base.times import NS_PER_DAY, NS_PER_S, utc
from ccbmgr.instrument.integrations import Batch, diodes_on, dmjd, unix_ns
from ccbmgr.instrument.setup import A, B, CalStep, Setup

TIME_TOLERANCE_NS = 5000  # a DMJD is good to a microsecond

Mask = NDArray[np.bool_]


def time_errors_ns(batch: Batch, start_ns: int, setup: Setup) -> NDArray[np.int64]:
    """How far each stamp is from start + n × tint."""
    due_ns = batch["number"] * np.int64(setup.duration_ns) + start_ns
    errors_ns = np.asarray(batch["time_ns"] - due_ns)
    if (np.abs(errors_ns) > TIME_TOLERANCE_NS // 2).any():
        # As its file will have it, since the rounding can carry a stamp across the limit.
        return np.asarray(unix_ns(dmjd(batch["time_ns"])) - due_ns)
    return errors_ns


def off_step(errors_ns: NDArray[np.int64]) -> Mask:
    return np.abs(errors_ns) >= TIME_TOLERANCE_NS


def after_leap_second(batch: Batch, start_ns: int, errors_ns: NDArray[np.int64]) -> Mask:
    """A second behind, since a midnight that ended a month. Only those can have a leap second."""
    midnight_ns = (start_ns // NS_PER_DAY + 1) * NS_PER_DAY
    if utc(midnight_ns // NS_PER_S).day != 1:
        return np.zeros(len(batch), dtype=bool)
    # A server may stamp the extra second as 23:59:60, or give 23:59:59 twice.
    return np.asarray(
        ~off_step(errors_ns + NS_PER_S) & (batch["time_ns"] >= midnight_ns - NS_PER_S)
    )


def wrong_diodes(batch: Batch, steps: Sequence[CalStep]) -> NDArray[np.uint8]:
    """For each row, the set of diodes whose flags leave the cal cycle."""
    flagged = batch["cal_a"] * np.uint8(A) | batch["cal_b"] * np.uint8(B)
    if len(steps) == 1:
        return np.asarray(flagged ^ np.uint8(steps[0].diodes))
    return np.asarray(flagged ^ diodes_on(steps, batch["number"].astype(np.int64)))


def needlessly_unusable(batch: Batch, steps: Sequence[CalStep], setup: Setup) -> Mask:
    """Unusable, although the scan's start and every change of a diode are long enough ago."""
    unusable: Mask = ~batch["usable"]
    if not unusable.any():
        return unusable
    since = batch["number"].astype(np.int64)
    if len(steps) > 1:
        begins = np.cumsum([0, *(step.integrations for step in steps)])
        since %= begins[-1]
        since -= begins[np.searchsorted(begins, since, side="right") - 1]
    return unusable & (since > setup.settling_integs)  # one to spare, for the hardware's delays
