"""The operator's messages: each has a stable id, and the status is the worst of them."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from ccbmgr.base.severity import Severity
from ccbmgr.base.text import printable
from ccbmgr.base.times import Clock
from ccbmgr.catalogue import Kind
from ccbmgr.health.rate_limit import QuietLog

log = logging.getLogger(__name__)

LOG_BURST, LOG_EVERY_S = 40, 60.0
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


class Messages:
    """The messages that are active now.

    `on_change` is called with a message, and whether it is still active, whenever one is raised or
    cleared, or its severity or ports change. The log gets the same news, but only a line a minute
    about a message that flickers.
    """

    def __init__(self, clock: Clock, on_change: Callable[[Message, bool], None]) -> None:
        self._clock = clock
        self._on_change = on_change
        self._current: dict[str, Message] = {}
        self._logs: dict[str, QuietLog] = {}

    def __contains__(self, kind: Kind) -> bool:
        return kind.id in self._current

    @property
    def status(self) -> str:
        severities = [message.severity for message in self._current.values()]
        return max(severities).label if severities else "clear"

    def current(self) -> list[Message]:
        return sorted(self._current.values(), key=lambda m: (-m.severity, m.since))

    def post(
        self,
        kind: Kind,
        what: str,
        ports: Iterable[int] = (),
        more: str = "",
        log_again: bool = False,
    ) -> None:
        """Raise a message, or update it. New words alone are announced only with `log_again`."""
        old = self._current.get(kind.id)
        since = old.since if old else self._clock.now()
        text = printable(f"{what}. {kind.advice} {more}".rstrip())
        self._current[kind.id] = new = Message(kind.id, kind.severity, text, since, tuple(ports))
        if log_again or old is None or (old.severity, old.ports) != (new.severity, new.ports):
            self._log(new, LOG_LEVELS[new.severity], f"{new.severity.label}: {text}")
            self._on_change(new, True)

    def keep(self, kind: Kind, what: str | None) -> None:
        """Post the message if there is something to say, and otherwise clear it."""
        self.post(kind, what) if what else self.clear(kind)

    def renew(self, kind: Kind, what: str | None) -> None:
        """As `keep`, for a message about another scan: the old one ends, and a new one begins."""
        self.clear(kind)
        self.keep(kind, what)

    def announce(self, kind: Kind, what: str) -> None:
        """Tell of something that has happened, and that does not stand as part of the status."""
        self.post(kind, what)
        self._on_change(self._current.pop(kind.id), False)

    def clear(self, kind: Kind) -> None:
        if old := self._current.pop(kind.id, None):
            self._log(old, logging.INFO, "cleared")
            self._on_change(old, False)

    def _log(self, message: Message, log_level: int, text: str) -> None:
        # Sensors share one allowance, since the server can invent any number of them.
        source = "sensor" if message.id.startswith("sensor.") else message.id
        quiet = self._logs.setdefault(source, QuietLog(log, LOG_BURST, LOG_EVERY_S))
        quiet.log(log_level, f"[{message.id}] {text}", self._clock.monotonic())
