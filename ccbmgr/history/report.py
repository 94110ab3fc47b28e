"""The report of a period, as JSON: a summary, the scans, the messages and what people did."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date, datetime, timedelta
from typing import Any

import msgspec

from ccbmgr.base.coordinator_name import COORDINATOR_NAME
from ccbmgr.base.errors import DiskError, RequestError
from ccbmgr.base.text import name_ports, quoted, suggest
from ccbmgr.base.times import iso
from ccbmgr.history.entries import (
    NOT_OVER,
    Action,
    Downtime,
    Entry,
    LostEntries,
    Obstacle,
    Outage,
    PastMessage,
    Recording,
    Span,
    TelescopeScan,
    UnseenTime,
)
from ccbmgr.history.matching import MatchedScan
from ccbmgr.history.outcome import COUNTED, JudgedScan, Outcome, judge_scans
from ccbmgr.history.period import Period
from ccbmgr.history.record import ScanRecord
from ccbmgr.history.selection import Selection
from ccbmgr.history.store import Damage, Store
from ccbmgr.instrument.troubles import merged

MAX_PROJECTS_SUGGESTED = 20
OLDEST_ENTRIES = 50  # more than the scans that a first run copies from the saved state

Json = dict[str, Any]


def make_report(
    store: Store,
    period: Period,
    project: object,
    unwritten: Sequence[Entry],
    damage: Damage,
    under_way: ScanRecord | None = None,
) -> Json:
    """`unwritten` are entries that the files may not have yet. `project` selects only scans.

    The scan that `under_way` is recording is left out, even if it has a part that has ended.
    """
    if not isinstance(project, str | None):
        raise RequestError(f"project must be text, not {quoted(project)}")
    day_before = (period.since - timedelta(days=1)).date()  # for the earlier parts of a scan
    selection = Selection(period, itertools.chain(store.read_from(day_before, damage), unwritten))

    since_s, until_s = selection.since.timestamp(), selection.until.timestamp()
    of_any_project = [
        each
        for each in judge_entries(selection.with_neighbours(), under_way)
        if each.until_s >= since_s and each.scan.since_s <= until_s
    ]
    judged = [each for each in of_any_project if project in (None, "", each.scan.project)]
    scans = [each for each in judged if each.outcome is not Outcome.CALLED_OFF]
    warnings = [*damage.values(), *_omissions(selection, period, _beginning(store, unwritten))]
    if project and of_any_project and not judged:  # or a typing error would read as a good night
        others = sorted({each.scan.project for each in of_any_project})[:MAX_PROJECTS_SUGGESTED]
        hint = suggest(project, others)
        warnings.append(f"This period has no scan of project {quoted(project)} ({hint})")
    return {
        "since": _time(selection.since),
        "until": _time(period.until),
        "project": project,
        "summary": _summary(scans, selection),
        "scans": list(map(_scan_json, scans)),
        "called_off": [_scan_json(each) for each in judged if each.outcome is Outcome.CALLED_OFF],
        "messages": list(map(_message_json, selection.in_period(PastMessage))),
        "actions": [
            {"time": _time(each.since), "action": each.action, "by": each.by, "text": each.text}
            for each in selection.in_period(Action)
        ],
        "warnings": warnings,
    }


def report_without_daemon(store: Store, period: Period, project: str | None) -> Json:
    """The report from the files alone. The daemon counts as down since its last heartbeat."""
    damage: Damage = {}
    heartbeat = store.read_heartbeat(damage)
    if heartbeat is None and not store.folder.is_dir():
        raise DiskError(f"there is no history in {store.folder}")
    unfinished = [*heartbeat.unfinished(), heartbeat.downtime(NOT_OVER)] if heartbeat else []
    return make_report(store, period, project, unfinished, damage)


def outages_in(entries: Sequence[Entry]) -> list[Outage]:
    down = [entry.as_outage() for entry in entries if isinstance(entry, Downtime)]
    return down + [entry for entry in entries if isinstance(entry, Outage)]


def judge_entries(entries: Sequence[Entry], under_way: ScanRecord | None) -> list[JudgedScan]:
    """Judge every scan in `entries`, except the one that is still being recorded."""
    scans = [entry for entry in entries if isinstance(entry, TelescopeScan)]
    records = [entry.record for entry in entries if isinstance(entry, Recording)]
    judged = judge_scans(scans, filter(None, [*records, under_way]), outages_in(entries))
    return [each for each in judged if under_way not in each.scan.recordings]


def _omissions(selection: Selection, asked: Period, begins: datetime | None) -> Iterator[str]:
    """A warning for each reason why the report may lack something."""
    if selection.since != asked.since:
        yield (
            "The period has too much for one report, so this one begins at "
            f"{_time(selection.since)}. Ask for the earlier part separately"
        )
    if selection.messages_left_out:
        yield (
            f"{selection.messages_left_out} earlier repeats of the most frequent messages are "
            "left out. Ask for a shorter period to see them"
        )
    for unseen in selection.in_period(UnseenTime):
        yield f"Scans that are not listed may have been missed {_between(unseen)}"
    for hole in selection.in_period(LostEntries):
        entries = f"{hole.count} entries were" if hole.count else "Entries may have been"
        yield f"{entries} lost {_between(hole)}, while the history could not be written"
    if begins and selection.since < begins.replace(microsecond=0):
        yield f"The history begins at {_time(begins)}, so earlier scans may be absent"


def _beginning(store: Store, unwritten: Sequence[Entry]) -> datetime | None:
    """A history that was pruned, or that release 1.2 began, has no marker to say when it begins."""
    oldest = list(itertools.islice(store.read_from(date.min, {}), OLDEST_ENTRIES))
    markers = [entry.since for entry in [*oldest, *unwritten] if _marks_the_beginning(entry)]
    # An entry proves nothing about the days before its own, whose files may have been deleted.
    starts = [max(e.since, e.until.replace(hour=0, minute=0, second=0)) for e in oldest]
    return min(markers or starts or [entry.since for entry in unwritten], default=None)


def _marks_the_beginning(entry: Entry) -> bool:
    """The daemon's first run writes this. Its real down times are `Downtime` entries."""
    return isinstance(entry, Outage) and entry.obstacle is Obstacle.DOWN


def _summary(scans: list[JudgedScan], selection: Selection) -> Json:
    """Time is counted only within the period, so that adjoining reports add up."""
    since_s, until_s = selection.since.timestamp(), selection.until.timestamp()
    outcomes = Counter(each.outcome for each in scans)
    lost_s = sum(loss.seconds_within(since_s, until_s) for each in scans for loss in each.losses)
    downtimes, outages = selection.in_period(Downtime), selection.in_period(Outage)
    down_in_period = (
        min(down.until, selection.until) - max(down.since, selection.since) for down in downtimes
    )
    return {
        **{outcome.value: outcomes[outcome] for outcome in COUNTED},
        "lost_s": round(float(lost_s), 3),
        "unknown_lengths": sum(each.wanted_s is None for each in scans),
        "repeat": [
            {"project": each.scan.project, "number": each.scan.number, "cause": each.cause}
            for each in scans
            if each.repeat
        ],
        "down": [{**_span_json(down), "shut_down": down.shut_down} for down in downtimes],
        "down_s": round(sum(down_in_period, timedelta()).total_seconds(), 3),
        "outages": [_outage_json(each) for each in outages if not _marks_the_beginning(each)],
    }


def _scan_json(judged: JudgedScan) -> Json:
    scan = judged.scan
    if scan.recordings:
        fields: Json = msgspec.json.decode(msgspec.json.encode(_as_one_record(scan)))
        length_s: float | None = scan.recordings[-1].planned_end_s - scan.since_s
    else:
        fields, length_s = _unrecorded_json(judged), None
    if scan.telescope:
        length_s = scan.telescope.length_s
    if judged.outcome is Outcome.MISSED:
        fields["reason"] = judged.cause
    return fields | {
        "outcome": judged.outcome.value,
        "cause": judged.cause,
        "length_s": _rounded(length_s),
        "wanted_s": _rounded(judged.wanted_s),
        "lost_s": _rounded(judged.lost_s),
        "repeat": judged.repeat,
        "parts": [file.path for file in scan.files],
        "marks": _marks(scan),
    }


def _as_one_record(scan: MatchedScan) -> ScanRecord:
    """The first file's record, with the rows and troubles of all parts and the end of the last."""
    parts = scan.files or scan.recordings[-1:]
    first, last = parts[0], parts[-1]
    if first is last:
        return first
    whole = msgspec.structs.replace(
        first,
        rows=sum(part.rows for part in parts),
        missing=sum(part.missing for part in parts),
        end=last.end,
        reason=last.reason,
        ended_by=last.ended_by,
    )
    troubles = (
        (name, trouble.later_by(part.began_s - first.began_s))
        for part in parts
        for name, trouble in part.timed_troubles().items()
    )
    return whole.with_troubles(merged({}, troubles))


def _unrecorded_json(judged: JudgedScan) -> Json:
    scan = judged.scan
    assert scan.telescope is not None
    fields = {
        "number": scan.number,
        "path": None,
        "start": iso(scan.since_s) if scan.start_known else None,
        "project": scan.project,
        "source": scan.telescope.source,
        "tint": None,
        "expected": 0,
        "rows": 0,
        "missing": 0,
        "started_by": COORDINATOR_NAME,
        "followed": True,
    }
    return fields if scan.start_known else fields | {"noticed": iso(judged.until_s)}


def _marks(scan: MatchedScan) -> list[str]:
    """What a reader should know of a scan, although it does not change the outcome."""
    marks = []
    for file in scan.files:
        marks += ["simulated"] if file.simulated else []
        marks += ["test pattern"] if file.selftest else []
        marks += ["no cal cycle"] if file.no_cal_cycle and not file.selftest else []
        marks += [f"checks off: {', '.join(file.checks_off)}"] if file.checks_off else []
        marks += [f"{name_ports(file.ports_left_out)} left out"] if file.ports_left_out else []
    telescope = scan.telescope
    if telescope and telescope.ran and not (telescope.last_seen_running or telescope.why_not):
        marks += ["not seen running"]
    return list(dict.fromkeys(marks))


def _message_json(message: PastMessage) -> Json:
    fields: Json = {"id": message.id, "level": message.level, "text": message.text}
    if message.first_text:
        fields["first_text"] = message.first_text
    if message.ports:
        fields["ports"] = list(message.ports)
    return fields | _span_json(message)


def _outage_json(outage: Outage) -> Json:
    length_s = None if outage.until == NOT_OVER else (outage.until - outage.since).total_seconds()
    fields = {"length_s": _rounded(length_s), "obstacle": outage.obstacle.value}
    return _span_json(outage) | fields | {"text": outage.text}


def _span_json(span: Span) -> Json:
    until = None if span.until == NOT_OVER else _time(span.until)
    return {"since": _time(span.since), "until": until}


def _between(span: Span) -> str:
    return f"between {_time(span.since)} and {_time(span.until)}"


def _time(moment: datetime) -> str:
    return iso(moment.timestamp())


def _rounded(seconds: float | None) -> float | None:
    return None if seconds is None else round(float(seconds), 3)
