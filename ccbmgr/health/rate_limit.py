"""Rate limits, so that a misbehaving peer cannot flood the log or the events."""

import logging


class RateLimit:
    """A token bucket: allows `burst` items at once, then `per_s` a second, and counts the rest."""

    def __init__(self, burst: int, per_s: float) -> None:
        self._burst, self._per_s = burst, per_s
        self._allowance = float(burst)
        self._updated_at: float | None = None
        self._unreported = 0
        self.held_back = 0

    def allow(self, now: float) -> bool:
        earned = 0 if self._updated_at is None else (now - self._updated_at) * self._per_s
        self._allowance = min(self._burst, self._allowance + earned)
        self._updated_at = now
        if self._allowance < 1:
            self.held_back += 1
            self._unreported += 1
            return False
        self._allowance -= 1
        return True

    def take_unreported(self) -> int:
        """How many items have been held back since this was last called."""
        count, self._unreported = self._unreported, 0
        return count


class QuietLog:
    """Logs a burst of lines and then one every `every_s`, saying how many it left out between."""

    def __init__(self, logger: logging.Logger, burst: int, every_s: float) -> None:
        self._logger = logger
        self._limit = RateLimit(burst, 1 / every_s)

    def log(self, log_level: int, text: str, now: float) -> None:
        if self._limit.allow(now):
            left_out = self._limit.take_unreported()
            note = f" (after {left_out} lines like it that were not logged)" if left_out else ""
            self._logger.log(log_level, "%s%s", text, note)
