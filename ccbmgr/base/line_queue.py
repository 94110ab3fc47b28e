"""A bounded queue for lines of output, so that a stalled reader cannot hold up the daemon."""

import queue
import threading
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")


class LineQueue(Generic[T]):
    """Any thread may `put`, and never waits. Lines that do not fit are dropped and counted.

    There is one consumer: either a thread that runs `write_out`, or a caller of `take_all`.
    The queue takes no lock, so it is safe to use from a signal handler and while Python exits.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._entries: queue.SimpleQueue[_Entry[T] | threading.Event | None] = queue.SimpleQueue()
        self._overflowed = 0  # counted by the producers
        self._failed = self._reported = 0  # counted by the consumer

    @property
    def dropped(self) -> int:
        """How many lines have ever been lost, to a full queue or to a failed write."""
        return self._overflowed + self._failed

    @property
    def unreported(self) -> int:
        """How many lines have been lost since the last report."""
        return self.dropped - self._reported

    def put(self, item: T, lines: int = 1) -> None:
        """Queue `item`. If it is lost, it counts as that many `lines`."""
        if self._entries.qsize() < self._capacity:
            self._entries.put(_Entry(item, lines))
        else:
            self._overflowed += lines

    def take_all(self) -> list[T]:
        """Remove and return the items that are waiting, oldest first."""
        entries = [self._entries.get() for _ in range(self._entries.qsize())]
        return [entry.item for entry in entries if isinstance(entry, _Entry)]

    def take_unreported(self) -> int:
        """Return `unreported`, and reset it to zero."""
        count = self.unreported
        self._reported += count
        return count

    def write_out(self, write: Callable[[T], bool], report_loss: Callable[[int], object]) -> None:
        """Pass each item to `write`, which returns whether it succeeded. Runs until `close`.

        Once writing works again and has caught up, `report_loss` is told how many lines were lost.
        """
        while (entry := self._entries.get()) is not None:
            if isinstance(entry, threading.Event):
                entry.set()
            elif not write(entry.item):
                self._failed += entry.lines
            elif self._entries.empty() and self.unreported:
                report_loss(self.take_unreported())

    def flush(self, timeout_s: float) -> None:
        """Wait until `write_out` has handled all that is queued now, or until the timeout."""
        reached = threading.Event()
        self._entries.put(reached)
        reached.wait(timeout_s)

    def close(self) -> None:
        """Make `write_out` return once it has handled all that is queued now."""
        self._entries.put(None)


class _Entry(NamedTuple, Generic[T]):
    item: T
    lines: int
