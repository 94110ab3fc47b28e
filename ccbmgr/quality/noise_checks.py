"""Finds ports that have too little noise to be looking at the sky.

The radiometer equation gives the noise of sound data from their level alone. Both checks here blame
a port only for something that such noise would do by chance less than once in 10^14 tries. A year
of 16 ports at 1 kHz is 5 × 10^11 tries.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ccbmgr.base.times import TICKS_PER_S
from ccbmgr.quality.window import Levels, Mask, Window, over_phases, run_lengths

BANDWIDTH_HZ = 3.5e9  # of a Ka-band port; a band several times wider still has noise enough
PROOF_DIGITS = 14  # the odds against chance that count as proof, as a power of ten
# However great the noise, we credit one repeat with odds of at most 10^4. So it takes at least
# four to prove a port stuck: one row with four phases, two rows with two, or four with one.
DIGITS_PER_REPEAT = (1, 4)
FEWEST_REPEATS = math.ceil(PROOF_DIGITS / DIGITS_PER_REPEAT[1])


def radiometer_noise(sums: NDArray[np.uint32], samples: int) -> Levels:
    """The rms that sound data of this size have, in the same units."""
    return np.asarray(sums / math.sqrt(BANDWIDTH_HZ * samples / TICKS_PER_S))


def changes_in_sigmas(window: Window) -> Levels:
    """(rows, NPORTS): the largest change of any phase since the row before, over its noise."""
    sums = window.sums
    change = np.abs(np.subtract(sums[1:], sums[:-1], dtype=np.float64))
    sigmas = np.full(window.shape, np.inf)
    sigmas[1:] = over_phases(np.maximum, change / (radiometer_noise(sums[1:], window.samples) + 1))
    return sigmas


def too_quiet(sigmas: Levels, limit: float, nphases: int) -> Mask:
    """Where the changes have stayed under `limit` sigmas for longer than chance allows."""
    # A normal distribution is nowhere denser than 0.4 per sigma, and the range is 2 × limit wide.
    digits_per_row = -math.log10(0.4 * 2 * limit) * nphases
    return run_lengths(sigmas < limit) >= PROOF_DIGITS / digits_per_row


def find_repeats(window: Window, ignored: Mask) -> Mask | None:
    """The values that equal one of the two before them, or None if there are too few to matter.

    Looking back two rows also catches a pair of stale buffers that are sent in turn. The rows
    that are `ignored` have another fault, such as a dead port's, that explains their repeats.
    """
    sums = window.sums
    repeats = np.zeros(sums.shape, bool)
    np.equal(sums[1:], sums[:-1], out=repeats[1:])
    repeats[2:] |= sums[2:] == sums[:-2]
    if np.count_nonzero(ignored):
        repeats &= ~ignored[:, None]
    if np.count_nonzero(repeats) < FEWEST_REPEATS:
        return None
    # A large batch always has a few by chance, but they are not close together on one port.
    row, cell = np.divmod(np.flatnonzero(repeats), sums[0].size)
    places = np.sort(cell % sums.shape[2] * 2 * len(sums) + row)
    spread = places[FEWEST_REPEATS - 1 :] - places[: 1 - FEWEST_REPEATS]
    return repeats if spread.min() < FEWEST_REPEATS else None


def too_repetitive(window: Window, repeats: Mask) -> Mask:
    """Where a port has repeated its values more often than its noise could by chance."""
    # Noise of rms s gives one of two particular values at most once in s / 0.8 tries.
    odds = radiometer_noise(window.sums, window.samples) / 0.8
    digits = np.log10(odds + 1).clip(*DIGITS_PER_REPEAT)
    return over_phases(np.add, run_lengths(repeats) * digits) >= PROOF_DIGITS
