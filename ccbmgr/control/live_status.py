"""A live copy of what the daemon says, for the views that people watch."""

import time
from typing import Any

from ccbmgr.control.client import Client, NoReply
from ccbmgr.control.status import ScanStatus, Status
from ccbmgr.control.subscription import Event, Subscription

QUIET_S = 0.4  # after this long with no event, ask the daemon whether it is there
PROBE_TIMEOUT_S = 0.6


class LiveStatus:
    """Call `follow` in a loop. It survives the daemon's death, and finds it again."""

    def __init__(self, client: Client) -> None:
        client.timeout = PROBE_TIMEOUT_S
        self.status: Status | None = None  # the last that was known
        self.sensors: dict[str, dict[str, Any]] = {}
        self.scans: list[ScanStatus] = []
        self.lost: str | None = "connecting"  # why what is above may be out of date
        self._client = client
        self._subscription: Subscription | None = None
        self._heard_at = 0.0

    def close(self) -> None:
        if self._subscription:
            self._subscription.close()
            self._subscription = None

    def follow(self) -> Event | None:
        """Wait about a second at most for an event, take it in, and return it."""
        try:
            event = self._next_event()
        except NoReply as error:
            self.close()
            self.lost = str(error)
            return None
        self.lost = None
        return event

    def _next_event(self) -> Event | None:
        if self._subscription is None:
            self._subscription = self._client.subscribe()
            self._heard_at = time.monotonic()
            self._ask()
            return None
        event = self._subscription.receive(QUIET_S)
        if event is None:
            self._ask()
            if time.monotonic() - self._heard_at > 10 * QUIET_S:
                self.close()  # a restarted daemon may publish somewhere else
            return None
        self._heard_at = time.monotonic()
        if event.topic == "status":
            self._take_status(event.data)
        elif event.topic == "monitor":
            self.sensors = event.data["sensors"]
        return event

    def _ask(self) -> None:
        self._take_status(self._client.get_status())
        self.sensors = self._client.get_sensors()

    def _take_status(self, status: Status) -> None:
        if status["last_scan"] != (self.scans[-1] if self.scans else None):
            self.scans = self._client.get_scans()
        self.status = status
