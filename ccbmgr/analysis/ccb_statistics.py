"""Each port's level, noise and cal steps, from the clean rows of a CCB file.

The file is read a chunk at a time and only sums are kept, so memory does not grow with the scan.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ccbmgr.analysis.port_sums import CAL_STATES, PortSums, RowSorter
from ccbmgr.analysis.robust_statistics import Flags
from ccbmgr.archive.ccb_format import cal_a_from
from ccbmgr.archive.ccb_reader import CcbReader, ScanData
from ccbmgr.instrument.integrations import sig_minus_ref

__all__ = ["CAL_STATES", "CcbStatistics", "cal_state", "power_and_signal"]

MAX_GAPS_LISTED = 1000


def cal_state(rows: ScanData) -> NDArray[np.intp]:
    """For each row, the index in CAL_STATES of the diodes that were on."""
    a_is_xl = cal_a_from(rows.header) == "XL"
    xl, yr = (rows.cal_a, rows.cal_b) if a_is_xl else (rows.cal_b, rows.cal_a)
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
    """`chunks` gives the rows with their clean mask. Each list has an entry for each port."""

    def __init__(self, reader: CcbReader, chunks: Iterable[tuple[ScanData, Flags]]) -> None:
        self.gaps: list[dict[str, int]] = []  # only the first MAX_GAPS_LISTED
        self.gap_count = 0
        self.unusable = 0
        self._next_number = 0

        sums = [PortSums(reader.setup, reader.table.nrows) for _ in reader.ports]
        for rows, clean in chunks:
            numbers = reader.numbers(rows.dmjd)
            _add_clean_rows(sums, rows, clean, numbers, reader)
            _count_bad_rows(sums, rows, clean)
            self.unusable += int((~rows.usable).sum())
            self._find_gaps(numbers)
        # Rows lost at the very end show only in the header's count.
        number_after_last = reader.table.nrows + int(reader.table.header.get("NMISSING", 0))
        self._find_gaps(np.array([number_after_last]))

        self.ports = [port.statistics() for port in sums]
        self.sources = [port.source for port in sums]
        self.diode_steps = [port.diode_steps() for port in sums]
        self.noise_includes_signal = [port.noise.is_curved() for port in sums]
        self.base_states = [port.base_state for port in sums]

    def _find_gaps(self, numbers: NDArray[np.int64]) -> None:
        highest_so_far = np.maximum.accumulate(np.append(self._next_number - 1, numbers))
        lost_before = np.diff(highest_so_far) - 1
        rows_after_gaps = np.flatnonzero(lost_before > 0)
        self.gap_count += len(rows_after_gaps)
        for row in rows_after_gaps[: MAX_GAPS_LISTED - len(self.gaps)]:
            missing = int(lost_before[row])
            self.gaps.append({"first": int(numbers[row]) - missing, "missing": missing})
        self._next_number = int(highest_so_far[-1]) + 1


def _add_clean_rows(
    sums: list[PortSums],
    rows: ScanData,
    clean: Flags,
    numbers: NDArray[np.int64],
    reader: CcbReader,
) -> None:
    states = cal_state(rows)
    values_by_port = power_and_signal(rows, reader.setup.samples).transpose(2, 0, 1)
    sorters: dict[bytes, RowSorter] = {}
    for port, its_values, is_clean in zip(sums, values_by_port, clean.T, strict=True):
        if (mask := is_clean.tobytes()) not in sorters:
            sorters[mask] = RowSorter(numbers, states, is_clean, reader.setup, reader.table.nrows)
        port.add(sorters[mask], its_values)


def _count_bad_rows(sums: list[PortSums], rows: ScanData, clean: Flags) -> None:
    def count_by_port(is_bad: Flags) -> list[int]:
        columns = np.flatnonzero(is_bad) % len(sums)  # quicker than a sum, when few are bad
        return list(np.bincount(columns, minlength=len(sums)).tolist())

    overflows, slave_failed = count_by_port(rows.overflow), count_by_port(rows.slave_failed)
    troubled = count_by_port(rows.usable[:, None] & ~clean)
    for column, port in enumerate(sums):
        port.overflows += overflows[column]
        port.slave_failed += slave_failed[column]
        port.rows_troubled += troubled[column]
