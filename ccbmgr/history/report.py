"""The report of a period, as JSON: a summary, the scans and the messages.

The entries stream past once, and only a bounded number are kept, so a report costs the same
memory however long the history is. The same thing may have been written twice, around a kill or
a failed write. It is reported once.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any

from ccbmgr.base.coordinator_name import COORDINATOR_NAME
from ccbmgr.base.errors import DiskError, RequestError
from ccbmgr.base.text import quoted, suggest
from ccbmgr.base.times import iso
from ccbmgr.history.entries import (
    LATEST,
    ArmedScan,
    Downtime,
    Entry,
    LostEntries,
    MissedScan,
    PastMessage,
    Scan,
    scan_identity,
)
from ccbmgr.history.outcome import COUNTED, Outcome, Verdict, judge, judge_in_order
from ccbmgr.history.period import Period
from ccbmgr.history.store import Damage, Store

MAX_SCANS = MAX_MESSAGES = 5000
MAX_DOWNTIMES = 1000
MAX_PROJECTS_SUGGESTED = 20
# A missed scan whose start is unknown is the same as another with its project and number, if the
# two are this close. Further apart, the number may have been used again.
SAME_SCAN_WITHIN = timedelta(hours=1)
NOT_OVER = LATEST  # the `until` of a message that still stands, or of down time that goes on

Json = dict[str, Any]


def make_report(
    store: Store, period: Period, project: object, unwritten: Iterable[Entry], damage: Damage
) -> Json:
    """`unwritten` are entries that the files may not have yet. `project` selects only scans."""
    if not isinstance(project, str | None):
        raise RequestError(f"project must be text, not {quoted(project)}")
    selection = _Selection(period, project or None)
    for entry in itertools.chain(store.read_from(period.since.date(), damage), unwritten):
        selection.add(entry)
    selection.trim()

    in_order = selection.scans_in_order()
    judged = list(map(_scan_json, in_order, judge_in_order(in_order)))
    scans = [scan for scan in judged if scan["outcome"] != Outcome.CALLED_OFF]
    return {
        "since": _time_json(selection.since),
        "until": _time_json(period.until),
        "project": project,
        "summary": _summary(scans, selection),
        "scans": scans,
        "called_off": [scan for scan in judged if scan["outcome"] == Outcome.CALLED_OFF],
        "messages": [_message_json(message) for message in selection.messages_in_order()],
        "warnings": [*damage.values(), *selection.warnings()],
    }


def report_without_daemon(store: Store, period: Period, project: str | None) -> Json:
    """The report from the files alone. The daemon counts as down since its last heartbeat."""
    damage: Damage = {}
    heartbeat = store.read_heartbeat(damage)
    if heartbeat is None and not store.folder.is_dir():
        raise DiskError(f"there is no history in {store.folder}")
    unfinished = heartbeat.entries_at_restart(NOT_OVER) if heartbeat else []
    return make_report(store, period, project, unfinished, damage)


class _Selection:
    """The entries that belong in a report, without duplicates, and never too many."""

    def __init__(self, period: Period, project: str | None) -> None:
        self.since, self.until = period  # `since` moves forward if the period has too much in it
        self._asked_since = period.since
        self._project = project
        self._scans: dict[object, Scan] = {}
        self._messages: dict[object, PastMessage] = {}
        self._downtimes: dict[datetime, Downtime] = {}
        self._lost: dict[datetime, int] = {}
        self._messages_left_out = 0
        self._other_projects: set[str] = set()

    def add(self, entry: Entry) -> None:
        if entry.until < self.since or _earliest(entry) > self.until:
            return
        match entry:
            case ArmedScan() | MissedScan():
                self._add_scan(entry)
            case PastMessage():
                key = (entry.id, entry.since, entry.level, entry.ports)
                self._messages[key] = _longer(self._messages.get(key, entry), entry)
            case Downtime():
                self._downtimes[entry.since] = entry
            case LostEntries():
                self._lost[entry.since] = entry.count
        held = len(self._scans) + len(self._messages) + len(self._downtimes)
        if held > 1.5 * (MAX_SCANS + MAX_MESSAGES + MAX_DOWNTIMES):
            self.trim()

    def trim(self) -> None:
        self._shorten_period()
        self._thin_messages()

    def scans_in_order(self) -> list[Scan]:
        same_number: dict[tuple[str, int], list[Scan]] = defaultdict(list)
        for scan in self._scans.values():
            same_number[scan.project, scan.number].append(scan)
        ordered: list[Scan] = []
        for scan in sorted(self._scans.values(), key=lambda scan: (scan.since, scan.number)):
            if scan.start_known:
                ordered.append(scan)
            elif not any(_accounts_for(s, scan) for s in same_number[scan.project, scan.number]):
                ordered.insert(_place_without_start(scan, ordered), scan)
        return ordered

    def messages_in_order(self) -> list[PastMessage]:
        return sorted(self._messages.values(), key=lambda message: message.since)

    def downtimes_in_order(self) -> list[Downtime]:
        return sorted(self._downtimes.values(), key=lambda downtime: downtime.since)

    def warnings(self) -> list[str]:
        warnings = []
        if self._project and self._other_projects and not self._scans:
            # Otherwise a typing error would read as "nothing to repeat".
            hint = suggest(self._project, sorted(self._other_projects))
            warnings.append(f"This period has no scan of project {quoted(self._project)} ({hint})")
        if self.since != self._asked_since:
            warnings.append(
                f"The period has too much for one report, so this one begins at "
                f"{_time_json(self.since)}. Ask for the earlier part separately"
            )
        if self._messages_left_out:
            warnings.append(
                f"{self._messages_left_out} earlier repeats of the most frequent messages are "
                "left out. Ask for a shorter period to see them"
            )
        if lost := sum(self._lost.values()):
            warnings.append(f"{lost} entries were lost while the history could not be written")
        return warnings

    def _add_scan(self, scan: Scan) -> None:
        if self._project not in (None, scan.project):
            if len(self._other_projects) < MAX_PROJECTS_SUGGESTED:
                self._other_projects.add(scan.project)
            return
        key: object = scan_identity(scan)
        if not scan.start_known:
            key = (key, scan.since)  # `scans_in_order` finds the duplicates among these
        known = self._scans.get(key)
        if known is None or _authority(scan) >= _authority(known):
            self._scans[key] = scan

    def _shorten_period(self) -> None:
        """Give up the start of the period, so that the summary is still true of what remains."""
        for spans, limit in ((self._scans, MAX_SCANS), (self._downtimes, MAX_DOWNTIMES)):
            if len(spans) > limit:
                last_dropped = sorted(span.until for span in spans.values())[-limit - 1]
                self.since = max(self.since, last_dropped + timedelta(microseconds=1))
        self._scans = {k: s for k, s in self._scans.items() if s.until >= self.since}
        self._messages = {k: m for k, m in self._messages.items() if m.until >= self.since}
        self._downtimes = {k: d for k, d in self._downtimes.items() if d.until >= self.since}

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


def _earliest(entry: Entry) -> datetime:
    """A scan that ran unseen belongs to every period that it may have run in."""
    unseen_since = entry.unseen_since if isinstance(entry, MissedScan) else None
    return min(entry.since, unseen_since or entry.since)


def _longer(one: PastMessage, other: PastMessage) -> PastMessage:
    """Of two accounts of a message, the one that knows more: it has an end, or a later one."""
    return max(other, one, key=lambda message: (message.until != NOT_OVER, message.until))


def _authority(scan: Scan) -> int:
    """Which of two entries for one scan to believe: above all, the one with rows in a file."""
    if isinstance(scan, MissedScan):
        return 1
    if scan.record["rows"]:
        return 3
    return 0 if judge(scan).outcome is Outcome.CALLED_OFF else 2


def _accounts_for(other: Scan, missed: Scan) -> bool:
    """Whether `other` is a better or earlier entry for a missed scan whose start is unknown."""
    if (
        other.since - missed.since > SAME_SCAN_WITHIN
        or missed.since - other.until > SAME_SCAN_WITHIN
    ):
        return False
    return _authority(other) > 0 if other.start_known else other.since < missed.since


def _place_without_start(missed: Scan, ordered: list[Scan]) -> int:
    """Such a scan is noticed once a later one has begun, so it goes before that one."""
    place = len(ordered)
    while place:
        before = ordered[place - 1]
        is_later_scan = before.project == missed.project and before.number > missed.number
        if not is_later_scan or missed.since - before.until > timedelta(minutes=1):
            break
        place -= 1
    return place


def _summary(scans: list[Json], selection: _Selection) -> Json:
    outcomes = Counter(scan["outcome"] for scan in scans)
    downtimes = selection.downtimes_in_order()
    down_in_period = (
        min(down.until, selection.until) - max(down.since, selection.since) for down in downtimes
    )
    return {
        **{outcome.value: outcomes[outcome] for outcome in COUNTED},
        "lost_s": round(sum(scan["lost_s"] or 0.0 for scan in scans), 3),
        "unknown_lengths": sum(scan["lost_s"] is None for scan in scans),
        "repeat": [
            {key: scan[key] for key in ("project", "number", "cause")}
            for scan in scans
            if scan["repeat"]
        ],
        "down": [{**_span_json(down), "shut_down": down.shut_down} for down in downtimes],
        "down_s": round(sum(down_in_period, timedelta()).total_seconds(), 3),
    }


def _scan_json(scan: Scan, verdict: Verdict) -> Json:
    if isinstance(scan, ArmedScan):
        fields = dict(scan.record)
    else:
        fields = {
            "number": scan.number,
            "path": None,
            "start": _time_json(scan.since) if scan.start_known else None,
            "project": scan.project,
            "source": scan.source,
            "tint": None,
            "expected": 0,
            "rows": 0,
            "missing": 0,
            "started_by": COORDINATOR_NAME,
        }
        if not scan.start_known:
            fields["noticed"] = _time_json(scan.since)
    if verdict.outcome is Outcome.MISSED:
        fields["reason"] = verdict.cause
    return fields | {
        "outcome": verdict.outcome.value,
        "cause": verdict.cause,
        "length_s": None if verdict.length_s is None else round(verdict.length_s, 3),
        "lost_s": None if verdict.lost_s is None else round(verdict.lost_s, 3),
        "repeat": verdict.repeat,
    }


def _message_json(message: PastMessage) -> Json:
    fields: Json = {"id": message.id, "level": message.level, "text": message.text}
    if message.first_text:
        fields["first_text"] = message.first_text
    if message.ports:
        fields["ports"] = list(message.ports)
    return fields | _span_json(message)


def _span_json(span: PastMessage | Downtime) -> Json:
    until = None if span.until == NOT_OVER else _time_json(span.until)
    return {"since": _time_json(span.since), "until": until}


def _time_json(moment: datetime) -> str:
    return iso(moment.timestamp())
