"""Whether the server's clock agrees with the host's."""

from ccbmgr.health.catalogue import SERVER_CLOCK
from ccbmgr.health.messages import Messages

STEADY_S = 0.25


class ClockCheck:
    """A report that was held up looks like one from a slow clock, but a delay is not steady."""

    def __init__(self, tolerance_s: float, messages: Messages) -> None:
        self._tolerance_s, self._messages = tolerance_s, messages
        self._previous_s = 0.0
        self.behind_s = 0.0  # while the message stands

    @property
    def wrong(self) -> bool:
        return SERVER_CLOCK in self._messages

    def compare(self, ahead_s: float) -> None:
        """Take the server's time in a report, less the host's when it was read."""
        steady, self._previous_s = abs(ahead_s - self._previous_s) < STEADY_S, ahead_s
        if abs(ahead_s) <= self._tolerance_s:
            self.reset()
        elif ahead_s > 0 or steady:
            self.behind_s = max(0.0, -ahead_s)
            side = "ahead of" if ahead_s > 0 else "behind"
            text = f"The CCB server's clock is {abs(ahead_s):.1f} s {side} this host's"
            self._messages.post(SERVER_CLOCK, text)

    def reset(self) -> None:
        self.behind_s = 0.0
        self._messages.clear(SERVER_CLOCK)
