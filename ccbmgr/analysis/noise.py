"""Each port's noise by frequency and by averaging time, in bounded memory and across gaps."""

import collections
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ccbmgr.analysis import residuals
from ccbmgr.analysis.ccb_scan import CcbScan
from ccbmgr.analysis.robust_statistics import Flags, Values, running_sum
from ccbmgr.analysis.spectral_lines import find_lines
from ccbmgr.base.errors import FileError
from ccbmgr.fits.reading import open_fits

LEAST_ROWS = 64
MOST_BLOCK_ROWS = 2**17
SEGMENTS_PER_BLOCK = 4
HOLE_REACH = 16  # rows; a hole of up to twice this is bridged
LEAST_PAIRS = 3


@dataclass(frozen=True, eq=False)
class PortNoise:
    """The noise of SIG − REF, or with one phase of the power, in counts a sample."""

    port: int
    frequency_hz: Values
    density: Values  # one-sided, in counts² a hertz
    lines: dict[float, float]  # the rms of each line by its frequency in Hz, strongest first
    tau_s: Values
    allan: Values  # the Allan deviation at each `tau_s`
    radiometer_density: float  # NaN if the bandwidth is not known
    radiometer_allan: Values  # for means that lack the same rows
    left_out: float  # the share of good rows in which a source came or went


def measure_noise(
    path: str | os.PathLike[str], if_path: str | os.PathLike[str] | None = None
) -> list[PortNoise]:
    """What `ccbmgr plot --noise` draws, for each port of a CCB file. Raises FileError."""
    with open_fits(Path(path)) as file:
        return noise_of(CcbScan(file, Path(if_path) if if_path else None, None))


def noise_of(scan: CcbScan) -> list[PortNoise]:
    reader, setup = scan.reader, scan.reader.setup
    if (nrows := reader.table.nrows) < LEAST_ROWS:
        raise FileError(
            f"{reader.file.path}: a spectrum needs {LEAST_ROWS} rows, and it has {nrows}"
        )
    row_s, length = setup.duration_s, min(MOST_BLOCK_ROWS, 2 ** (nrows - 1).bit_length())
    ports = [(_Spectrum(length // SEGMENTS_PER_BLOCK), _Allan(length)) for _ in scan.ports]
    good, left_out = np.zeros((2, len(ports)))
    for block in residuals.blocks(reader, length):
        for column, (spectrum, allan) in enumerate(ports):
            base = scan.statistics.base_states[column]
            values = block.values[column].astype(np.float64)
            values = residuals.without_cal(values, block.states, base, setup)
            moving = residuals.moving(values, row_s)
            good[column] += np.isfinite(values).sum()
            left_out[column] += np.isfinite(values[moving]).sum()
            values[moving] = np.nan
            spectrum.add(values, moving)
            allan.add(block.index, values, moving)

    cycling = len(setup.cal_steps("XL")) > 1
    cal_hz = 1 / (setup.cal_cycle_integs * row_s) if cycling else None
    results = []
    for column, (spectrum, allan) in enumerate(ports):
        frequency_hz, density = spectrum.result(row_s)
        rows, deviation, white = allan.result()
        radiometer = scan.radiometer[column]
        results.append(
            PortNoise(
                port=scan.ports[column],
                frequency_hz=frequency_hz,
                density=density,
                lines=find_lines(frequency_hz, density, cal_hz),
                tau_s=rows * row_s,
                allan=deviation,
                radiometer_density=2 * radiometer**2 * row_s,
                radiometer_allan=radiometer * white,
                left_out=float(left_out[column] / max(1, good[column])),
            )
        )
    return results


class _Spectrum:
    """Welch's method, with Hann windows that overlap by half and give a gap no weight."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._power = np.zeros(length // 2 + 1)
        self._weight = 0.0
        self._longest_stretch = 0

    def add(self, values: Values, moving: Flags) -> None:
        good = ~np.isnan(values)
        if not good.any():
            return
        # Between two moves of a source, each stretch has a level of its own.
        stretch = np.cumsum(moving)
        sizes = np.bincount(stretch, good)
        levels = np.bincount(stretch, np.nan_to_num(values)) / sizes.clip(1)
        values = np.nan_to_num(values - levels[stretch])
        self._longest_stretch = max(self._longest_stretch, int(sizes.max()))

        # A hole takes the mean around it: holes in step with the cal would turn drift into lines.
        # What they lack of the fast noise is made up by the other rows.
        near = running_sum(good, HOLE_REACH)
        slow = running_sum(values, HOLE_REACH) / near.clip(1)
        spanned = running_sum(near == 0, HOLE_REACH) == 0
        if not (share := (good & spanned).sum() / max(1, spanned.sum())):
            return
        values = slow + good * (values - slow) / np.sqrt(share)
        # A longer gap gets soft edges, or it would spread slow noise over all frequencies.
        weights = (running_sum(spanned, HOLE_REACH) / HOLE_REACH - 1).clip(0, 1) * spanned

        hann = np.hanning(self._length + 1)[:-1]
        for start in range(0, len(values) - self._length + 1, self._length // 2):
            part = slice(start, start + self._length)
            if (window := hann * weights[part]).any():
                centred = values[part] - np.average(values[part], weights=window)
                self._power += np.abs(np.fft.rfft(window * centred)) ** 2
                self._weight += float((window**2).sum())

    def result(self, row_s: float) -> tuple[Values, Values]:
        if not self._weight:
            return np.empty(0), np.empty(0)
        # Taking out the means has emptied the channels below this one.
        first = max(2, -(-self._length // self._longest_stretch))
        frequency_hz = np.fft.rfftfreq(self._length, row_s).astype(np.float64)
        return frequency_hz[first:], 2 * row_s * self._power[first:] / self._weight


class _Allan:
    """The Allan variance of means over 1, 2, 4 ... rows. No pair of them spans a source's move."""

    def __init__(self, block_rows: int) -> None:
        self._block_rows = block_rows
        self._sums: dict[int, Values] = collections.defaultdict(lambda: np.zeros(3))
        self._blocks: list[Values] = []
        self._next_index = 0

    def add(self, index: int, values: Values, moving: Flags) -> None:
        if index != self._next_index:
            self._blocks.append(np.array([[0.0], [0.0], [1.0]]))  # no pair spans this either
        self._next_index = index + 1
        bins = np.array([np.nan_to_num(values), ~np.isnan(values), moving])
        self._blocks.append(self._cascade(bins, 1))

    def result(self) -> tuple[Values, Values, Values]:
        """The rows in each mean, the deviation, and that of white noise of rms 1 in those rows."""
        if self._blocks:
            self._cascade(np.hstack(self._blocks), self._block_rows)
        kept = [(rows, *sums) for rows, sums in self._sums.items() if sums[0] >= LEAST_PAIRS]
        rows, pairs, squares, white = np.reshape(kept, (-1, 4)).T
        return rows, np.sqrt(squares / pairs / 2), np.sqrt(white / pairs / 2)

    def _cascade(self, bins: Values, rows: int) -> Values:
        """`bins` has the sum, the good rows and the moves in each run of `rows`."""
        while (count := bins.shape[1]) > 1:
            sums, good, moves = bins
            fit = (2 * good >= rows) & (moves == 0)
            pairs, good = fit[1:] & fit[:-1], good.clip(1)
            squares, white = np.diff(sums / good) ** 2, 1 / good[1:] + 1 / good[:-1]
            self._sums[rows] += pairs.sum(), squares @ pairs, white @ pairs
            bins, rows = bins[:, : count - 1 : 2] + bins[:, 1::2], 2 * rows
        return bins
