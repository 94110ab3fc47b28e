"""Checks that the server's clock agrees with the host's."""

from ccbmgr.catalogue import SERVER_CLOCK
from ccbmgr.health.messages import Messages

CATCHING_UP_S = 0.25


class ClockCheck:
    """Compares the time in each monitor report with the host's.

    A report that was held up looks like one from a slow clock. So a clock is called slow only if
    the next report does not catch up.
    """

    def __init__(self, tolerance_s: float, messages: Messages) -> None:
        self._tolerance_s, self._messages = tolerance_s, messages
        self._previous_ahead_s = 0.0
        self.behind_s = 0.0  # negative if the server is ahead; 0 while it is within the tolerance

    @property
    def wrong(self) -> bool:
        return SERVER_CLOCK in self._messages

    def compare(self, ahead_s: float) -> None:
        """Take the server's time in a report, less the host's time when the report was read."""
        before_s, self._previous_ahead_s = self._previous_ahead_s, ahead_s
        still_behind = before_s < -self._tolerance_s and ahead_s < before_s + CATCHING_UP_S
        if abs(ahead_s) <= self._tolerance_s:
            self.reset()
        elif ahead_s > 0 or still_behind:
            self.behind_s = -ahead_s
            side = "ahead of" if ahead_s > 0 else "behind"
            text = f"The CCB server's clock is {abs(ahead_s):.1f} s {side} this host's"
            self._messages.post(SERVER_CLOCK, text)

    def reset(self) -> None:
        self.behind_s = 0.0
        self._messages.clear(SERVER_CLOCK)
