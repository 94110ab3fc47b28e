"""Alarms: a message at Error or worse is remembered until someone acknowledges it.

These are the simplest rules of a control room (ISA-18.2). Repeats of one id are one alarm, with a
count. A message that still stands is no new alarm, unless it gets worse. A shelved id raises none.
"""

from collections.abc import Callable

from msgspec import Struct, field

from ccbmgr import catalogue
from ccbmgr.base.errors import RequestError
from ccbmgr.base.severity import Severity
from ccbmgr.base.text import quoted, suggest
from ccbmgr.base.times import S_PER_DAY, Clock, iso
from ccbmgr.base.units import SECONDS, number
from ccbmgr.control.status import AlarmStatus, Shelved
from ccbmgr.health.messages import Message

# A message that stood before a restart, and is back within this time, is taken never to have gone.
RESTART_GRACE_S = 60.0
MAX_SHELF_DAYS = 7


class Alarm(Struct, frozen=True):
    severity: Severity  # the worst of its occurrences
    text: str  # of the latest
    since: str
    latest: str
    count: int


class Extent(Struct, frozen=True):
    """How bad a message is."""

    severity: Severity
    ports: tuple[int, ...]

    def covers(self, message: Message) -> bool:
        return message.severity <= self.severity and set(message.ports) <= set(self.ports)


class SavedAlarms(Struct):
    """Each is keyed by message id."""

    unacknowledged: dict[str, Alarm] = field(default_factory=dict)
    raised: dict[str, Extent] = field(default_factory=dict)  # standing messages that have alarmed
    shelved: dict[str, Shelved] = field(default_factory=dict)


class Alarms:
    """Tell it of every change of a message, and call `tick` regularly."""

    def __init__(self, saved: SavedAlarms, save: Callable[[], None], clock: Clock) -> None:
        self._saved, self._save, self._clock = saved, save, clock
        self._standing: dict[str, Message] = {}
        self._before_restart = dict(saved.raised)
        self._grace_ends = clock.monotonic() + RESTART_GRACE_S
        self._stood_at_shutdown: set[str] = set()

    def unacknowledged(self) -> list[AlarmStatus]:
        """The worst first, and then the oldest."""
        alarms = self._saved.unacknowledged.items()
        in_order = sorted(alarms, key=lambda item: (-item[1].severity, item[1].since))
        return [
            AlarmStatus(
                id=message_id,
                level=alarm.severity.label,
                text=alarm.text,
                since=alarm.since,
                latest=alarm.latest,
                count=alarm.count,
                standing=message_id in self._standing,
            )
            for message_id, alarm in in_order
        ]

    def shelved(self) -> list[Shelved]:
        return list(self._saved.shelved.values())

    def message_changed(self, message: Message, active: bool) -> None:
        if active:
            self._standing[message.id] = message
        else:
            self._standing.pop(message.id, None)
            self._before_restart.pop(message.id, None)
        if active and message.severity >= Severity.ERROR and message.id not in self._saved.shelved:
            if self._is_news(message):
                self._count(message)
            self._saved.raised[message.id] = Extent(message.severity, message.ports)
            self._save()
        elif message.id in self._saved.raised and message.id not in self._stood_at_shutdown:
            del self._saved.raised[message.id]
            self._save()

    def expect_restart(self) -> None:
        """The standing messages may now go only because the daemon stops watching their causes."""
        self._stood_at_shutdown |= self._standing.keys()

    def tick(self) -> None:
        if self._before_restart and self._clock.monotonic() > self._grace_ends:
            for gone in self._before_restart.keys() - self._standing.keys():
                self._saved.raised.pop(gone, None)
            self._before_restart.clear()
            self._save()
        for message_id, shelved in list(self._saved.shelved.items()):
            if shelved.until <= iso(self._clock.now()):
                del self._saved.shelved[message_id]
                self._save()
                if message := self._standing.get(message_id):
                    self.message_changed(message, active=True)

    def acknowledge(self, ids: object) -> list[AlarmStatus]:
        """Acknowledge the alarms of `ids`, or all if that is None. Returns those that it found."""
        chosen = self._saved.unacknowledged if ids is None else self._checked(ids)
        alarms = [alarm for alarm in self.unacknowledged() if alarm.id in chosen]
        for alarm in alarms:
            del self._saved.unacknowledged[alarm.id]
        self._save()
        return alarms

    def shelve(self, ids: object, duration: object, by: str) -> list[Shelved]:
        """Acknowledge `ids`, and keep them quiet for `duration`. With 0, they can alarm again."""
        until = iso(self._clock.now() + _seconds(duration))
        entries = [Shelved(id=each, until=until, by=by) for each in self._checked(ids)]
        for entry in entries:
            self._saved.shelved[entry.id] = entry
            for by_id in (self._saved.unacknowledged, self._saved.raised, self._before_restart):
                by_id.pop(entry.id, None)
        self._save()
        self.tick()
        return entries

    def _is_news(self, message: Message) -> bool:
        known = (self._saved.raised.get(message.id), self._before_restart.get(message.id))
        return not any(extent and extent.covers(message) for extent in known)

    def _count(self, message: Message) -> None:
        now = iso(self._clock.now())
        old = self._saved.unacknowledged.get(message.id, Alarm(message.severity, "", now, now, 0))
        worst = max(old.severity, message.severity)
        alarm = Alarm(worst, message.text, old.since, latest=now, count=old.count + 1)
        self._saved.unacknowledged[message.id] = alarm

    def _checked(self, ids: object) -> list[str]:
        """One id or a list. A misspelt one is refused, or it would seem to have been silenced."""
        declared = (kind.id for kind in catalogue.KINDS)
        known = sorted(
            {*declared, *self._standing, *self._saved.unacknowledged, *self._saved.shelved}
        )
        given = ids if isinstance(ids, list) else [ids]
        for each in given:
            if each not in known:
                hint = suggest(str(each), known)
                raise RequestError(f"no message has the id {quoted(each)}; {hint}")
        return [message_id for message_id in known if message_id in given]


def _seconds(duration: object) -> float:
    try:
        seconds = number(str(duration), SECONDS)
        if 0 <= seconds <= MAX_SHELF_DAYS * S_PER_DAY:
            return seconds
    except ValueError:
        pass
    raise RequestError(
        f"the duration cannot be {quoted(duration)}: it must be a time such as 30min or 8h, "
        f"from 0 up to {MAX_SHELF_DAYS}d"
    )
