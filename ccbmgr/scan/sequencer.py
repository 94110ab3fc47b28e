"""Keeps a scan's integrations in order, and leaves out those with a wrong number."""

import itertools

import numpy as np

from ccbmgr.base.times import NS_PER_S
from ccbmgr.instrument.integrations import Batch, joined
from ccbmgr.scan.account import Account

LONGEST_DOUBT_NS = 5 * NS_PER_S  # well inside the time that a scan waits for data


class Sequencer:
    """Passes each integration number at most once, in rising order, up to the scan's last.

    One corrupt number must cost one row, and not all the rows that it jumps over. So a jump in
    the numbers is accepted only if the time stamp has jumped just as far, or if the server keeps
    counting from there.
    """

    def __init__(self, account: Account) -> None:
        self._account = account
        self._duration_ns = account.plan.setup.duration_ns
        # When integration 0 began according to the latest stamp, which a step of the clock moves.
        self.origin_ns = account.start_ns or account.plan.tick_s * NS_PER_S
        self._doubted: list[Batch] = []  # the latest run, while it waits for more to confirm it

    def accept(self, batch: Batch) -> Batch:
        """Take integrations of this scan, and return those that belong in its file."""
        if not len(batch):
            return batch
        if self._doubted:
            self._account.rejected -= len(self._doubted[0])
            batch, self._doubted = joined([*self._doubted, batch]), []
        numbers = batch["number"].astype(np.int64)
        breaks = np.flatnonzero(numbers[1:] != numbers[:-1] + 1) + 1
        edges = itertools.pairwise([0, *breaks.tolist(), len(batch)])
        kept = [part for start, end in edges if len(part := self._accept_run(batch[start:end]))]
        return joined(kept) if kept else batch[:0]

    def _accept_run(self, run: Batch) -> Batch:
        """Take integrations whose numbers are consecutive."""
        account = self._account
        self._doubted = []
        if account.finished:
            return run[:0]
        first = int(run["number"][0])
        ahead = first - account.next_number
        if ahead < 0:
            account.rejected += min(-ahead, len(run))
            run, first = run[-ahead:], account.next_number
        elif len(run) <= self._rows_in_doubt(run, ahead):
            account.rejected += len(run)
            self._doubted, run = [run], run[:0]
        if len(run):
            if account.start_ns is None:
                account.begin(self._origin_of(run[:count]) for count in (1, 2))
            self.origin_ns = self._origin_of(run)
            run = run[: max(0, account.plan.expected - first)]
            account.accept(first, len(run))
        return run

    def _rows_in_doubt(self, run: Batch, ahead: int) -> int:
        """How long a run that jumps `ahead` numbers can be, and still not be accepted."""
        account, duration_ns = self._account, self._duration_ns
        off_ns = self._origin_of(run) - self.origin_ns
        if not ahead:  # one corrupt stamp must not become the scan's start
            return int(account.start_ns is None and abs(off_ns) > LONGEST_DOUBT_NS)
        stamps_jump_too = abs(off_ns) < duration_ns / 2
        if stamps_jump_too:
            return 0
        left = account.plan.expected - account.next_number
        stamps_have_no_gap = abs(off_ns + ahead * duration_ns) < duration_ns / 2
        if stamps_have_no_gap or ahead >= left:
            # Wait until leaving these rows out has cost as many rows as a wrong jump would.
            return max(1, min(ahead, left, LONGEST_DOUBT_NS // duration_ns))
        return 1

    def _origin_of(self, run: Batch) -> int:
        return int(run["time_ns"][-1]) - int(run["number"][-1]) * self._duration_ns
