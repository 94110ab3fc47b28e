"""Estimates from one port's values that a nod, a passing source or a drift does not upset."""

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]
Flags = NDArray[np.bool_]

OUTLIER_SIGMAS = 4
CURVE_REACH = 4  # rows
_SIGMAS_PER_MEDIAN = 1.4826  # of the absolute values of Gaussian noise


def running_sum(values: Values | Flags, reach: int) -> Values:
    """Of each value and the `reach` on either side of it."""
    sums = np.cumsum(np.pad(values, (reach + 1, reach)), dtype=np.float64)
    return np.asarray(sums[2 * reach + 1 :] - sums[: len(values)])


def spread(deviations: Values) -> float:
    """The rms of noise about zero, which a minority of wild values does not change."""
    return _SIGMAS_PER_MEDIAN * float(np.median(np.abs(deviations)))


def without_outliers(values: Values) -> Values:
    for _ in range(2):  # many outliers widen the first cut
        if len(values):
            deviations = values - np.median(values)
            values = values[np.abs(deviations) <= OUTLIER_SIGMAS * spread(deviations)]
    return values


def noise_in(times: Values, values: Values) -> Values:
    """How far each value is off the line through its neighbours, scaled to the rms of one value.

    That takes out a source's slope. Values at which it jumps or curves are left out.
    """
    before, after = np.diff(times)[:-1], np.diff(times)[1:]
    rising = (before > 0) & (after > 0)
    share = before[rising] / (before + after)[rising]
    line = (1 - share) * values[:-2][rising] + share * values[2:][rising]
    off = (values[1:-1][rising] - line) / np.sqrt(1 + share**2 + (1 - share) ** 2)
    if not len(off):
        return np.empty(0)
    curve = running_sum(off, CURVE_REACH)  # in which noise all but cancels, and a curve adds up
    return without_outliers(off[np.abs(curve) <= OUTLIER_SIGMAS * spread(curve)])


def source_in_level(level: Values, sig_ref: Values) -> float:
    """What a source that comes and goes adds to the mean level, given both in time order.

    In either beam, a source adds to the level half of what it moves SIG − REF from its standing
    offset. That offset is taken as the one which leaves the smoothest level.
    """
    if len(level) < 2:
        return 0.0
    quantiles = np.quantile(sig_ref, np.linspace(0.005, 0.995, 64))
    offsets = np.concatenate([quantiles, np.linspace(quantiles[0], quantiles[-1], 128)])
    added = np.abs(sig_ref - offsets[:, None]) / 2
    return float(added[(np.diff(level - added) ** 2).sum(axis=1).argmin()].mean())
