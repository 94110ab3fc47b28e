"""Picks the entries that a report needs, as they stream past.

Only a bounded number are kept, so a report costs the same memory however long the history is. The
same thing may have been written twice, around a kill or a failed write. It is kept once.
"""

import itertools
from collections import Counter, defaultdict, deque
from datetime import datetime, timedelta

from ccbmgr.base.times import iso
from ccbmgr.history.entries import (
    NOT_OVER,
    Action,
    Downtime,
    Entry,
    LostEntries,
    MissedScan,
    Outage,
    PastMessage,
    Recording,
    TelescopeScan,
    UnseenTime,
)
from ccbmgr.history.period import Period

MAX_SCANS = MAX_MESSAGES = 5000
MAX_OTHERS = 5000  # outages, down times and actions
# A scan that reaches into the period can have parts and outages on either side of it. This many of
# each kind are kept, so that a run of stalls cannot crowd out a part.
NEIGHBOURS = 100


class Selection:
    def __init__(self, period: Period) -> None:
        self.since, self.until = period  # `since` moves forward if the period has too much in it
        self._asked_since = period.since
        self._earlier: dict[type, deque[Entry]] = defaultdict(lambda: deque(maxlen=NEIGHBOURS))
        self._later: dict[type, list[Entry]] = defaultdict(list)
        self._recordings: list[Recording] = []
        self._scans: list[TelescopeScan] = []
        self._others: dict[object, Entry] = {}
        self._messages: dict[object, PastMessage] = {}
        self._messages_left_out = 0

    def add(self, entry: Entry) -> None:
        entry = entry.upgraded() if isinstance(entry, MissedScan) else entry
        if isinstance(entry, PastMessage):
            if self._in_period(entry):
                key = (entry.id, entry.since, entry.level, entry.ports)
                self._messages[key] = _longer(self._messages.get(key, entry), entry)
        elif entry.until < self.since:
            self._earlier[type(entry)].append(entry)
        elif entry.since > self.until:
            if len(later := self._later[type(entry)]) < NEIGHBOURS:
                later.append(entry)
        elif isinstance(entry, Recording):
            self._recordings.append(entry)
        elif isinstance(entry, TelescopeScan):
            self._scans.append(entry)
        else:
            self._others[type(entry), entry.since, getattr(entry, "text", "")] = entry
        held = len(self._recordings) + len(self._scans) + len(self._others) + len(self._messages)
        if held > 1.5 * (2 * MAX_SCANS + MAX_OTHERS + MAX_MESSAGES):
            self.trim()

    def trim(self) -> None:
        self._shorten_period()
        self._thin_messages()

    def with_neighbours(self) -> list[Entry]:
        """All but the messages, with the nearest entries on both sides of the period."""
        within = [*self._recordings, *self._scans, *self._others.values()]
        return list(itertools.chain(*self._earlier.values(), within, *self._later.values()))

    def messages(self) -> list[PastMessage]:
        return sorted(self._messages.values(), key=lambda message: message.since)

    def downtimes(self) -> list[Downtime]:
        return [entry for entry in self._others_in_order() if isinstance(entry, Downtime)]

    def outages(self) -> list[Outage]:
        return [entry for entry in self._others_in_order() if isinstance(entry, Outage)]

    def actions(self) -> list[Action]:
        return [entry for entry in self._others_in_order() if isinstance(entry, Action)]

    def warnings(self) -> list[str]:
        warnings = []
        if self.since != self._asked_since:
            warnings.append(
                f"The period has too much for one report, so this one begins at "
                f"{time_json(self.since)}. Ask for the earlier part separately"
            )
        if self._messages_left_out:
            warnings.append(
                f"{self._messages_left_out} earlier repeats of the most frequent messages are "
                "left out. Ask for a shorter period to see them"
            )
        for entry in self._others_in_order():
            between = f"between {time_json(entry.since)} and {time_json(entry.until)}"
            if isinstance(entry, UnseenTime):
                warnings.append(f"Scans that are not listed may have been missed {between}")
            elif isinstance(entry, LostEntries):
                lost = f"{entry.count} entries were" if entry.count else "Entries may have been"
                warnings.append(f"{lost} lost {between}, while the history could not be written")
        return warnings

    def _in_period(self, entry: Entry) -> bool:
        return entry.until >= self.since and entry.since <= self.until

    def _others_in_order(self) -> list[Entry]:
        return sorted(self._others.values(), key=lambda entry: entry.since)

    def _shorten_period(self) -> None:
        """Give up the start of the period, so that the summary is still true of what remains."""
        limits = (
            (self._recordings, MAX_SCANS),
            (self._scans, MAX_SCANS),
            (self._others.values(), MAX_OTHERS),
        )
        for spans, limit in limits:
            if len(spans) > limit:
                last_dropped = sorted(span.until for span in spans)[-limit - 1]
                self.since = max(self.since, last_dropped + timedelta(microseconds=1))
        scans: list[Entry] = [*self._recordings, *self._scans]
        dropped = [scan for scan in scans if not self._in_period(scan)]
        for scan in sorted(dropped, key=lambda scan: scan.until):
            self._earlier[type(scan)].append(scan)
        self._recordings = list(filter(self._in_period, self._recordings))
        self._scans = list(filter(self._in_period, self._scans))
        self._others = {k: e for k, e in self._others.items() if self._in_period(e)}
        self._messages = {k: m for k, m in self._messages.items() if self._in_period(m)}

    def _thin_messages(self) -> None:
        """Drop the oldest of the most frequent, so that one that flickers hides no other."""
        if len(self._messages) <= MAX_MESSAGES:
            return
        seen: Counter[str] = Counter()
        newer_with_same_id = {}
        for key, message in sorted(self._messages.items(), key=lambda m: m[1].since, reverse=True):
            newer_with_same_id[key] = seen[message.id]
            seen[message.id] += 1
        kept = sorted(newer_with_same_id, key=newer_with_same_id.__getitem__)[:MAX_MESSAGES]
        self._messages_left_out += len(self._messages) - len(kept)
        self._messages = {key: self._messages[key] for key in kept}


def time_json(moment: datetime) -> str:
    return iso(moment.timestamp())


def _longer(one: PastMessage, other: PastMessage) -> PastMessage:
    """Of two accounts of a message, the one that knows more: it has an end, or a later one."""
    return max(other, one, key=lambda message: (message.until != NOT_OVER, message.until))
