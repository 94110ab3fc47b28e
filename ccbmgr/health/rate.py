"""A limit on how fast a peer's lines may reach our log and the events."""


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
