"""Finds narrow lines, such as mains pick-up, in a noise spectrum."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ccbmgr.analysis.robust_statistics import Values, spread

MAX_CHANNELS = 1024  # the spectrum is averaged down to this many channels before the search
FLOOR_REACH = 15  # the noise floor is the median over this many channels on either side
PEAK_REACH = 3  # a peak is the highest within this many channels on either side
# A peak must be this many times the floor, and this many times the spectrum's scatter above it.
MIN_OVER_FLOOR, MIN_SIGMAS = 2, 6
# An echo has less than this share of the rms of its line. The nearest echoes can be stronger.
MAX_ECHO_SHARE, MAX_NEAREST_ECHO_SHARE = 0.25, 0.75
ECHO_TOLERANCE = 0.01  # of the cal cycle's rate


class _Peak(NamedTuple):
    hz: float
    rms: float


def find_lines(frequency_hz: Values, density: Values, cal_hz: float | None) -> dict[float, float]:
    """The rms of each line, by its frequency, strongest first. `cal_hz` is the cal cycle's rate.

    Removing the cal steps from a strong line leaves weaker copies of it, which are not listed.
    """
    lines: list[_Peak] = []
    for peak in sorted(_peaks(frequency_hz, density), key=lambda peak: -peak.rms):
        if not (cal_hz and any(_is_echo(peak, stronger, cal_hz) for stronger in lines)):
            lines.append(peak)
    return {line.hz: line.rms for line in lines}


def _is_echo(peak: _Peak, line: _Peak, cal_hz: float) -> bool:
    """Echoes lie at whole multiples of `cal_hz` from the line, its mirror image, or zero."""
    cycles_away = max(1, abs(peak.hz - line.hz) / cal_hz)
    is_weak = peak.rms / line.rms < max(MAX_ECHO_SHARE, MAX_NEAREST_ECHO_SHARE / cycles_away)
    misses_hz = (math.remainder(peak.hz - origin, cal_hz) for origin in (line.hz, -line.hz, 0))
    return is_weak and any(abs(miss) < ECHO_TOLERANCE * cal_hz for miss in misses_hz)


def _peaks(frequency_hz: Values, density: Values) -> list[_Peak]:
    if len(density) < 4 * FLOOR_REACH or not density.all():
        return []
    width = math.ceil(len(density) / MAX_CHANNELS)
    starts = np.arange(0, len(density), width)
    coarse = np.add.reduceat(density, starts) / np.diff(starts, append=len(density))

    # The spectrum falls steeply at the low end, so hold it there. Aliasing mirrors it at the top.
    padded = np.pad(np.pad(coarse, (FLOOR_REACH, 0), "edge"), (0, FLOOR_REACH), "reflect")
    neighbours = sliding_window_view(padded, 2 * FLOOR_REACH + 1)
    nearest = neighbours[:, FLOOR_REACH - PEAK_REACH : FLOOR_REACH + PEAK_REACH + 1]
    floor = np.median(neighbours, axis=1)
    height = np.log(coarse / floor)
    stands_out = height > max(MIN_SIGMAS * spread(height), math.log(MIN_OVER_FLOOR))

    peaks = []
    for channel in np.flatnonzero(stands_out & (coarse == nearest.max(axis=1))):
        around = slice(max(0, (channel - 2) * width), (channel + 3) * width)
        excess = (density[around] - floor[channel]).clip(0)
        centre_hz = float(np.average(frequency_hz[around], weights=excess**2))
        rms = math.sqrt(excess.sum() * (frequency_hz[1] - frequency_hz[0]))
        peaks.append(_Peak(centre_hz, rms))
    return peaks
