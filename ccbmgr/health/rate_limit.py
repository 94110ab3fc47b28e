"""Limits on how fast anything that a peer causes may reach our log and the events."""

import logging


class RateLimit:
    """Lets a burst through, and then a steady rate. It counts what it holds back."""

    def __init__(self, burst: int, per_s: float) -> None:
        self._burst, self._per_s = burst, per_s
        self._allowance = float(burst)
        self._last: float | None = None
        self._unreported = 0
        self.held_back = 0

    def allow(self, now: float) -> bool:
        earned = 0 if self._last is None else (now - self._last) * self._per_s
        self._allowance, self._last = min(self._burst, self._allowance + earned), now
        if self._allowance < 1:
            self.held_back += 1
            self._unreported += 1
            return False
        self._allowance -= 1
        return True

    def take_unreported(self) -> int:
        count, self._unreported = self._unreported, 0
        return count


class QuietLog:
    """A log that takes a burst of lines, then one now and again, and says how many it left out."""

    def __init__(self, logger: logging.Logger, burst: int, every_s: float) -> None:
        self._logger = logger
        self._limit = RateLimit(burst, 1 / every_s)

    def log(self, log_level: int, text: str, now: float) -> None:
        if self._limit.allow(now):
            left_out = self._limit.take_unreported()
            note = f" (after {left_out} lines like it that were not logged)" if left_out else ""
            self._logger.log(log_level, "%s%s", text, note)
