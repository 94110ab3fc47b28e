"""Picks the entries that a report needs, as they stream past.

Only a bounded number are kept, so a report costs the same memory however long the history is. The
same thing may have been written twice, around a kill or a failed write. It is kept once.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from typing import Any, TypeVar

from ccbmgr.history.entries import (
    NOT_OVER,
    Entry,
    MissedScan,
    PastMessage,
    Recording,
    Span,
    TelescopeScan,
)
from ccbmgr.history.period import Period

MAX_OF_A_KIND = 5000
# A scan that reaches into the period can have parts and outages on either side of it. This many of
# each kind are kept, so that a run of stalls cannot crowd out a part.
NEIGHBOURS = 100

S = TypeVar("S", bound=Span)


class Selection:
    def __init__(self, period: Period, entries: Iterable[Entry]) -> None:
        self.since, self.until = period  # `since` moves forward if the period has too much in it
        self.messages_left_out = 0
        self._by_kind: dict[type, dict[object, Any]] = defaultdict(dict)
        for place, entry in enumerate(_without_far_later(entries, self.until), 1):
            self._add(entry, place)
            if place % MAX_OF_A_KIND == 0:
                self._trim()
        self._trim()

    def in_period(self, kind: type[S]) -> list[S]:
        """In order of their starts."""
        entries = self._by_kind[kind].values()
        within = (each for each in entries if each.until >= self.since and each.since <= self.until)
        return sorted(within, key=lambda each: each.since)

    def with_neighbours(self) -> list[Entry]:
        """The period's entries, and the nearest on both sides of it."""
        return [entry for entries in self._by_kind.values() for entry in entries.values()]

    def _add(self, entry: Entry, place: int) -> None:
        """Of two accounts of one thing, keep the one that knows more: an end, or a later one."""
        entries, key = self._by_kind[type(entry)], _identity(entry) or place
        if key not in entries or _known_end(entry) >= _known_end(entries[key]):
            entries[key] = entry

    def _trim(self) -> None:
        for kind in self._by_kind.keys() - {PastMessage}:
            self._shorten_period(kind)
        for entries in self._by_kind.values():
            earlier = [key for key, entry in entries.items() if entry.until < self.since]
            for key in earlier[:-NEIGHBOURS]:
                del entries[key]
        self._thin_messages()

    def _shorten_period(self, kind: type[Span]) -> None:
        """Give up the start of the period, so that the summary is still true of what remains."""
        if ends_to_drop := sorted(each.until for each in self.in_period(kind))[:-MAX_OF_A_KIND]:
            self.since = ends_to_drop[-1] + timedelta(microseconds=1)

    def _thin_messages(self) -> None:
        """Drop the oldest of the most frequent, so that one that flickers hides no other."""
        seen: Counter[str] = Counter()
        newer_with_same_id = {}
        for message in reversed(self.in_period(PastMessage)):
            newer_with_same_id[_identity(message)] = seen[message.id]
            seen[message.id] += 1
        for key in sorted(newer_with_same_id, key=newer_with_same_id.__getitem__)[MAX_OF_A_KIND:]:
            del self._by_kind[PastMessage][key]
            self.messages_left_out += 1


def _without_far_later(entries: Iterable[Entry], until: datetime) -> Iterator[Entry]:
    """Of the entries that begin after `until`, only the first few of each kind are passed on."""
    later: Counter[type] = Counter()
    for stored in entries:
        entry = stored.upgraded() if isinstance(stored, MissedScan) else stored
        is_later = entry.since > until
        later[type(entry)] += is_later
        if not is_later or later[type(entry)] <= NEIGHBOURS:
            yield entry


def _known_end(entry: Entry) -> tuple[bool, datetime]:
    return entry.until != NOT_OVER, entry.until


def _identity(entry: Entry) -> object:
    """What two accounts of one thing have in common. None for scans, which `matching` pairs up."""
    if isinstance(entry, Recording | TelescopeScan):
        return None
    if isinstance(entry, PastMessage):
        return entry.since, entry.id, entry.level, entry.ports
    return entry.since, getattr(entry, "text", "")
