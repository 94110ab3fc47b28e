"""Each port's noise spectrum and Allan deviation, from its clean rows, in bounded memory."""

import collections
import math
from dataclasses import dataclass

import numpy as np

from ccbmgr.analysis import residuals
from ccbmgr.analysis.ccb_scan import CcbScan, open_scan
from ccbmgr.analysis.interference import find_lines
from ccbmgr.analysis.overrides import AnyPath, Overrides
from ccbmgr.analysis.robust_statistics import Flags, Values, running_sum
from ccbmgr.base.errors import FileError

MIN_ROWS = 64
MOST_BLOCK_ROWS = 2**17
WINDOWS_PER_BLOCK = 4  # so a window of the spectrum has up to 32,768 rows
HOLE_REACH_ROWS = 16  # a hole of up to twice this many rows is filled in
MIN_ALLAN_PAIRS = 3


@dataclass(frozen=True, eq=False)
class PortNoise:
    """The noise of SIG − REF (or of the power, with one phase), in counts per sample."""

    port: int
    frequency_hz: Values
    density: Values  # one-sided, in counts² per hertz
    lines: dict[float, float]  # the rms of each line, by its frequency in Hz, strongest first
    tau_s: Values
    allan: Values  # the Allan deviation at each `tau_s`
    radiometer_density: float  # NaN if the bandwidth is not known
    radiometer_allan: Values  # for radiometer noise with the same rows missing
    left_out: float  # the share of the clean rows that were left out because a source moved
    not_clean: float  # the share of the file's rows that were left out because they are not clean


def measure_noise(path: AnyPath, if_path: AnyPath | None = None) -> list[PortNoise]:
    """What `ccbmgr plot --noise` draws, for each port of a CCB file. Raises FileError."""
    with open_scan(path, Overrides.of(if_path)) as scan:
        return noise_of(scan)


def noise_of(scan: CcbScan) -> list[PortNoise]:
    rows = scan.reader.table.nrows
    if rows < MIN_ROWS:
        path = scan.reader.file.path
        raise FileError(f"{path}: a spectrum needs {MIN_ROWS} rows, and it has {rows}")
    block_rows = min(MOST_BLOCK_ROWS, 2 ** (rows - 1).bit_length())
    meters = [_NoiseMeter(scan, column, block_rows) for column in range(len(scan.ports))]
    for block in residuals.blocks(scan, block_rows):
        for meter in meters:
            meter.add(block)
    return [meter.result() for meter in meters]


class _NoiseMeter:
    """Gathers one port's spectrum and Allan deviation, a block at a time."""

    def __init__(self, scan: CcbScan, column: int, block_rows: int) -> None:
        self._scan, self._column, self._setup = scan, column, scan.reader.setup
        self._spectrum = _Spectrum(block_rows // WINDOWS_PER_BLOCK)
        self._allan = _Allan(block_rows)
        self._clean_rows = self._moving_rows = 0

    def add(self, block: residuals.Block) -> None:
        values = block.values[self._column].astype(np.float64)
        base_state = self._scan.clean_statistics.ports[self._column].base_state
        values = residuals.without_cal(values, block.states, base_state, self._setup)
        moving = residuals.source_is_moving(values, self._setup.duration_s)
        clean = ~np.isnan(values)
        self._clean_rows += int(np.count_nonzero(clean))
        self._moving_rows += int(np.count_nonzero(clean & moving))
        present = clean & ~moving
        values[~present] = 0
        self._spectrum.add(values, present, moving)
        self._allan.add(block.index, np.array([values, present, moving]))

    def result(self) -> PortNoise:
        setup, row_s = self._setup, self._setup.duration_s
        diodes_switch = len(setup.cal_steps("XL")) > 1
        cal_hz = 1 / (setup.cal_cycle_integs * row_s) if diodes_switch else None
        frequency_hz, density = self._spectrum.result(row_s)
        rows_per_mean, deviation, white_deviation = self._allan.result()
        radiometer = self._scan.radiometer[self._column]
        return PortNoise(
            port=self._scan.ports[self._column],
            frequency_hz=frequency_hz,
            density=density,
            lines=find_lines(frequency_hz, density, cal_hz),
            tau_s=rows_per_mean * row_s,
            allan=deviation,
            radiometer_density=2 * radiometer**2 * row_s,
            radiometer_allan=radiometer * white_deviation,
            left_out=self._moving_rows / max(1, self._clean_rows),
            not_clean=self._scan.not_clean[self._column],
        )


class _Spectrum:
    """Welch's method, with Hann windows that overlap by half and give a long gap no weight.

    If half of the rows are missing, noise slower than about 30 rows reads twice its true density.
    """

    def __init__(self, window_rows: int) -> None:
        self._window_rows = window_rows
        self._hann = np.hanning(window_rows + 1)[:-1]
        self._power = np.zeros(window_rows // 2 + 1)
        self._weight = 0.0
        self._longest_stretch = 0

    def add(self, values: Values, present: Flags, moving: Flags) -> None:
        """`values` are 0 where they are not `present`."""
        if not present.any():
            return
        values = self._without_levels(values, present, moving)

        rows_nearby = running_sum(present, HOLE_REACH_ROWS)
        far_from_gaps = running_sum(rows_nearby == 0, HOLE_REACH_ROWS) == 0
        share_present = (present & far_from_gaps).sum() / max(1, far_from_gaps.sum())
        if not share_present:
            return
        # Fill each short hole with the local mean; otherwise holes that repeat with the cal cycle
        # would turn drift into lines. The other rows' fast noise is scaled up to make up for them.
        local_mean = running_sum(values, HOLE_REACH_ROWS) / rows_nearby.clip(1)
        values = local_mean + present * (values - local_mean) / np.sqrt(share_present)
        # Fade out towards a long gap, since a sharp edge spreads slow noise over all frequencies.
        fade = (running_sum(far_from_gaps, HOLE_REACH_ROWS) / HOLE_REACH_ROWS - 1).clip(0, 1)
        self._add_windows(values, fade * far_from_gaps)

    def _without_levels(self, values: Values, present: Flags, moving: Flags) -> Values:
        """Subtract the mean of each stretch between two moves of a source."""
        starts = np.append(0, 1 + np.flatnonzero(moving[:-1] & ~moving[1:]))
        sizes = np.add.reduceat(present, starts, dtype=np.int64)
        means = np.add.reduceat(values, starts) / sizes.clip(1)
        self._longest_stretch = max(self._longest_stretch, int(sizes.max()))
        return np.asarray(present * (values - means.repeat(np.diff(starts, append=len(values)))))

    def _add_windows(self, values: Values, weights: Values) -> None:
        size = self._window_rows
        for start in range(0, len(values) - size + 1, size // 2):
            part = slice(start, start + size)
            window = self._hann * weights[part]
            if total := window.sum():
                centred = values[part] - values[part] @ window / total
                self._power += np.abs(np.fft.rfft(window * centred)) ** 2
                self._weight += float(window @ window)

    def result(self, row_s: float) -> tuple[Values, Values]:
        """The frequencies, and the one-sided density at each."""
        if not self._weight:
            return np.empty(0), np.empty(0)
        # Subtracting each stretch's mean has emptied the channels below this one.
        first = max(2, math.ceil(self._window_rows / self._longest_stretch))
        frequency_hz = np.fft.rfftfreq(self._window_rows, row_s).astype(np.float64)
        return frequency_hz[first:], 2 * row_s * self._power[first:] / self._weight


class _Allan:
    """The Allan variance of means over 1, 2, 4 ... rows, which do not overlap.

    It works on `bins`, a (3, n) array that holds each bin's sum, its number of values, and its
    number of rows in which a source moved. A bin is used if it is half full and no source moved.
    """

    def __init__(self, block_rows: int) -> None:
        self._block_rows = block_rows
        # By rows in a bin: the pairs of neighbouring bins, the sum of their squared differences,
        # and what that sum would be for white noise with an rms of 1.
        self._sums: dict[int, Values] = collections.defaultdict(lambda: np.zeros(3))
        self._block_bins: list[Values] = []  # one bin for each whole block
        self._next_index = 0

    def add(self, index: int, bins: Values) -> None:
        """Add a block, as bins of one row each."""
        if index != self._next_index:  # an unusable bin, so that no pair spans the skipped blocks
            self._block_bins.append(np.array([[0.0], [0.0], [1.0]]))
        self._next_index = index + 1
        self._block_bins.append(self._add_every_scale(bins, 1))

    def result(self) -> tuple[Values, Values, Values]:
        """The rows in each mean, the deviation, and the deviation of white noise of rms 1."""
        if self._block_bins:
            self._add_every_scale(np.hstack(self._block_bins), self._block_rows)
        kept = [(rows, *sums) for rows, sums in self._sums.items() if sums[0] >= MIN_ALLAN_PAIRS]
        rows, pairs, squares, white = np.reshape(kept, (-1, 4)).T
        return rows, np.sqrt(squares / pairs / 2), np.sqrt(white / pairs / 2)

    def _add_every_scale(self, bins: Values, rows_per_bin: int) -> Values:
        """Compare neighbouring bins, merge them in twos, and repeat. Returns the last bin."""
        while (bin_count := bins.shape[1]) > 1:
            sums, counts, moves = bins
            usable = (2 * counts >= rows_per_bin) & (moves == 0)
            pairs = (usable[1:] & usable[:-1]).astype(np.float64)
            per_value = 1 / counts.clip(1)
            squares = np.diff(sums * per_value) ** 2
            white = per_value[1:] + per_value[:-1]
            self._sums[rows_per_bin] += pairs.sum(), squares @ pairs, white @ pairs
            bins = bins[:, : bin_count - 1 : 2] + bins[:, 1::2]
            rows_per_bin *= 2
        return bins
