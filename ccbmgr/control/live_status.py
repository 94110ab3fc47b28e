"""Keeps an up-to-date copy of the daemon's status, for `ccbmgr watch` and the web page."""

import time

from ccbmgr.control.client import Client, Json, NoReply
from ccbmgr.control.status import Status, parsed
from ccbmgr.control.subscription import Event, Subscription
from ccbmgr.history.record import ScanRecord

QUIET_S = 0.4  # after this long with no event, ask the daemon whether it is there
PROBE_TIMEOUT_S = 0.6
RESUBSCRIBE_AFTER_S = 4.0  # with no event; a restarted daemon may publish at another address


class LiveStatus:
    """Call `follow` in a loop. If the daemon stops, `lost` says so until it is back."""

    def __init__(self, client: Client) -> None:
        client.timeout = PROBE_TIMEOUT_S
        self.status: Status | None = None  # the latest that we received
        self.sensors: dict[str, Json] = {}
        self.scans: list[ScanRecord] = []
        # The same as the daemon sent them, for passing on to other programs.
        self.status_json: Json | None = None
        self.scans_json: list[Json] = []
        self._failure: str | None = "connecting"
        self._client = client
        self._subscription: Subscription | None = None
        self._heard_at = 0.0  # the latest event
        self._current_at = 0.0  # when the copy was last known to be current

    @property
    def lost(self) -> str | None:
        """Why the copy may be out of date, or None if it is current."""
        return self._failure or ("catching up after a pause" if self._is_behind() else None)

    def close(self) -> None:
        if self._subscription:
            self._subscription.close()
            self._subscription = None

    def follow(self) -> Event | None:
        """Wait up to about a second for an event, update the copy from it, and return it."""
        try:
            event = self._next_event()
        except NoReply as error:
            self.close()
            self._failure = str(error)
            return None
        self._failure = None
        return event

    def _is_behind(self) -> bool:
        """Whether more time has passed than a wait and its probes take, as after Ctrl-Z."""
        return time.monotonic() - self._current_at > QUIET_S + 3 * PROBE_TIMEOUT_S

    def _next_event(self) -> Event | None:
        event = self._subscription.receive(QUIET_S) if self._subscription else None
        if self._subscription is None or self._is_behind():
            self.close()  # any events that piled up meanwhile are too old to show
            self._subscription = self._client.subscribe()
            self._heard_at = time.monotonic()
            self._ask()
            return None
        if event is None:
            self._ask()
            if time.monotonic() - self._heard_at > RESUBSCRIBE_AFTER_S:
                self.close()
            return None
        self._heard_at = self._current_at = time.monotonic()
        if event.topic == "status":
            self._take_status(event.data)
        elif event.topic == "monitor":
            self.sensors = event.data["sensors"]
        return event

    def _ask(self) -> None:
        asked_at = time.monotonic()
        self._take_status(self._client.get_status())
        self.sensors = self._client.get_sensors()
        self._current_at = asked_at

    def _take_status(self, reply: Json) -> None:
        status = parsed(reply, Status)
        if status.last_scan != (self.scans[-1] if self.scans else None):
            scans = self._client.get_scans()
            self.scans, self.scans_json = parsed(scans, list[ScanRecord]), scans
        self.status, self.status_json = status, reply
