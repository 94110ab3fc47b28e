"""Finding the lines in a spectrum of noise."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ccbmgr.analysis.robust_statistics import Values, spread

CHANNELS = 1024
FLOOR_REACH, PEAK_REACH = 15, 3  # channels
LEAST_SIGMAS, LEAST_RATIO = 6, 2
ECHO_MOST, NEAREST_ECHO_MOST = 0.25, 0.75  # of the rms of the line that makes it


def find_lines(frequency_hz: Values, density: Values, cal_hz: float | None) -> dict[float, float]:
    """The rms of each line by its frequency, strongest first.

    Cutting the cal steps out of a strong line leaves echoes at whole multiples of the cal cycle's
    rate from it, from its mirror image and from zero. They are not listed.
    """
    lines: dict[float, float] = {}
    for hz, rms in sorted(_peaks(frequency_hz, density), key=lambda peak: -peak[1]):
        stronger = lines.items()
        if not (cal_hz and any(_is_echo(hz, rms / its, line, cal_hz) for line, its in stronger)):
            lines[hz] = rms
    return lines


def _is_echo(hz: float, share: float, line_hz: float, cal_hz: float) -> bool:
    most = max(ECHO_MOST, NEAREST_ECHO_MOST / max(1, abs(hz - line_hz) / cal_hz))
    apart = (math.remainder(hz + sign * line_hz, cal_hz) for sign in (-1, 0, 1))
    return share < most and any(abs(by) < cal_hz / 100 for by in apart)


def _peaks(frequency_hz: Values, density: Values) -> list[tuple[float, float]]:
    """Those that stand out of the running median by more than the spectrum's own scatter."""
    if len(density) < 4 * FLOOR_REACH or not density.all():
        return []
    width = -(-len(density) // CHANNELS)
    starts = np.arange(0, len(density), width)
    coarse = np.add.reduceat(density, starts) / np.diff(starts, append=len(density))
    # Held at the low end, where it falls steeply, and mirrored at the top, as aliasing has it.
    padded = np.pad(np.pad(coarse, (FLOOR_REACH, 0), "edge"), (0, FLOOR_REACH), "reflect")
    around = sliding_window_view(padded, 2 * FLOOR_REACH + 1)
    floor = np.median(around, axis=1)
    height = np.log(coarse / floor)
    least = max(LEAST_SIGMAS * spread(height), math.log(LEAST_RATIO))
    highest = around[:, FLOOR_REACH - PEAK_REACH : FLOOR_REACH + PEAK_REACH + 1].max(axis=1)
    peaks = []
    for peak in np.flatnonzero((height > least) & (coarse == highest)):
        part = slice(max(0, (peak - 2) * width), (peak + 3) * width)
        excess = (density[part] - floor[peak]).clip(0)
        centre_hz = float(np.average(frequency_hz[part], weights=excess**2))
        peaks.append((centre_hz, math.sqrt(excess.sum() * (frequency_hz[1] - frequency_hz[0]))))
    return peaks
