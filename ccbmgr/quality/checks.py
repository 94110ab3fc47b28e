"""Runs every check on the rows of a scan, for the daemon and for the readers of a file alike."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ccbmgr import catalogue
from ccbmgr.base.text import name_ports
from ccbmgr.base.times import NS_PER_S
from ccbmgr.catalogue import Check, Effect
from ccbmgr.instrument.integrations import INTEGRATION, Batch, joined
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.troubles import Trouble
from ccbmgr.quality.advice import Clues
from ccbmgr.quality.cal_check import CalCheck
from ccbmgr.quality.port_checks import PortChecks, PortFault
from ccbmgr.quality.row_checks import Integers, RowRules
from ccbmgr.quality.row_layout import RowLayout
from ccbmgr.quality.spoiled_count import SpoiledCount
from ccbmgr.quality.window import Blame, Mask, Window

ROWS_KEPT = 48  # from batch to batch; the longest run that a check on the noise needs is 44
GAPS_REMEMBERED = 4096  # so as to date a fault that began before them
WHOLE_ROW = 0  # stands in for the port, in a finding that is about the whole row


class Finding(NamedTuple):
    kind: Check
    seen: dict[int, str]  # the details, by port
    trouble: Trouble
    blame: Blame  # it has a single column if the finding is about whole rows


def describe(kind: Check, seen: dict[int, str]) -> str:
    """The first sentence of an operator's message."""
    ports_with: dict[str, list[int]] = {}
    for port, words in seen.items():
        ports_with.setdefault(words, []).append(port)
    if len(ports_with) == 1:
        (detail,) = ports_with
    else:
        detail = "; ".join(f"{name_ports(ports)}: {words}" for words, ports in ports_with.items())
    where = "" if WHOLE_ROW in seen else f" on {name_ports(seen)}"
    return f"{kind.headline}{where} ({detail})"


class DataChecker:
    """Checks every row of one scan or intra-scan, a batch at a time.

    Its verdicts do not depend on how the rows are cut into batches.
    """

    def __init__(self, layout: RowLayout, limits: QualityLimits) -> None:
        self.layout = layout
        self.rules = RowRules(layout, limits)
        self.cal = CalCheck(layout, limits.cal_deflection_min)
        self.clues = Clues()
        self._ports = PortChecks(layout, limits)
        self._off = limits.off
        self._checks_cal = len(layout.cal_steps) > 1 and not layout.setup.selftest
        self._rows_kept = max(ROWS_KEPT, self.cal.rows_needed * self._checks_cal)
        self._kept: Batch = np.empty(0, INTEGRATION)
        self._numbering = _Numbering()
        self._spoiled = SpoiledCount(len(layout.ports))

    @property
    def spoiled_rows(self) -> int:
        """How many rows the findings so far have spoiled, on the port that has the most."""
        return int(self._spoiled.by_port.max())

    def see(self, batch: Batch, start_ns: int | None = None) -> list[Finding]:
        """Check the next rows. Between scans there is no `start_ns`, and no header to obey."""
        old = len(self._kept)
        window = Window(joined([self._kept, batch]), old, self._numbering.rows - old, self.layout)
        self._kept = window.rows[-self._rows_kept :]
        numbers = window.numbers[old:]
        self._numbering.add(numbers)

        faults = self._ports.see(window)
        about_rows: list[Finding] = []
        if start_ns is not None:
            about_rows += self._check_times(batch, numbers, start_ns)
            about_rows += self._check_flags(window)
        if self._checks_cal:
            faults += self.cal.see(window, self._ports.unsound)
        about_ports = [found for fault in faults for found in self._on_ports(fault, window)]
        findings = [found for found in about_ports + about_rows if found.kind.id not in self._off]
        if findings:
            self.clues.highest_level = window.highest
            self.clues.failed_slaves = set(np.flatnonzero(~window.rows["slave_ok"].all(0)).tolist())
        spoiling = [found.blame for found in findings if found.kind.effect is Effect.SPOILS]
        self._spoiled.add(spoiling, len(batch))
        return findings

    def _check_times(self, batch: Batch, numbers: Integers, start_ns: int) -> Iterator[Finding]:
        errors_ns = self.rules.time_errors_ns(batch, numbers, start_ns)
        if not (mistimed := self.rules.mistimed(errors_ns)).any():
            return
        leap = self.rules.after_leap_second(batch, errors_ns, start_ns)
        errors_s, clues = errors_ns[mistimed] / NS_PER_S, self.clues
        worst_s = np.abs(errors_s).max(where=~leap[mistimed], initial=clues.worst_time_error_s)
        clues.worst_time_error_s = float(worst_s)
        error = f"off by {errors_s[-1]:+.6g} s, and by {worst_s:.6g} s at worst"
        yield from self.on_rows(catalogue.DATA_TIME, numbers, mistimed & ~leap, error)
        yield from self.on_rows(catalogue.DATA_LEAP_SECOND, numbers, leap, "DMJD repeats one")

    def _check_flags(self, window: Window) -> Iterator[Finding]:
        numbers, new = window.numbers, slice(window.old, None)
        wrong_diodes, needless = self.rules.flag_errors(window.lit, window.rows["usable"], numbers)
        if np.count_nonzero(wrong_diodes) and catalogue.DATA_CAL_FLAGS.id not in self._off:
            wrong = wrong_diodes != 0
            self._ports.unsound[wrong] = True  # or a wrong flag would look like a dead diode
            yield from self.on_rows(catalogue.DATA_CAL_FLAGS, numbers[new], wrong[new])
        yield from self.on_rows(catalogue.DATA_UNUSABLE, numbers[new], needless[new])

    def on_rows(
        self, kind: Check, numbers: Integers, bad: Mask, seen: str = ""
    ) -> Iterator[Finding]:
        """The finding about the `bad` rows of a batch, if there are any."""
        if np.count_nonzero(bad):
            numbers = numbers[bad]
            words = {WHOLE_ROW: seen or f"for example in integration {numbers[-1]}"}
            trouble = self._trouble((), int(numbers.min()), int(numbers.max()))
            yield Finding(kind, words, trouble, Blame(bad[:, None]))

    def _on_ports(self, fault: PortFault, window: Window) -> Iterator[Finding]:
        rows, earlier = fault.blame
        by_port = rows.T.copy()  # numpy is slow to reduce along a short last axis
        numbers = window.numbers[window.old :][by_port.any(axis=0)]
        if not len(numbers):
            return
        first_rows = window.old + by_port.argmax(axis=1)
        seen = {
            self.layout.ports[column]: fault.detail(first_rows[column], column)
            for column in np.flatnonzero(by_port.any(axis=1)).tolist()
        }
        first, last = int(numbers.min()), int(numbers.max())
        if earlier is not None and earlier.any():
            first = self._numbering.number_of(window.first_row + window.old - int(earlier.max()))
        yield Finding(fault.kind, seen, self._trouble(tuple(seen), first, last), fault.blame)

    def _trouble(self, ports: tuple[int, ...], first: int, last: int) -> Trouble:
        duration_s = self.layout.setup.duration_s
        return Trouble(ports, first * duration_s, (last + 1) * duration_s)


class _Numbering:
    """Gives the integration number of an earlier row. The two differ once there has been a gap."""

    def __init__(self) -> None:
        self.rows = 0
        self._lost = 0  # integrations, before the latest row
        self._gaps = np.zeros((1, 2), np.int64)  # the row after each gap, and all lost by then

    def add(self, numbers: Integers) -> None:
        first_row, self.rows = self.rows, self.rows + len(numbers)
        if numbers[-1] != self.rows - 1 + self._lost:
            rows = np.arange(first_row, self.rows)
            lost = numbers - rows
            gaps = np.column_stack([rows, lost])[np.diff(lost, prepend=self._lost) != 0]
            self._gaps = np.concatenate([self._gaps[-GAPS_REMEMBERED:], gaps])
            self._lost = int(lost[-1])

    def number_of(self, row: int) -> int:
        latest_gap = int(self._gaps[:, 0].searchsorted(row, side="right")) - 1
        return row + (int(self._gaps[latest_gap, 1]) if latest_gap >= 0 else 0)
