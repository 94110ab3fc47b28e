"""A scan reduced to time bins for drawing, a piece at a time so that memory does not grow."""

import numpy as np
from numpy.typing import NDArray

from ccbmgr.analysis.ccb_scan import CcbScan
from ccbmgr.analysis.ccb_statistics import cal_state, power_and_signal
from ccbmgr.analysis.file_checks import RowNumbering
from ccbmgr.analysis.port_sums import CAL_STATES
from ccbmgr.analysis.robust_statistics import Flags, Values
from ccbmgr.archive.ccb_reader import ScanData
from ccbmgr.catalogue import DATA_UNUSABLE
from ccbmgr.instrument.integrations import unix_ns
from ccbmgr.plot.binning import BINS, Binned

Span = tuple[float, float]  # start and length, in seconds


class TimeBins:
    """SIG − REF in counts per sample, with a `Binned` of (bin, port) for each of CAL_STATES.

    `clean` has the clean rows. `troubled` has the rows that the hardware flagged as good, but
    that a trouble touches. `average_s` makes the bins that long, unless there would be too many.
    """

    def __init__(self, scan: CcbScan, average_s: float | None = None) -> None:
        reader, numbering = scan.reader, RowNumbering.by_elapsed_time(scan.reader)
        self._scan, self._row_s = scan, reader.setup.duration_s
        self._integrations = reader.table.nrows + numbering.most_lost
        rows_to_average = round(min((average_s or 0) / self._row_s, self._integrations))
        self._rows_per_bin = max(rows_to_average, -(-self._integrations // BINS))
        count = -(-self._integrations // self._rows_per_bin)
        shape = (count, len(scan.ports))

        self.length_s = self._integrations * self._row_s
        self.means_only = average_s is not None
        self.bin_s = self._rows_per_bin * self._row_s
        edges_s = (np.arange(count + 1) * self.bin_s).clip(max=self.length_s)
        self.seconds = (edges_s[:-1] + edges_s[1:]) / 2
        self.clean = [Binned(*shape) for _ in CAL_STATES]
        self.troubled = [Binned(*shape) for _ in CAL_STATES]
        self.marks = {name: np.zeros(shape, bool) for name in ("overflow", "slave not OK")}
        self._bad_numbers = Binned(*shape)  # whose extremes are each bin's first and last bad row
        self._rows_in_bin = np.zeros(count, np.int64)
        self.wrong_times = 0
        for rows, clean in scan.chunks():
            numbers = numbering.number(unix_ns(rows.dmjd))
            self.wrong_times += int(np.count_nonzero(numbers != reader.numbers(rows.dmjd)))
            self._add(rows, clean, numbers)

    def low_mean_high(self, binned: Binned) -> tuple[Values, Values, Values]:
        """What to draw of each bin. The range of its rows would hide a faint source in the mean."""
        mean = binned.mean
        return (mean, mean, mean) if self.means_only else (binned.low, mean, binned.high)

    def gaps(self) -> list[Span]:
        """The bins that lack a row."""
        starts = np.arange(len(self.seconds)) * self._rows_per_bin
        ends = np.minimum(starts + self._rows_per_bin, self._integrations)
        short = self._rows_in_bin < ends - starts
        return self._joined(starts[short], ends[short])

    def bad_spans(self, column: int) -> list[Span]:
        """The rows of a port that are not clean. Each edge is exact, however long the scan is."""
        firsts, lasts = self._bad_numbers.low[:, column], self._bad_numbers.high[:, column]
        has_bad_rows = ~np.isnan(firsts)
        return self._joined(firsts[has_bad_rows], lasts[has_bad_rows] + 1)

    def _joined(self, starts: NDArray[np.generic], ends: NDArray[np.generic]) -> list[Span]:
        """Ranges of integration numbers as spans of time, with those that touch made into one."""
        ranges: list[list[float]] = []
        for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
            if ranges and ranges[-1][1] == start:
                ranges[-1][1] = end
            else:
                ranges.append([start, end])
        return [(start * self._row_s, (end - start) * self._row_s) for start, end in ranges]

    def _add(self, rows: ScanData, clean: Flags, numbers: NDArray[np.int64]) -> None:
        bins = numbers // self._rows_per_bin
        self._rows_in_bin += np.bincount(bins, minlength=len(self.seconds))

        signal = power_and_signal(rows, self._scan.reader.setup.samples)[1]
        states = cal_state(rows, self._scan.cal_a)
        for by_state, wanted in ((self.clean, clean), (self.troubled, rows.good & ~clean)):
            for state, binned in enumerate(by_state):
                chosen = (states == state) & wanted.any(axis=1)
                binned.add(bins[chosen], np.where(wanted[chosen], signal[chosen], np.nan))

        flagged = {"overflow": rows.overflow.any(axis=1), "slave not OK": rows.slave_failed}
        for name, flags in flagged.items():
            hit_rows, hit_ports = np.nonzero(flags)
            self.marks[name][bins[hit_rows], hit_ports] = True

        # Rows in which a diode settles are not clean, but they are no fault. They are shaded only
        # as part of a bad stretch.
        settling = self._settling(rows, numbers)
        last_settled = np.maximum.accumulate(np.where(settling, -1, np.arange(len(numbers))))
        bad = ~clean[last_settled] & (last_settled >= 0)[:, None]
        chosen = bad.any(axis=1)
        self._bad_numbers.add(bins[chosen], np.where(bad[chosen], numbers[chosen, None], np.nan))

    def _settling(self, rows: ScanData, numbers: NDArray[np.int64]) -> Flags:
        """The unusable rows, apart from any in a stretch that was itself reported as a trouble."""
        settling = ~rows.usable
        if trouble := self._scan.troubles.get(DATA_UNUSABLE.id):
            middle_s = (numbers + 0.5) * self._row_s
            settling &= (middle_s < trouble.first_s) | (middle_s > trouble.last_s)
        return settling
