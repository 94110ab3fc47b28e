"""What is known of the link to the server, and what the operator is told of it."""

import logging

from ccbmgr.base.errors import LinkError
from ccbmgr.base.times import Clock
from ccbmgr.daemon.watch.console import ConsoleWatch
from ccbmgr.health.catalogue import LINK, SERVER_NAME
from ccbmgr.health.message_kind import Kind
from ccbmgr.health.messages import Messages
from ccbmgr.health.rate_limit import QuietLog
from ccbmgr.link.driver import Address
from ccbmgr.link.host_lookup import NameNotFound

log = logging.getLogger(__name__)

CONSOLE_LINES_QUOTED = 3


class LinkWatch:
    def __init__(
        self, address: Address, console: ConsoleWatch, messages: Messages, clock: Clock
    ) -> None:
        self._address, self._console, self._messages = address, console, messages
        self._clock, self._log = clock, QuietLog(log, burst=40, every_s=60)
        self.simulated = False  # as the latest server said
        self.links = self.attempts = 0
        self.fault: Kind | None = None
        self._first_cause = self._latest_cause = ""

    def up(self, simulated: bool) -> None:
        text = f"Linked to the {'simulator' if simulated else 'CCB server'} at {self._address}"
        self._log.log(logging.INFO, text, self._clock.monotonic())
        self.simulated = simulated
        self.links += 1
        self._attempted(None)

    def down(self, cause: LinkError | None) -> None:
        """With no cause, the link is not wanted."""
        kind = SERVER_NAME if isinstance(cause, NameNotFound) else LINK if cause else None
        # The first cause is the news. Failed attempts after it only say why it goes on.
        self._latest_cause = str(cause)
        if kind is not self.fault:
            self._first_cause = self._latest_cause
        self._attempted(kind)

    def report(self) -> None:
        for kind in (LINK, SERVER_NAME):
            if kind is not self.fault:
                self._messages.clear(kind)
        if self.fault:
            causes = "; and now, ".join(dict.fromkeys([self._first_cause, self._latest_cause]))
            words = self._console.last_words(CONSOLE_LINES_QUOTED)
            self._messages.post(
                self.fault,
                f"No link to the CCB server at {self._address}: {causes}",
                more=f"Its console last said: {' | '.join(words)}" if words else "",
            )

    def _attempted(self, fault: Kind | None) -> None:
        self.fault = fault
        self.attempts += 1
        self.report()
