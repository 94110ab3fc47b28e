"""Estimates of noise and level that a nod, a passing source or a slow drift does not upset."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]
Flags = NDArray[np.bool_]

OUTLIER_SIGMAS = 4
CURVE_REACH_ROWS = 4  # a sharp curve is looked for over this many rows on either side
MIN_CURVE_PAIRS = 50  # with fewer pairs of rows, pure noise can look like a curve

# Neighbouring residuals of pure noise have a correlation of -2/3 about a line, and -4/5 about a
# cubic. A curved signal raises it. Above the first limit a cubic is worth trying. Above the second,
# the signal has raised the noise figure by about a third.
SLIGHTLY_CURVED, CLEARLY_CURVED = -0.6, -0.3
CUBIC_MUST_REDUCE_RMS_TO = 0.97

_SIGMAS_PER_MEDIAN = 1.4826  # the rms of Gaussian noise, divided by its median absolute value


def running_sum(values: NDArray[Any], reach: int) -> NDArray[Any]:
    """The sum of each value and the `reach` values on either side of it."""
    zeros = np.zeros(reach + 1, np.int32)  # flags are added as integers, which is quicker
    padded = np.concatenate([zeros, values, zeros[1:]])
    sums = np.cumsum(padded, out=padded)
    return np.asarray(sums[2 * reach + 1 :] - sums[: len(values)])


def median(values: Values) -> float:
    """The median of numbers that include no NaN. It is several times quicker than numpy's."""
    half, is_odd = divmod(len(values), 2)
    parted = values.copy()
    parted.partition(half)
    return float(parted[half] if is_odd else (parted[:half].max() + parted[half]) / 2)


def spread(deviations: Values) -> float:
    """The rms of noise about zero, estimated so that a few outliers do not change it."""
    return _SIGMAS_PER_MEDIAN * median(np.abs(deviations))


def is_typical(values: Values) -> Flags:
    """False for the outliers among `values`."""
    if not len(values):
        return np.ones(0, bool)
    kept = _is_near(values, values)
    if not kept.all():  # cut again, because many outliers widen the first cut
        kept &= _is_near(values, values[kept])
    return kept


def _is_near(values: Values, sample: Values) -> Flags:
    middle = median(sample)
    return np.abs(values - middle) <= OUTLIER_SIGMAS * spread(sample - middle)


class Scatter(NamedTuple):
    """Sums over the residuals from a local fit. Those of several chunks can be added up."""

    values: float = 0  # the number of residuals
    squares: float = 0  # the sum of their squares
    pairs: float = 0  # the number of pairs of neighbouring residuals
    products: float = 0  # the sum of the products of those pairs

    @property
    def rms(self) -> float:
        return math.sqrt(self.squares / self.values) if self.values else math.nan

    def is_curved(self, correlation: float = CLEARLY_CURVED) -> bool:
        """Whether the residuals include a signal that curves too sharply for the fit."""
        if self.pairs < MIN_CURVE_PAIRS:
            return False
        return self.products / self.pairs > correlation * self.rms**2


def noise_in(times: Values, values: Values) -> Scatter:
    """Measure noise by how far each value lies from the straight line through its neighbours.

    That removes a source's slope. A cubic removes its curve too, but spreads a jump over more
    values, so the cubic is used only where it does clearly better.
    """
    line = _scatter_about_polynomial(times, values, degree=1)
    if not line.is_curved(SLIGHTLY_CURVED):
        return line
    cubic = _scatter_about_polynomial(times, values, degree=3)
    is_better = cubic.pairs >= MIN_CURVE_PAIRS and cubic.rms < CUBIC_MUST_REDUCE_RMS_TO * line.rms
    return cubic if is_better else line


def _scatter_about_polynomial(times: Values, values: Values, degree: int) -> Scatter:
    """Residuals are left out where the values jump, spike or curve sharply."""
    residuals = _local_residuals(times, values, degree)
    if not len(residuals):
        return Scatter()
    # Noise nearly cancels in a running sum of residuals, while a curve adds up.
    curve = running_sum(residuals, CURVE_REACH_ROWS)
    kept = np.abs(curve) <= OUTLIER_SIGMAS * spread(curve)
    kept[kept] = is_typical(residuals[kept])
    residuals *= kept
    return Scatter(
        values=float(kept.sum()),
        squares=float(residuals @ residuals),
        pairs=float((kept[1:] & kept[:-1]).sum()),
        products=float(residuals[1:] @ residuals[:-1]),
    )


def _local_residuals(times: Values, values: Values, degree: int) -> Values:
    """The divided difference of each run of `degree` + 2 values, which is zero for a polynomial.

    It is scaled so that white noise keeps its rms. Runs whose times do not increase are skipped.
    """
    points = range(degree + 2)
    runs = max(0, len(values) - degree - 1)
    times = times.astype(np.float64, copy=False)
    run_times = [times[point : point + runs] for point in points]
    run_values = [values[point : point + runs] for point in points]
    if not (times[1:] > times[:-1]).all():
        in_order = np.logical_and.reduce([a < b for a, b in itertools.pairwise(run_times)])
        run_times = [each[in_order] for each in run_times]
        run_values = [each[in_order] for each in run_values]

    weights = [1 / math.prod(run_times[i] - run_times[j] for j in points if j != i) for i in points]
    differences = sum(weights[i] * run_values[i] for i in points)
    return np.asarray(differences / np.sqrt(sum(weight**2 for weight in weights)))


def source_in_level(level: Values, sig_ref: Values) -> Values:
    """How much a source that comes and goes adds to each level. Both arrays are in time order.

    In either beam, a source raises the level by half of the distance that it moves SIG − REF from
    its standing offset. The offset is not known, so many are tried, and the one that leaves the
    smoothest level is taken.
    """
    if len(level) < 2:
        return np.zeros(len(level))
    quantiles = np.quantile(sig_ref, np.linspace(0.005, 0.995, 64))
    trial_offsets = np.concatenate([quantiles, np.linspace(quantiles[0], quantiles[-1], 128)])
    added = np.abs(sig_ref - trial_offsets[:, None]) / 2
    roughness = (np.diff(level - added) ** 2).sum(axis=1)
    return np.array(added[roughness.argmin()])
