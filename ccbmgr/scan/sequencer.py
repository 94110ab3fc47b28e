"""Keeping a scan's integrations in order."""

import itertools

import numpy as np

from ccbmgr.base.times import NS_PER_S
from ccbmgr.instrument.integrations import Batch, joined
from ccbmgr.scan.account import Account


class Sequencer:
    """Passes each integration number at most once, in rising order, up to the scan's last.

    A corrupt number must cost one row, and not all those that it jumps over. So a jump is believed
    only if the time stamp has come just as far, or if the next number runs on from it. One
    that would end the scan needs the time stamp.
    """

    def __init__(self, account: Account) -> None:
        self._account = account
        self._duration_ns = account.plan.setup.duration_ns
        # When integration 0 began according to the latest stamp, which a step of the clock moves.
        self._origin_ns = account.start_ns or account.plan.tick_s * NS_PER_S
        self._doubted: list[Batch] = []  # the latest arrival, if it waits to be borne out

    def accept(self, batch: Batch) -> Batch:
        """The part of `batch`, all of this scan, that belongs in the file."""
        if not len(batch):
            return batch
        if self._doubted:
            self._account.rejected -= 1
            batch, self._doubted = joined([*self._doubted, batch]), []
        numbers = batch["number"].astype(np.int64)
        breaks = np.flatnonzero(numbers[1:] != numbers[:-1] + 1) + 1
        edges = itertools.pairwise([0, *breaks.tolist(), len(batch)])
        kept = [part for start, end in edges if len(part := self._accept_run(batch[start:end]))]
        return joined(kept) if kept else batch[:0]

    def _accept_run(self, run: Batch) -> Batch:
        account = self._account
        self._doubted = []
        if account.finished:
            return run[:0]
        first = int(run["number"][0])
        ahead, ends_scan = first - account.spanned, first >= account.plan.expected
        if ahead < 0:
            account.rejected += min(-ahead, len(run))
            run, first = run[-ahead:], account.spanned
        elif ahead and (len(run) == 1 or ends_scan) and not self._on_time(run):
            account.rejected += len(run)
            self._doubted, run = [run[-1:]], run[:0]
        if len(run):
            if account.start_ns is None:
                account.begin(self._origin_of(run[:count]) for count in (1, 2))
            self._origin_ns = self._origin_of(run)
            run = run[: max(0, account.plan.expected - first)]
            account.accept(first, len(run))
        return run

    def _on_time(self, run: Batch) -> bool:
        return abs(self._origin_of(run) - self._origin_ns) < self._duration_ns / 2

    def _origin_of(self, run: Batch) -> int:
        return int(run["time_ns"][-1]) - int(run["number"][-1]) * self._duration_ns
