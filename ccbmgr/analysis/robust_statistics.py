"""Estimates from one port's values that a nod, a passing source or a drift does not upset."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]
Flags = NDArray[np.bool_]

OUTLIER_SIGMAS = 4
CURVE_REACH = 4  # rows
CURVE_LEAST = 50  # pairs; in fewer, chance can look like a curve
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


class Scatter(NamedTuple):
    """Sums over deviations from a local fit: of their squares, and of each times the next."""

    values: float = 0
    squares: float = 0
    pairs: float = 0
    products: float = 0

    @property
    def rms(self) -> float:
        return math.sqrt(self.squares / self.values) if self.values else math.nan

    def is_curved(self, over: float = -0.3) -> bool:
        """Noise has a correlation of -2/3 off a line, and -4/5 off a cubic. A curve raises it."""
        return self.pairs >= CURVE_LEAST and self.products / self.pairs > over * self.rms**2


def noise_in(times: Values, values: Values) -> Scatter:
    """How far each value is off the line through its neighbours, scaled to the rms of one value.

    That takes out a source's slope. A cubic takes out its curve too, but spreads a jump over more
    values, so it is used only where it does clearly better.
    """
    line = _off_polynomial(times, values, degree=1)
    if not line.is_curved(over=-0.6):
        return line
    cubic = _off_polynomial(times, values, degree=3)
    return cubic if cubic.pairs >= CURVE_LEAST and cubic.rms < 0.97 * line.rms else line


def _off_polynomial(times: Values, values: Values, degree: int) -> Scatter:
    """Of divided differences, less those at which the values jump or curve more sharply."""
    points = range(degree + 2)
    count = max(0, len(values) - degree - 1)
    at = [times[point : point + count] for point in points]
    rising = np.logical_and.reduce([later > earlier for earlier, later in itertools.pairwise(at)])
    if not rising.any():
        return Scatter()
    at = [each[rising].astype(np.float64) for each in at]
    weights = [1 / math.prod(at[i] - at[j] for j in points if j != i) for i in points]
    off = sum(weights[i] * values[i : i + count][rising] for i in points)
    off = np.asarray(off / np.sqrt(sum(weight**2 for weight in weights)))
    curve = running_sum(off, CURVE_REACH)  # in which noise all but cancels, and a curve adds up
    kept = np.abs(curve) <= OUTLIER_SIGMAS * spread(curve)
    usual = without_outliers(off[kept])
    kept &= (usual.min() <= off) & (off <= usual.max())
    off *= kept
    pairs = kept[1:] & kept[:-1]
    return Scatter(*map(float, (kept.sum(), off @ off, pairs.sum(), off[1:] @ off[:-1])))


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
