"""The statistics of a nod: one port's fit, and the search for what may have spoiled it.

A bend or a jump in the baseline can pass for a source, and yet hardly add to the scatter of the
bins. So each of those shapes is also tried against the residuals: on each port, and on all ports
together, where a faint cloud shows best.
"""

import math
from collections.abc import Sequence

import numpy as np

from ccbmgr.analysis.robust_statistics import Values

WAVER = 0.01  # the share by which a source may vary, since pointing is never perfect
MAX_JUMPS_TRIED = 200
# A nod is not steady if its scatter, or one of the shapes, is this many sigmas beyond the noise.
UNSTEADY_SIGMAS = 4.5
# Above these sigmas, a shape is likely enough that the error should allow for it. The second is
# higher because there are many ports, and noise would often reach it on one of them.
SUSPECT_SIGMAS_TOGETHER, SUSPECT_SIGMAS_ALONE = 2, 3.5


class PortFit:
    """A least-squares fit of the source, a constant and a slope to one port's bins, in kelvin.

    `pattern` is +1 in the bins with the source in the port's own feed, and −1 in the others.
    `weights` are 1 / variance by the noise from row to row, and 0 for an empty bin.
    """

    def __init__(self, seconds: Values, pattern: Values, kelvin: Values, weights: Values) -> None:
        centred_s = seconds - seconds.mean()
        terms = np.column_stack([pattern, np.ones(len(seconds)), centred_s])
        covariance = np.linalg.inv(terms.T * weights @ terms)
        solve = covariance @ terms.T * weights  # turns bins into (source, constant, slope)
        kelvin = np.nan_to_num(kelvin)
        solution = solve @ kelvin
        self.model: Values = terms @ solution
        self.source_k = float(solution[0])

        squares = weights * (kelvin - self.model) ** 2
        self.freedom = int(np.count_nonzero(weights)) - len(solution)
        self.noise_error_k = math.sqrt(covariance[0, 0] * squares.sum() / self.freedom)
        self.waver_k = WAVER * abs(self.source_k)
        self.chi2 = float((squares / (1 + weights * self.waver_k**2)).sum() / self.freedom)

        # The fit takes part of each shape for a source, and leaves part of it in the residuals.
        shapes = _bend_and_jumps(centred_s)
        absorbed = solve @ shapes
        leftovers = shapes - terms @ absorbed
        self.source_per_shape: Values = absorbed[0]
        self.shape_weights: Values = weights @ leftovers**2
        self.shape_matches: Values = weights * (kelvin - self.model) @ leftovers
        self.total_weight = float(weights.sum())

    @property
    def scatters_too_much(self) -> bool:
        """The cube root of a reduced chi-squared is nearly normal (Wilson and Hilferty)."""
        variance = 2 / (9 * self.freedom)
        return math.cbrt(self.chi2) > 1 - variance + UNSTEADY_SIGMAS * math.sqrt(variance)


def _bend_and_jumps(centred_s: Values) -> Values:
    """(bins, shapes): a parabola, and then a unit jump after each bin."""
    jump_after_s = centred_s[: -1 : math.ceil(len(centred_s) / MAX_JUMPS_TRIED)]
    return np.column_stack([(centred_s / centred_s[-1]) ** 2, centred_s[:, None] > jump_after_s])


class Wander:
    """The size of each shape in the residuals of one port, or of several ports together.

    `signs` turn each port's SIG − REF into feed 1 minus feed 2, which is what a cloud moves.
    """

    def __init__(self, fits: Sequence[PortFit], signs: Sequence[int]) -> None:
        self._fits = fits
        matches = np.array(signs) @ np.array([fit.shape_matches for fit in fits])
        weights = np.sum([fit.shape_weights for fit in fits], axis=0)
        # A shape that the fit absorbs whole leaves no trace, so it cannot be measured.
        total_weight = sum(fit.total_weight for fit in fits)
        weights[weights < 1e-9 * total_weight] = math.inf
        self._size_errors = 1 / np.sqrt(weights)
        self._sigmas = np.abs(matches) * self._size_errors
        self._waver_sigmas = math.sqrt(sum(fit.total_weight * fit.waver_k**2 for fit in fits))

    @property
    def is_too_large(self) -> bool:
        return bool(self._sigmas.max() > math.hypot(UNSTEADY_SIGMAS, self._waver_sigmas))

    def doubt_k(self, fit: PortFit) -> float:
        """How far the suspected shapes could have moved the source of one of the ports."""
        suspect = SUSPECT_SIGMAS_TOGETHER if len(self._fits) > 1 else SUSPECT_SIGMAS_ALONE
        sizes = np.sqrt((self._sigmas**2 - suspect**2).clip(0)) * self._size_errors
        return float(np.abs(sizes * fit.source_per_shape).max())
