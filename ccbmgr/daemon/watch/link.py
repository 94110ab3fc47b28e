"""Tracks whether the link to the CCB server is up, and tells the operator when it is not."""

import logging

from ccbmgr.base.errors import LinkError
from ccbmgr.base.times import Clock
from ccbmgr.catalogue import LINK, SERVER_NAME, Kind
from ccbmgr.daemon.watch.console import ConsoleWatch
from ccbmgr.health.messages import Messages
from ccbmgr.health.rate_limit import QuietLog
from ccbmgr.link.interface import NameNotFound

log = logging.getLogger(__name__)

CONSOLE_LINES_QUOTED = 3


class LinkWatch:
    def __init__(
        self, address: str, console: ConsoleWatch, messages: Messages, clock: Clock
    ) -> None:
        self._address, self._console, self._messages = address, console, messages
        self._clock, self._log = clock, QuietLog(log, burst=40, every_s=60)
        self.simulated = False  # from the latest greeting
        self.links = 0  # successful connections
        self.attempts = 0  # how often the link has been reported up or down
        self.fault: Kind | None = None  # the message that stands while the link is down
        self._first_cause = self._latest_cause = ""

    def up(self, simulated: bool) -> None:
        text = f"Linked to the {'simulator' if simulated else 'CCB server'} at {self._address}"
        self._log.log(logging.INFO, text, self._clock.monotonic())
        self.simulated = simulated
        self.links += 1
        self._record_attempt(None)

    def down(self, cause: LinkError | None) -> None:
        """`cause` is None when the link was closed on purpose."""
        kind: Kind | None = None
        if cause:
            kind = SERVER_NAME if isinstance(cause, NameNotFound) else LINK
        # The message gives both why the link was lost, and why the latest attempt failed.
        self._latest_cause = str(cause)
        if kind is not self.fault:
            self._first_cause = self._latest_cause
        self._record_attempt(kind)

    def report(self) -> None:
        """Bring the message up to date. It quotes the console, which may say more meanwhile."""
        for kind in (LINK, SERVER_NAME):
            if kind is not self.fault:
                self._messages.clear(kind)
        if self.fault:
            causes = self._first_cause
            if self._latest_cause != self._first_cause:
                causes += f"; and now, {self._latest_cause}"
            words = self._console.latest_lines(CONSOLE_LINES_QUOTED)
            self._messages.post(
                self.fault,
                f"No link to the CCB server at {self._address}: {causes}",
                more=f"Its console last said: {' | '.join(words)}" if words else "",
            )

    def _record_attempt(self, fault: Kind | None) -> None:
        self.fault = fault
        self.attempts += 1
        self.report()
