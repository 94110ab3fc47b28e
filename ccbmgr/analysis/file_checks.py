"""Runs the daemon's checks on the rows of a file, which holds their times but not their numbers."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from ccbmgr.archive.ccb_format import cal_a_from
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.archive.check_cards import feeds_from, limits_from
from ccbmgr.base.errors import FileError
from ccbmgr.catalogue import DATA_TIME, SCAN_GAPS
from ccbmgr.instrument.feeds import PortFeed
from ccbmgr.instrument.integrations import Batch
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.setup import NPORTS_MAX, NSLAVES, OTHER_DIODE, U32_MAX, Diode
from ccbmgr.instrument.troubles import Trouble, merged
from ccbmgr.quality.checks import DataChecker, Finding
from ccbmgr.quality.row_checks import Integers
from ccbmgr.quality.row_layout import RowLayout
from ccbmgr.quality.window import Mask

LAST_ROWS_COMPARED = 5  # their median ignores up to two corrupt times at the end of a file


class FileChecker:
    """Give it all of a file's rows in order. `troubles` then has what they show.

    An older file does not record how it was checked. It gets the default limits, and `diodes` then
    says which cal diode shines into each port's own feed. `cal_a` overrules the file.

    Raises FileError if the set-up or the ports are not ones that a CCB can have.
    """

    def __init__(
        self, reader: CcbReader, diodes: Mapping[int, Diode], cal_a: Diode | None = None
    ) -> None:
        self._reader = reader
        self.limits = limits_from(reader.file.primary) or QualityLimits()
        self._checker = DataChecker(_layout_of(reader, diodes, cal_a), self.limits)
        self.rules = self._checker.rules
        self.troubles: dict[str, Trouble] = {}

        self._checks_time = DATA_TIME.id not in self.limits.off
        time_limit_ns = self.rules.time_limit_ns if self._checks_time else reader.setup.duration_ns
        # Only if it is known to be within half an integration does a stamp give a row's number.
        self.stamps_give_numbers = 2 * time_limit_ns <= reader.setup.duration_ns
        most_lost = U32_MAX if reader.missing is None else reader.missing
        self.numbering = RowNumbering(reader, most_lost, time_limit_ns)

    def see(self, batch: Batch) -> list[Finding]:
        """Check the next rows. This replaces their numbers with those that they most likely had."""
        first_due = self.numbering.next_number
        batch["number"] = numbers = self.numbering.number(batch["time_ns"])
        due = np.append(first_due, numbers[:-1] + 1)

        findings = self._checker.see(batch, self._reader.start_ns)
        if self._checks_time:
            findings += self._checker.on_rows(DATA_TIME, numbers, numbers < due)
        found = [(finding.kind.id, finding.trouble) for finding in findings]
        if (after_gap := numbers > due).any():
            duration_s = self._reader.setup.duration_s
            first, end = int(due[after_gap].min()), int(numbers[after_gap].max())
            found.append((SCAN_GAPS.id, Trouble((), first * duration_s, end * duration_s)))
        self.troubles = merged(self.troubles, found)
        return findings

    def see_all(self) -> dict[str, Trouble]:
        for rows in self._reader.chunks():
            self.see(self._reader.as_batch(rows))
        return self.troubles


def _layout_of(reader: CcbReader, diodes: Mapping[int, Diode], cal_a: Diode | None) -> RowLayout:
    primary, ports, slaves = reader.file.primary, reader.ports.tolist(), reader.slaves.tolist()
    if not ports or not set(ports) <= set(range(1, NPORTS_MAX + 1)):
        raise FileError(f"{reader.file.path}: its ports are not all from 1 to {NPORTS_MAX}")
    if not set(slaves) <= set(range(NSLAVES)):
        raise FileError(f"{reader.file.path}: its slaves are not all from 0 to {NSLAVES - 1}")
    feeds = feeds_from(primary)
    if len(feeds) != len(ports):
        feeds = [PortFeed(1, diodes.get(port)) for port in ports]
    # The cal flags follow the header's cal_a whatever the truth, so it is the feeds that change.
    if cal_a == OTHER_DIODE[cal_a_from(primary)]:
        feeds = [feed._replace(diode=feed.diode and OTHER_DIODE[feed.diode]) for feed in feeds]
    return RowLayout(reader.setup, ports, reader.slaves, feeds, cal_a_from(primary))


class RowNumbering:
    """Numbers each row by its time stamp if that is believable, or else by counting on.

    A stamp is believable if it is within `time_limit_ns` of a whole number of integrations after
    the start, and implies no more than `most_lost` lost ones. So a wrong stamp does not put its row
    in the wrong place in the cal cycle, or stretch a figure's axis.
    """

    def __init__(self, reader: CcbReader, most_lost: int, time_limit_ns: int) -> None:
        self._start_ns, self._duration_ns = reader.start_ns, reader.setup.duration_ns
        self.most_lost, self._time_limit_ns = most_lost, time_limit_ns
        self.next_number = 0  # the one after that of the latest row
        self._rows = 0
        self._latest_ns = self._start_ns - self._duration_ns

    @classmethod
    def by_elapsed_time(cls, reader: CcbReader) -> Self:
        """It accepts any jitter. If the header does not count the lost rows, the last times do."""
        if (missing := reader.missing) is None:
            first = max(0, reader.table.nrows - LAST_ROWS_COMPARED)
            lost = reader.numbers(reader.read(first).dmjd) - np.arange(first, reader.table.nrows)
            missing = max(0, int(np.quantile(lost, 0.5, method="lower")))
        return cls(reader, missing, reader.setup.duration_ns)

    def number(self, times_ns: Integers) -> Integers:
        """Call this for each chunk in turn."""
        rows = np.arange(self._rows, self._rows + len(times_ns))
        numbers = (rows + self._lost_before(rows, times_ns)).clip(0, U32_MAX)
        self._rows += len(rows)
        self.next_number, self._latest_ns = int(numbers[-1]) + 1, int(times_ns[-1])
        return numbers

    def _lost_before(self, rows: Integers, times_ns: Integers) -> Integers:
        lost, on_grid = self._in_integrations(times_ns - self._start_ns)
        lost -= rows
        believable = on_grid & (lost >= 0) & (lost <= self.most_lost)
        if believable.all():
            return lost
        # After a step of the clock, a gap still shows in the interval between two stamps.
        interval, whole = self._in_integrations(np.diff(times_ns, prepend=self._latest_ns))
        is_gap = whole & (interval > 1) & (interval <= self.most_lost + 1)
        skipped = np.cumsum((interval - 1) * is_gap)
        anchor = np.maximum.accumulate(np.where(believable, np.arange(len(rows)), -1))
        offset = np.where(anchor >= 0, (lost - skipped)[anchor], self.next_number - self._rows)
        return np.asarray(np.minimum(offset + skipped, self.most_lost))

    def _in_integrations(self, times_ns: Integers) -> tuple[Integers, Mask]:
        """The nearest whole number of integrations, and whether it is within the time limit."""
        count = (times_ns + self._duration_ns // 2) // self._duration_ns
        return count, np.abs(times_ns - count * self._duration_ns) < self._time_limit_ns
