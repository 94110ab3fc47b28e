"""Hysteresis in time, so that a condition near its limit does not flicker."""

from dataclasses import dataclass


@dataclass
class Hysteresis:
    """Comes on when a condition has held for `on_after_s`, and off when gone for `off_after_s`."""

    on_after_s: float
    off_after_s: float
    on: bool = False
    _differs_since: float | None = None

    def update(self, condition: bool, now: float) -> bool:
        if condition == self.on:
            self._differs_since = None
            return self.on
        if self._differs_since is None:
            self._differs_since = now
        if now - self._differs_since >= (self.on_after_s if condition else self.off_after_s):
            self.on, self._differs_since = condition, None
        return self.on
