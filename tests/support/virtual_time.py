"""An event loop and a clock that take no real time, because waiting only moves the clock on."""

import asyncio
import selectors

from ccbmgr.base.times import Clock


class VirtualClock(Clock):
    """`time` is the true time. The host's time of day is off from it by `clock_error`."""

    def __init__(self, time):
        self._epoch, self.elapsed, self.clock_error = time - 1000, 1000.0, 0.0

    @property
    def time(self):
        return self._epoch + self.elapsed

    def now(self):
        return self.time + self.clock_error

    def monotonic(self):
        return self.elapsed


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self, clock):
        class Skipping(selectors.SelectSelector):
            def select(self, timeout=None):
                assert timeout is not None, "every task is waiting for another"
                clock.elapsed += max(timeout, 1e-6)
                return []

        super().__init__(Skipping())
        self.time = clock.monotonic


async def run_in_the_loop(_worker, job, *arguments):
    """Replaces `Worker.run`, since a thread would not keep virtual time."""
    await asyncio.sleep(0.001)
    return job(*arguments)
