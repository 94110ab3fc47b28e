"""One port's gain and its error, from the sizes of its cal steps and the diodes' temperatures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ccbmgr.analysis.port_sums import DiodeStep
from ccbmgr.instrument.setup import Diode

# With fewer groups of cal cycles than this, their scatter is a poor measure of the error.
MIN_GROUPS_FOR_SCATTER = 8
SIGMAS_BEYOND_NOISE = 5


@dataclass(frozen=True)
class Tcal:
    """A diode's temperature over a port's band, and the table of the cal file that gave it."""

    diode: Diode
    tcal_k: float
    hdu: int
    receptor: str
    date: str
    counts_per_k: float  # the gain by this diode alone

    @property
    def table(self) -> str:
        """For example, `HDU 5 (R1, 2010-12-01)`."""
        details = ", ".join(filter(None, (self.receptor, self.date)))
        return f"HDU {self.hdu}" + (f" ({details})" if details else "")


@dataclass(frozen=True)
class Gain:
    """The figures are NaN for a port that cannot be calibrated."""

    counts_per_k: float = math.nan
    error: float = math.nan  # it includes the next two, but no error that both Tcals share
    # As shares of the gain, and 0 if noise could explain them:
    diodes_differ: float = 0  # how far either diode's own gain is from it
    changed: float = 0  # how far the gain in any period of the scan is from it
    tcals: tuple[Tcal, ...] = ()


def gain_from_steps(steps: Sequence[DiodeStep], tcals: Sequence[Tcal], noise: float) -> Gain:
    """`steps` and `tcals` have an entry for each diode that is used. `noise` is that of one row."""
    kelvin = sum(tcal.tcal_k for tcal in tcals)
    gain = sum(abs(step.mean) for step in steps) / kelvin
    diodes_differ = changed = 0.0
    for step, tcal in zip(steps, tcals, strict=True):
        cycles = step.period_cycles.sum()
        from_other_diode = _beyond_noise(abs(step.mean) - gain * tcal.tcal_k, noise, cycles)
        diodes_differ = max(diodes_differ, from_other_diode / tcal.tcal_k / gain)
        for mean, its_cycles in zip(step.period_means, step.period_cycles, strict=True):
            from_own_mean = _beyond_noise(mean - step.mean, noise, its_cycles)
            changed = max(changed, from_own_mean / abs(step.mean))
    error = math.hypot(_error_of_sum(steps, noise) / kelvin, diodes_differ * gain, changed * gain)
    return Gain(gain, error, float(diodes_differ), float(changed), tuple(tcals))


def _beyond_noise(difference: float, noise: float, cycles: float) -> float:
    """The size of a difference in the mean step of so many cycles, or 0 if it may be noise."""
    may_be_noise = abs(difference) <= SIGMAS_BEYOND_NOISE * noise / math.sqrt(max(1, cycles))
    return 0 if may_be_noise else abs(difference)


def _error_of_sum(steps: Sequence[DiodeStep], noise: float) -> float:
    """The standard error of the sum of the steps' sizes, in counts per sample.

    The two diodes' steps are measured from the same rows, so their errors are not independent.
    That is why they are added up within each group of cal cycles before the scatter is taken.
    """
    group_sums = np.sum([np.sign(step.mean) * step.group_means for step in steps], axis=0)
    group_sums = group_sums[np.isfinite(group_sums)]
    groups = len(group_sums)
    if groups >= MIN_GROUPS_FOR_SCATTER:
        return float(group_sums.std(ddof=1)) / math.sqrt(groups)
    # A step is measured from a single row on either side, so it is about as noisy as one row.
    return sum(max(noise / math.sqrt(max(1, groups)), step.source_error) for step in steps)
