"""Judges scans by subtraction: the time lost is the time wanted, less the time that rows cover.

`judge_scans` is a pure function of the telescope's scans, our recordings and the outages. The
report, the counters and the messages about ended scans all come from it.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from enum import StrEnum
from typing import NamedTuple

from ccbmgr import catalogue
from ccbmgr.catalogue import Effect, effect_of
from ccbmgr.history.entries import Obstacle, Outage, TelescopeScan
from ccbmgr.history.matching import MatchedScan, match_scans
from ccbmgr.history.record import EndedBy, ScanRecord
from ccbmgr.instrument.plan import End

TOLERATED_LOSS = 0.02  # losing 2% of the time raises the noise by 1%
END_KNOWN_TO_S = 0.5  # rows that reach this near to a scan's end have reached it
ARMING_S = 2.0  # an outage goes on costing time for this long, while the scan is armed
UNKNOWN_CAUSE = "the cause is not known"
_GAP_TROUBLES = (catalogue.SCAN_GAPS.id, catalogue.SCAN_BUFFER_FULL.id, catalogue.SCAN_RESUMED.id)


class Outcome(StrEnum):
    CLEAN = "clean"
    TROUBLED = "troubled"
    MISSED = "missed"
    CALLED_OFF = "called_off"  # not counted


COUNTED = (Outcome.CLEAN, Outcome.TROUBLED, Outcome.MISSED)


class Loss(NamedTuple):
    """Time without rows of the sky. It is less than its span if rows lie between its gaps."""

    since_s: float
    until_s: float
    seconds: float
    cause: str = ""  # empty for gaps within a file, which the file's troubles explain
    by_request: bool = False  # an operator kept us out

    def seconds_within(self, since_s: float, until_s: float) -> float:
        overlap_s = min(until_s, self.until_s) - max(since_s, self.since_s)
        return self.seconds * overlap_s / (self.until_s - self.since_s) if overlap_s > 0 else 0.0


class JudgedScan(NamedTuple):
    scan: MatchedScan
    outcome: Outcome
    cause: str  # why it is not clean, in words
    until_s: float  # the end of the time wanted
    wanted_s: float | None = 0.0  # None if it is not known how long the scan ran
    losses: Sequence[Loss] = ()
    repeat: bool = False
    by_request: bool = False  # it is to be repeated only because an operator kept us out

    @property
    def lost_s(self) -> float | None:
        return None if self.wanted_s is None else sum(loss.seconds for loss in self.losses)


def judge_scans(
    scans: Iterable[TelescopeScan], records: Iterable[ScanRecord], outages: Sequence[Outage]
) -> list[JudgedScan]:
    """Every scan that was for us or that we armed, in order of time."""
    judged = []
    next_start_s = math.inf  # the coordinator runs one scan at a time
    for scan in reversed(match_scans(scans, records)):
        limit_s = next_start_s if scan.followed and next_start_s > scan.since_s else math.inf
        was_wanted = scan.telescope is None or scan.telescope.for_us
        if scan.files or (was_wanted and (scan.recordings or not scan.called_off)):
            judged.append(_judge(scan, limit_s, outages))
        if scan.followed and scan.start_known and not scan.called_off:
            next_start_s = scan.since_s
    return judged[::-1]


def _outage_behind(
    since_s: float, until_s: float, outages: Iterable[Outage], must_explain: bool
) -> Outage | None:
    """The outage that overlaps this time most, or else one that ended just before it.

    With `must_explain`, there is another possible cause, so the outages must cover half the time.
    """

    def overlap_s(outage: Outage) -> float:
        return min(until_s, outage.until.timestamp()) - max(since_s, outage.since.timestamp())

    def rank(outage: Outage) -> tuple[float, int]:
        return round(overlap_s(outage), 2), -list(Obstacle).index(outage.obstacle)

    begun = (outage for outage in outages if outage.since.timestamp() < until_s)
    near = [outage for outage in begun if overlap_s(outage) > (0 if must_explain else -ARMING_S)]
    explained_s = ARMING_S + sum(max(0, overlap_s(outage)) for outage in near)
    if must_explain and explained_s < (until_s - since_s) / 2:
        return None
    return max(near, key=rank, default=None)


def _judge(scan: MatchedScan, limit_s: float, outages: Sequence[Outage]) -> JudgedScan:
    if scan.called_off:
        return JudgedScan(scan, Outcome.CALLED_OFF, "called off before it ran", scan.since_s)
    until_s = _end_of_time_wanted(scan, limit_s)
    if not scan.start_known or (until_s <= scan.since_s and scan.telescope and not scan.files):
        whole = loss_between(scan, scan.since_s, until_s, outages)
        return JudgedScan(
            scan, Outcome.MISSED, whole.cause, until_s, None, (), True, whole.by_request
        )

    is_own_test = not scan.followed and scan.recordings[0].selftest
    wanted_s = until_s - scan.wanted_from_s
    losses = [] if is_own_test else list(_losses(scan, until_s, outages))
    causes = _causes(scan, losses)
    if not (causes or losses) and scan.files:
        return JudgedScan(scan, Outcome.CLEAN, "", until_s, wanted_s)

    # One of our own that failed before its first row is a fault to look into, and not a miss.
    failed = any(r.missing or r.end in (End.FAULT, End.RECOVERED) for r in scan.recordings)
    own_failure = failed and not scan.followed
    outcome = Outcome.TROUBLED if scan.files or own_failure else Outcome.MISSED
    in_doubt = any(effect_of(name) is Effect.DOUBTS for f in scan.files for name in f.troubles)
    spoiled_s = sum(map(_spoiled_s, scan.files))

    def is_ruined_by(these: Iterable[Loss]) -> bool:
        unusable_s = spoiled_s + sum(loss.seconds for loss in these)
        return in_doubt or unusable_s > TOLERATED_LOSS * wanted_s

    repeat = not is_own_test and (is_ruined_by(losses) or not scan.files)
    by_request = bool(losses) and not is_ruined_by(each for each in losses if not each.by_request)
    cause = "; ".join(causes)
    return JudgedScan(scan, outcome, cause, until_s, wanted_s, losses, repeat, by_request)


def _end_of_time_wanted(scan: MatchedScan, limit_s: float) -> float:
    if scan.telescope:
        until_s = scan.telescope.until.timestamp()
    else:
        last = scan.recordings[-1]
        until_s = last.planned_end_s if last.cut_short else last.reached_s
    until_s = min(until_s, limit_s) if scan.start_known else until_s
    # An end that was seen is known less exactly than the end of our rows, or the announced one.
    announced_s = (scan.telescope.length_s if scan.telescope else None) or math.inf
    exact_s = scan.files[-1].reached_s if scan.files else scan.since_s + announced_s
    return exact_s if scan.followed and abs(until_s - exact_s) <= END_KNOWN_TO_S else until_s


def _losses(scan: MatchedScan, until_s: float, outages: Sequence[Outage]) -> Iterator[Loss]:
    """All of the time wanted that has no row of the sky, in order."""
    covered_to_s = scan.wanted_from_s
    for file in scan.files:
        since_s, reached_s = max(file.began_s, covered_to_s), min(file.reached_s, until_s)
        if since_s >= reached_s:
            continue
        if since_s > covered_to_s:
            yield loss_between(scan, covered_to_s, since_s, outages)
        if file.selftest:
            cause = "it has the test pattern instead of the sky"
            yield Loss(since_s, reached_s, reached_s - since_s, cause)
        elif file.missing:
            yield from _gaps_in(file, since_s, reached_s)
        covered_to_s = reached_s
    if until_s > covered_to_s:
        yield loss_between(scan, covered_to_s, until_s, outages)


def _gaps_in(file: ScanRecord, since_s: float, until_s: float) -> Iterator[Loss]:
    """A record gives only the first and last time of its gaps, so they are spread between those."""
    gaps = [trouble for name, trouble in file.timed_troubles().items() if name in _GAP_TROUBLES]
    first_s = file.began_s + min((gap.first_s for gap in gaps), default=0)
    # A file that was sealed after a restart can have a gap that goes on past its last commit.
    last_s = min(file.reached_s, file.began_s + max((gap.last_s for gap in gaps), default=0))
    missing_s = file.missing * file.tint
    if last_s - first_s < missing_s - file.tint / 2:  # some were lost in a way that has no trouble
        first_s, last_s = min(first_s, file.reached_s - missing_s), file.reached_s
    cause = "" if gaps else f"{file.missing} of its integrations did not reach the file"
    if seconds := Loss(first_s, last_s, missing_s).seconds_within(since_s, until_s):
        yield Loss(max(first_s, since_s), min(last_s, until_s), seconds, cause)


def loss_between(
    scan: MatchedScan, since_s: float, until_s: float, outages: Sequence[Outage]
) -> Loss:
    """A time with no file, and its cause."""
    # An attempt that was withdrawn, and then armed again, explains nothing.
    telling = [r for r in scan.recordings if r.rows or r.cut_short or r is scan.recordings[-1]]
    attempts = [record for record in telling if record.began_s < until_s]
    latest = attempts[-1] if attempts else None
    stopped_by_operator = latest is not None and latest.ended_by is EndedBy.OPERATOR
    outage = _outage_behind(since_s, until_s, outages, must_explain=latest is not None)
    if scan.telescope and scan.telescope.why_not:
        cause, by_request = scan.telescope.why_not, False
    elif outage and not stopped_by_operator:
        cause, by_request = outage.text, outage.obstacle.by_request
    else:
        cause = _cause_without_outage(scan, latest, since_s, until_s)
        by_request = stopped_by_operator
    return Loss(since_s, until_s, until_s - since_s, cause, by_request)


def _cause_without_outage(
    scan: MatchedScan, latest: ScanRecord | None, since_s: float, until_s: float
) -> str:
    if not scan.start_known:
        return "the coordinator did not show when it ran"
    if latest is None:
        is_brief = until_s - since_s <= 2 * ARMING_S
        return "it was announced too late to be armed in time" if is_brief else UNKNOWN_CAUSE
    if latest.cut_short:
        return _describe_end(latest)
    if not latest.rows:
        return "it ended before any integration arrived"
    announced_s = scan.telescope.length_s if scan.telescope else None
    if latest.end is End.COMPLETE and until_s > scan.since_s + (announced_s or 0) + END_KNOWN_TO_S:
        return "it ran for longer than was announced"
    return "it ended in the middle of an integration"


def _causes(scan: MatchedScan, losses: Sequence[Loss]) -> list[str]:
    causes = [loss.cause for loss in losses]
    for record in scan.files or scan.recordings[-1:]:
        was_disturbed = record.cut_short or record.end is End.RECOVERED
        if record.end is End.FAULT or (was_disturbed and not losses):
            causes.append(_describe_end(record))
        causes += record.describe_troubles()
    return list(dict.fromkeys(filter(None, causes)))


def _describe_end(record: ScanRecord) -> str:
    if record.ended_by is EndedBy.OPERATOR:
        return f"{record.end} by an operator"
    words: dict[End | None, str] = {End.FAULT: "failed", End.RECOVERED: "cut short"}
    return f"{words.get(record.end, record.end)}: {record.reason}"


def _spoiled_s(file: ScanRecord) -> float:
    """If the spoiled rows were not counted, each trouble is taken to spoil all of its span."""
    if file.spoiled_rows is not None:
        return file.spoiled_rows * file.tint
    troubles = file.timed_troubles().items()
    return sum(t.last_s - t.first_s for name, t in troubles if effect_of(name) is Effect.SPOILS)
