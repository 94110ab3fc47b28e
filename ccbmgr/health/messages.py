"""The operator's messages: raised and cleared by a stable id. Status is the worst of them."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from ccbmgr.base.severity import Severity
from ccbmgr.base.text import printable
from ccbmgr.base.times import Clock, iso

log = logging.getLogger(__name__)

LOG_LEVELS = {
    Severity.INFO: logging.INFO,
    Severity.NOTICE: logging.INFO,
    Severity.WARNING: logging.WARNING,
    Severity.ERROR: logging.ERROR,
    Severity.FAULT: logging.ERROR,
    Severity.FATAL: logging.CRITICAL,
}


@dataclass(frozen=True)
class Message:
    id: str
    severity: Severity
    text: str
    since: float
    ports: tuple[int, ...] = ()

    def as_json(self) -> dict[str, Any]:
        ports = {"ports": list(self.ports)} if self.ports else {}
        severity, since = self.severity.label, iso(self.since)
        return {"id": self.id, "level": severity, "text": self.text, "since": since, **ports}


class Messages:
    """`on_change` gets a message, and whether it now stands, when its severity or ports change."""

    def __init__(self, clock: Clock, on_change: Callable[[Message, bool], None]) -> None:
        self._clock = clock
        self._on_change = on_change
        self._current: dict[str, Message] = {}

    def __contains__(self, message_id: str) -> bool:
        return message_id in self._current

    @property
    def status(self) -> str:
        severities = [message.severity for message in self._current.values()]
        return max(severities).label if severities else "clear"

    def current(self) -> list[Message]:
        return sorted(
            self._current.values(), key=lambda message: (-message.severity, message.since)
        )

    def post(
        self, message_id: str, severity: Severity, text: str, ports: Iterable[int] = ()
    ) -> None:
        """Raise a message, or bring it up to date. New words alone are not announced again."""
        old = self._current.get(message_id)
        since = old.since if old else self._clock.now()
        new = Message(message_id, severity, printable(text), since, tuple(ports))
        self._current[message_id] = new
        if old is None or (old.severity, old.ports) != (new.severity, new.ports):
            log.log(LOG_LEVELS[severity], "[%s] %s: %s", message_id, severity.label, new.text)
            self._on_change(new, True)

    def clear(self, message_id: str) -> None:
        if old := self._current.pop(message_id, None):
            log.info("[%s] cleared", message_id)
            self._on_change(old, False)

    def clear_group(self, prefix: str, keep: Iterable[str] = ()) -> None:
        for message_id in sorted(self._current.keys() - set(keep)):
            if message_id.startswith(prefix):
                self.clear(message_id)
