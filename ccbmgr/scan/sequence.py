"""Keeping a scan's integrations in order, and counting those that never came."""

import numpy as np

from ccbmgr.base.times import NS_PER_S
from ccbmgr.instrument.integrations import Batch
from ccbmgr.instrument.plan import ScanPlan

# An assumption about the hardware: after a stop, it may take this long to begin an intra-scan.
RESTART_NS = NS_PER_S // 10


class Sequence:
    """Passes each integration number at most once, in rising order, up to the scan's last."""

    def __init__(self, plan: ScanPlan) -> None:
        self._expected = plan.expected
        self._duration_ns = plan.setup.duration_ns
        self._next_time_ns = plan.start_s * NS_PER_S
        self._last_arrival = -1
        self.start_ns: int | None = None  # when integration 0 began, whether or not it came
        self.spanned = 0  # the next number due
        self.accepted = 0
        self.rejected = 0  # repeated, out of order, or with a number that its time contradicts

    @property
    def missing(self) -> int:
        return self.spanned - self.accepted

    @property
    def finished(self) -> bool:
        return self.spanned >= self._expected

    def accept(self, batch: Batch) -> Batch:
        """The part of `batch`, all of this scan, that belongs in the file."""
        if self.finished or not len(batch):
            return batch[:0]
        arrived = batch["number"]
        if not np.array_equal(arrived, np.arange(self.spanned, self.spanned + len(batch))):
            batch = self._in_order(batch)
        self._last_arrival = int(arrived[-1])
        if not len(batch):
            return batch
        numbers = batch["number"]
        if self.start_ns is None:
            self.start_ns = int(batch["time_ns"][0]) - int(numbers[0]) * self._duration_ns
        self._next_time_ns = int(batch["time_ns"][-1]) + self._duration_ns
        self.spanned = min(int(numbers[-1]) + 1, self._expected)
        batch = batch[: np.searchsorted(numbers, self._expected)]
        self.accepted += len(batch)
        return batch

    def skip(self, count: int) -> None:
        """Count the next integrations as lost, when the scan ends with no word of them."""
        self.spanned = min(self.spanned + count, self._expected)

    def skip_to(self, time_ns: int) -> None:
        """Count as lost whatever is still due and had ended by this time of the server's."""
        unheard_ns = time_ns - self._next_time_ns
        if self.start_ns is not None and unheard_ns > RESTART_NS:
            self.skip(unheard_ns // self._duration_ns)

    def _in_order(self, batch: Batch) -> Batch:
        numbers = batch["number"].astype(np.int64)
        # One corrupt number must not end the scan. So a jump is believed only if the time stamp has
        # come at least half as far, or a neighbour's number runs on with it.
        ahead = numbers - self.spanned
        elapsed = (batch["time_ns"] - self._next_time_ns) / self._duration_ns
        follows = np.diff(numbers, prepend=self._last_arrival) == 1
        believed = (ahead <= 0) | (elapsed >= ahead / 2) | follows | np.append(follows[1:], False)
        numbers = np.where(believed, numbers, -1)
        highest_before = np.maximum.accumulate(np.append(self.spanned - 1, numbers))[:-1]
        kept = batch[numbers > highest_before]
        self.rejected += len(batch) - len(kept)
        return kept
