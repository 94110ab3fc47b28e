"""Delays changes of a condition, so that a value near its limit does not flicker a message."""

from dataclasses import dataclass


@dataclass
class Hysteresis:
    """Turns on once a condition has been true for `on_after_s`, and off once it has been false
    for `off_after_s`.
    """

    on_after_s: float
    off_after_s: float
    on: bool = False
    _differs_since: float | None = None

    def update(self, condition: bool, now: float) -> bool:
        """Take the condition as it is `now`, and return `on`."""
        if condition == self.on:
            self._differs_since = None
            return self.on
        if self._differs_since is None:
            self._differs_since = now
        delay_s = self.on_after_s if condition else self.off_after_s
        if now - self._differs_since >= delay_s:
            self.on, self._differs_since = condition, None
        return self.on
