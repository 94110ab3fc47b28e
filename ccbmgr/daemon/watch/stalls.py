"""Notices when the daemon's own loop has not run, so that nothing else gets the blame."""

import asyncio
import logging
from collections import deque

from ccbmgr.base.timers import sleep_to_next
from ccbmgr.base.times import Clock
from ccbmgr.daemon.recording.history_keeper import HistoryKeeper
from ccbmgr.health.rate_limit import QuietLog
from ccbmgr.history.entries import Obstacle

log = logging.getLogger(__name__)

PULSE_S = 0.1  # the period of the link's reads, so that the two share their wake-ups
STALL_S = 0.5


class StallWatch:
    def __init__(self, history: HistoryKeeper, clock: Clock) -> None:
        self._history, self._clock = history, clock
        self._log = QuietLog(log, burst=10, every_s=60)
        self._loop = asyncio.get_running_loop()
        self._awake_at: float | None = None
        self._recent_pauses = deque([0.0], maxlen=2)
        self.count = 0
        self.ended_at = clock.monotonic()  # the latest stall, or else the start-up

    async def run(self) -> None:
        while True:
            self._pulse()
            await sleep_to_next(PULSE_S)

    def lag_s(self) -> float:
        """How long news that the loop has just read may have waited. Call this before `count`."""
        if self._pause_s() > STALL_S:  # the news was read before the pulse had its turn
            self._pulse()
        return max(self._pause_s(), *self._recent_pauses)

    def _pause_s(self) -> float:
        return 0.0 if self._awake_at is None else self._loop.time() - self._awake_at

    def _pulse(self) -> None:
        pause_s, self._awake_at = self._pause_s(), self._loop.time()
        self._recent_pauses.append(pause_s)
        if pause_s > STALL_S:
            self.count, self.ended_at = self.count + 1, self._clock.monotonic()
            self._log.log(logging.INFO, f"The manager stalled for {pause_s:.1f} s", self.ended_at)
            self._history.past_outage(Obstacle.STALLED, "the manager was stalled", pause_s)
