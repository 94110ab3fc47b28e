"""Clocks that a test can hold still, so that it never has to finish a step before a deadline."""

import contextlib
import math
import mmap
import struct
import threading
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


class AwakeTime:
    """Stands in for `time.monotonic`, and keeps the time of a host that is never slow.

    It stands still inside `working`, and while this process does not run. Inside `with`, a thread
    reads it often, so a long gap between two readings is always a stall.
    """

    LONGEST_STEP_S = 0.1
    LONGEST_WORK_S = 10  # so that a deadlock still runs into a test's time limits

    def __init__(self):
        self._real, self._lock = time.monotonic, threading.RLock()
        self._read_at = self._awake_s = self._real()
        self._working_since = {}  # by thread
        self._done = threading.Event()
        self._reader = threading.Thread(target=self._keep_reading, daemon=True)

    def __enter__(self):
        self._reader.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._reader.join()

    def monotonic(self):
        with self._lock:
            before, self._read_at = self._read_at, self._real()
            working_since = max(self._working_since.values(), default=-math.inf)
            if self._read_at - working_since > self.LONGEST_WORK_S:
                self._awake_s += min(self._read_at - before, self.LONGEST_STEP_S)
            return self._awake_s

    @contextlib.contextmanager
    def working(self):
        with self._lock:
            self.monotonic()
            self._working_since[threading.get_ident()] = self._read_at
        try:
            yield
        finally:
            with self._lock:
                self.monotonic()
                del self._working_since[threading.get_ident()]

    def _keep_reading(self):
        while not self._done.wait(self.LONGEST_STEP_S / 4):
            self.monotonic()
