"""Estimates how far the server must have got in a scan, by the host's monotonic clock."""

from dataclasses import dataclass

from ccbmgr.scan.account import Account

DRIFT = 1e-3  # far more than two working clocks can drift apart in a second


@dataclass
class ServerProgress:
    account: Account
    due_at: float  # when the scan starts, if the server's clock agrees with the host's
    arrived_at: float  # when the latest integration came; before the first, when the wait began
    _seen_start: float | None = None

    @property
    def duration_s(self) -> float:
        return self.account.plan.setup.duration_s

    @property
    def starts_at(self) -> float:
        """Once integrations have come, the scan began no later than this, and not much sooner."""
        if self._seen_start is None:
            return self.due_at + max(0, self.account.server_behind_s)
        return self._seen_start

    def silence_s(self, now: float) -> float:
        return now - max(self.arrived_at, self.starts_at)

    def ended_by(self, time: float) -> int:
        """How many integrations had certainly ended by `time`."""
        return max(0, int((time - self.starts_at) / self.duration_s))

    def arrival(self, next_number: int, now: float) -> None:
        """Every arrival has some delay, so the best estimate is the earliest start implied."""
        start = now - next_number * self.duration_s
        if self._seen_start is not None:
            start = min(start, self._seen_start + DRIFT * (now - self.arrived_at))
        self._seen_start, self.arrived_at = start, now
