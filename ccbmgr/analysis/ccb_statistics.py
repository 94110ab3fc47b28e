"""What each port of a CCB file saw, worked out a piece at a time in constant memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccbmgr.archive.ccb_format import cal_a_from
from ccbmgr.archive.ccb_reader import CcbReader, ScanData
from ccbmgr.instrument.integrations import sig_minus_ref

CAL_STATES = ("cal off", "XL on", "YR on", "both on")
GAPS_LISTED = 1000


def cal_state(rows: ScanData) -> NDArray[np.intp]:
    """The place in CAL_STATES of each row."""
    a_is_xl = cal_a_from(rows.header) == "XL"
    xl, yr = (rows.cal_a, rows.cal_b) if a_is_xl else (rows.cal_b, rows.cal_a)
    return xl + 2 * yr.astype(np.intp)


def power_and_signal(rows: ScanData, samples: int) -> NDArray[np.float64]:
    """(2, rows, NPORTS) in counts a sample. With one phase, the power stands for SIG − REF."""
    levels = rows.data.data / samples
    power = levels.mean(axis=1)
    return np.stack([power, sig_minus_ref(levels, rows.phases) if len(rows.phases) > 1 else power])


class CcbStatistics:
    """Rows that are unusable, overflowed or from a failed slave are left out, port by port."""

    def __init__(self, reader: CcbReader) -> None:
        nports = len(reader.ports)
        self._reader = reader
        self._sums = np.zeros((len(CAL_STATES), 2, nports))
        self._counts = np.zeros((len(CAL_STATES), nports))
        self._step_squares, self._steps = np.zeros(nports), np.zeros(nports)
        self._overflows = np.zeros(nports, dtype=np.int64)
        self._slave_failed = np.zeros(nports, dtype=np.int64)
        self._next_number = 0
        self.gaps: list[dict[str, int]] = []  # the first GAPS_LISTED
        self.gap_count = self.unusable = 0
        for rows in reader.chunks():
            self._add(rows)
        spanned = reader.table.nrows + int(reader.table.header.get("NMISSING", 0))
        self._find_gaps(np.array([spanned]))

    def ports(self) -> list[dict[str, Any]]:
        with np.errstate(invalid="ignore"):
            means = self._sums / self._counts[:, None]
            overall = self._sums.sum(axis=0) / self._counts.sum(axis=0)
            noise = np.sqrt(self._step_squares / self._steps / 2)
        base = np.where(self._counts[0] > 0, means[0], overall)
        if len(self._reader.phases) == 1:
            base[1] = means[:, 1] = np.nan
        columns = {"level": base[0], "sig_ref": base[1], "noise": noise}
        for state, name in enumerate(("cal_xl", "cal_yr", "cal_both"), start=1):
            columns[name], columns[f"{name}_sig_ref"] = means[state] - means[0]
        columns |= {
            "overflows": self._overflows,
            "slave_failed": self._slave_failed,
            "rows_used": self._counts.sum(axis=0).astype(np.int64),
        }
        return [
            {name: values[port].item() for name, values in columns.items()}
            for port in range(len(noise))
        ]

    def _add(self, rows: ScanData) -> None:
        values = power_and_signal(rows, self._reader.setup.samples)
        good, state = rows.good, cal_state(rows)
        for index in range(len(CAL_STATES)):
            taken = good & (state == index)[:, None]
            self._sums[index] += values.sum(axis=1, where=taken)
            self._counts[index] += taken.sum(axis=0)
        # Noise from the steps between neighbours, to which drift and a source add little.
        numbers = self._reader.numbers(rows.dmjd)
        alike = (np.diff(numbers) == 1) & (np.diff(state) == 0)
        pairs = good[1:] & good[:-1] & alike[:, None]
        self._step_squares += (np.diff(values[1], axis=0) ** 2).sum(axis=0, where=pairs)
        self._steps += pairs.sum(axis=0)
        self._overflows += rows.overflow.sum(axis=(0, 1))
        self._slave_failed += rows.slave_failed.sum(axis=0)
        self.unusable += int((~rows.usable).sum())
        self._find_gaps(numbers)

    def _find_gaps(self, numbers: NDArray[np.int64]) -> None:
        lost = np.diff(numbers, prepend=self._next_number - 1) - 1
        after = np.flatnonzero(lost > 0)
        self.gap_count += len(after)
        for row in after[: GAPS_LISTED - len(self.gaps)]:
            self.gaps.append({"first": int(numbers[row] - lost[row]), "missing": int(lost[row])})
        self._next_number = int(numbers[-1]) + 1
