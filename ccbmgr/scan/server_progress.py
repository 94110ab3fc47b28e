"""How far the server must have come in a scan, by the host's monotonic clock."""

from dataclasses import dataclass

DRIFT = 1e-3  # far more than two sound clocks can drift apart in a second


@dataclass
class ServerProgress:
    duration_s: float
    due_at: float  # when the scan starts, if the server's clock agrees with the host's
    arrived_at: float  # of the latest integration; before the first, when the wait for it began
    server_behind_s: float = 0.0
    _seen_start: float | None = None

    @property
    def starts_at(self) -> float:
        """Once integrations have come, the scan began no later than this, and not much sooner."""
        if self._seen_start is None:
            return self.due_at + self.server_behind_s
        return self._seen_start

    def silence_s(self, now: float) -> float:
        return now - max(self.arrived_at, self.starts_at)

    def ended_by(self, time: float) -> int:
        """How many integrations had certainly ended."""
        return max(0, int((time - self.starts_at) / self.duration_s))

    def arrival(self, spanned: int, now: float) -> None:
        """Each arrival is late by some delay, so the earliest start that any implies is nearest."""
        start = now - spanned * self.duration_s
        if self._seen_start is not None:
            start = min(start, self._seen_start + DRIFT * (now - self.arrived_at))
        self._seen_start, self.arrived_at = start, now
