"""Each port's level, noise and cal steps, from the clean rows of a CCB file.

The file is read a chunk at a time and only sums are kept, so memory does not grow with the scan.
"""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from ccbmgr.analysis.port_sums import PortSums, RowSorter
from ccbmgr.analysis.robust_statistics import Flags, Values
from ccbmgr.archive.ccb_reader import CcbReader, ScanData
from ccbmgr.instrument.integrations import sig_minus_ref
from ccbmgr.instrument.setup import Diode

MAX_GAPS_LISTED = 1000

Numbering = Callable[[Values], NDArray[np.int64]]  # given the DMJD of each chunk in turn


def cal_state(rows: ScanData, cal_a: Diode) -> NDArray[np.intp]:
    """For each row, the index in CAL_STATES of the diodes that were on."""
    xl, yr = (rows.cal_a, rows.cal_b) if cal_a == "XL" else (rows.cal_b, rows.cal_a)
    return xl + 2 * yr.astype(np.intp)


def power_and_signal(rows: ScanData, samples: int) -> NDArray[np.float64]:
    """The mean of the phases, and SIG − REF, in counts per sample. The shape is (2, rows, NPORTS).

    A scan with one phase has no SIG − REF, so its signal is the power again.
    """
    phases = len(rows.phases)
    for_power = np.full(phases, 1 / phases)
    for_signal = sig_minus_ref(np.eye(phases), rows.phases) if phases > 1 else for_power
    # Each port's values are kept together in memory, because they are used a port at a time.
    sums_by_port = np.ascontiguousarray(rows.data.data.T, np.float64)
    by_port = np.stack([for_power, for_signal]) @ sums_by_port / samples
    return np.asarray(by_port.transpose(1, 2, 0))


class CcbStatistics:
    """`chunks` gives the rows with their clean mask. `ports` and the counts go by port."""

    def __init__(
        self,
        reader: CcbReader,
        cal_a: Diode,
        numbering: Numbering,
        chunks: Iterable[tuple[ScanData, Flags]],
    ) -> None:
        self._reader, self._cal_a = reader, cal_a
        self.ports = [PortSums(reader.setup, reader.table.nrows) for _ in reader.ports]
        self.overflows, self.slave_failed = np.zeros((2, len(self.ports)), np.int64)
        self.rows_troubled = np.zeros(len(self.ports), np.int64)  # usable, and yet not clean
        self.unusable = 0
        self.gaps: list[dict[str, int]] = []  # only the first MAX_GAPS_LISTED
        self.gap_count = 0
        self._next_number = 0

        for rows, clean in chunks:
            numbers = numbering(rows.dmjd)
            self._add_clean_rows(rows, clean, numbers)
            self.overflows += _count_by_port(rows.overflow)
            self.slave_failed += _count_by_port(rows.slave_failed)
            self.rows_troubled += _count_by_port(rows.usable[:, None] & ~clean)
            self.unusable += int((~rows.usable).sum())
            self._find_gaps(numbers)
        # Rows lost at the very end show only in the header's count.
        self._find_gaps(np.array([reader.table.nrows + (reader.missing or 0)]))

    def _add_clean_rows(self, rows: ScanData, clean: Flags, numbers: NDArray[np.int64]) -> None:
        setup, rows_in_file = self._reader.setup, self._reader.table.nrows
        states = cal_state(rows, self._cal_a)
        values_by_port = power_and_signal(rows, setup.samples).transpose(2, 0, 1)
        sorters: dict[bytes, RowSorter] = {}
        for port, its_values, is_clean in zip(self.ports, values_by_port, clean.T, strict=True):
            if (mask := is_clean.tobytes()) not in sorters:
                sorters[mask] = RowSorter(numbers, states, is_clean, setup, rows_in_file)
            port.add(sorters[mask], its_values)

    def _find_gaps(self, numbers: NDArray[np.int64]) -> None:
        highest_so_far = np.maximum.accumulate(np.append(self._next_number - 1, numbers))
        lost_before = np.diff(highest_so_far) - 1
        rows_after_gaps = np.flatnonzero(lost_before > 0)
        self.gap_count += len(rows_after_gaps)
        for row in rows_after_gaps[: MAX_GAPS_LISTED - len(self.gaps)]:
            missing = int(lost_before[row])
            self.gaps.append({"first": int(numbers[row]) - missing, "missing": missing})
        self._next_number = int(highest_so_far[-1]) + 1


def _count_by_port(is_bad: Flags) -> NDArray[np.intp]:
    """The last axis is the port. This is quicker than a sum, when few are bad."""
    ports = is_bad.shape[-1]
    return np.bincount(np.flatnonzero(is_bad) % ports, minlength=ports)
