"""Runs the checks on rows read from a file, which holds their times but not their numbers."""

import numpy as np

from ccbmgr import catalogue
from ccbmgr.catalogue import DATA_TIME
from ccbmgr.instrument.check_settings import CheckSettings
from ccbmgr.instrument.integrations import Batch
from ccbmgr.instrument.setup import U32_MAX
from ccbmgr.instrument.troubles import Trouble, merged
from ccbmgr.quality.checks import DataChecker, Finding
from ccbmgr.quality.row_checks import Integers
from ccbmgr.quality.row_layout import Input, RowLayout
from ccbmgr.quality.window import Mask


class FileChecker:
    """Give it all of a file's rows in order. `troubles` then has what they show."""

    def __init__(self, scan: CheckSettings) -> None:
        limits, start_ns, missing = scan.limits, scan.start_ns, scan.missing
        inputs = tuple(map(Input, scan.ports, scan.slaves, scan.feeds))
        layout = RowLayout(scan.setup, inputs, scan.cal_a)
        self.troubles: dict[str, Trouble] = {}
        self._checker = DataChecker(layout, limits)
        self.rules = self._checker.rules
        self._start_ns, self._duration_ns = start_ns, layout.setup.duration_ns
        self._most_lost = U32_MAX if missing is None else max(0, missing)
        self._checks_time = DATA_TIME.id not in limits.off
        self._time_limit_ns = self.rules.time_limit_ns if self._checks_time else self._duration_ns
        # Only if it is known to be within half an integration does a stamp give a row's number.
        self.stamps_give_numbers = 2 * self._time_limit_ns <= self._duration_ns
        self._rows = 0
        self.spanned = 0  # the number after that of the latest row
        self._latest_ns = start_ns - self._duration_ns

    def see(self, batch: Batch) -> list[Finding]:
        """Check the next rows. This replaces their numbers with those that they most likely had."""
        batch["number"] = numbers = self._recover_numbers(batch).clip(0, U32_MAX)
        due = np.append(self.spanned, numbers[:-1] + 1)
        self._rows += len(batch)
        self.spanned, self._latest_ns = int(numbers[-1]) + 1, int(batch["time_ns"][-1])

        findings = self._checker.see(batch, self._start_ns)
        if self._checks_time:
            findings += self._checker.on_rows(DATA_TIME, numbers, numbers < due)
        found = [(finding.kind.id, finding.trouble) for finding in findings]
        if (after_gap := numbers > due).any():
            duration_s = self._checker.layout.setup.duration_s
            first, end = int(due[after_gap].min()), int(numbers[after_gap].max())
            found.append(
                (catalogue.SCAN_GAPS.id, Trouble((), first * duration_s, end * duration_s))
            )
        self.troubles = merged(self.troubles, found)
        return findings

    def _recover_numbers(self, batch: Batch) -> Integers:
        """Number each row by its time stamp if that is believable, or else by counting on.

        A stamp is believable if it is a whole number of integrations after the start, and implies
        no more lost integrations than the header admits. So a wrong stamp does not put its row in
        the wrong place in the cal cycle.
        """
        rows = np.arange(self._rows, self._rows + len(batch))
        lost, on_grid = self._in_integrations(batch["time_ns"] - self._start_ns)
        lost -= rows
        believable = on_grid & (lost >= 0) & (lost <= self._most_lost)
        if believable.all():
            return rows + lost
        # After a step of the clock, a gap still shows in the interval between two stamps.
        interval, whole = self._in_integrations(np.diff(batch["time_ns"], prepend=self._latest_ns))
        is_gap = whole & (interval > 1) & (interval <= self._most_lost + 1)
        skipped = np.cumsum((interval - 1) * is_gap)
        anchor = np.maximum.accumulate(np.where(believable, np.arange(len(batch)), -1))
        offset = np.where(anchor >= 0, (lost - skipped)[anchor], self.spanned - self._rows)
        return np.asarray(rows + np.minimum(offset + skipped, self._most_lost))

    def _in_integrations(self, times_ns: Integers) -> tuple[Integers, Mask]:
        """The nearest whole number of integrations, and whether it is within the time limit."""
        count = (times_ns + self._duration_ns // 2) // self._duration_ns
        return count, np.abs(times_ns - count * self._duration_ns) < self._time_limit_ns
