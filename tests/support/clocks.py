"""Clocks that a test can hold still, so that it never has to finish a step before a deadline."""

import contextlib
import math
import mmap
import struct
import time

from ccbmgr.base.times import Clock


class HoldableClock(Clock):
    """The host's clock, except that it stands still inside `held` and then catches up.

    Processes that give the same `path` share the hold.
    """

    def __init__(self, path=None):
        self._epoch_s = time.time() - time.monotonic()
        never = struct.pack("d", math.inf)
        if path is None:
            memory = bytearray(never)
        else:
            if not path.exists():
                path.write_bytes(never)
            with path.open("r+b") as file:
                memory = mmap.mmap(file.fileno(), len(never))
        self._stops_at = memoryview(memory).cast("d")  # one number, on the monotonic clock

    def now(self):
        return self._epoch_s + min(time.monotonic(), self._stops_at[0])

    def monotonic(self):
        return min(time.monotonic(), self._stops_at[0])

    @contextlib.contextmanager
    def held(self, after_s=0.0):
        """However long the block takes, the clock moves by at most `after_s` in it.

        The simulator sends no integrations while its clock stands still.
        """
        before = self._stops_at[0]
        self._stops_at[0] = min(before, time.monotonic() + after_s)
        try:
            yield
        finally:
            self._stops_at[0] = before

    def run_to(self, time_s):
        """Inside `held`, let the clock run on as far as this time of day, and stand there."""
        self._stops_at[0] = HoldableClock.monotonic(self) + time_s - self.now()


class SkippingClock(HoldableClock):
    """Add to `skipped` to let time pass, or to `stepped` to move only the time of day."""

    def __init__(self, now=None):
        super().__init__()
        self.skipped = 0.0
        self.stepped = 0.0 if now is None else now - time.time()

    def now(self):
        return super().now() + self.skipped + self.stepped

    def monotonic(self):
        return super().monotonic() + self.skipped
