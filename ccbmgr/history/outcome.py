"""Judging a scan: its outcome, how much sky time it lost, and whether to repeat it.

A scan belongs to whoever started it. If its owner ends it early, nothing is lost: an observer's
abort is no fault of the CCB. If anything else ends it early (a fault, a shutdown, or an operator
who stops a scan of the coordinator's), the rest of it is lost.

Sky time is lost when there is no row for it. Rows with a trouble, such as a dead port, do not
count as lost, because the other ports may be good. They do put the scan on the list to repeat.
"""

import math
from enum import StrEnum
from typing import NamedTuple

from ccbmgr.base.coordinator_name import COORDINATOR_NAME
from ccbmgr.base.text import name_ports
from ccbmgr.catalogue import short_name
from ccbmgr.history.entries import LATEST, MissedScan, Scan, ScanFacts

# These troubles leave every row good. They call for a repeat only if they cost more than
# TOLERATED_LOSS of the time that its owner wanted; losing 2% of the time raises the noise by 1%.
HARMLESS_TO_ROWS = {"scan.gaps", "scan.buffer_full", "scan.resumed", "scan.number", "ygor.late"}
TOLERATED_LOSS = 0.02


class Outcome(StrEnum):
    CLEAN = "clean"
    TROUBLED = "troubled"
    MISSED = "missed"
    CALLED_OFF = "called_off"  # whoever started it withdrew it before it had data; not counted


COUNTED = (Outcome.CLEAN, Outcome.TROUBLED, Outcome.MISSED)


class Verdict(NamedTuple):
    outcome: Outcome
    cause: str  # why it is not clean, in words
    length_s: float | None  # as planned; None if that is not known
    lost_s: float | None
    repeat: bool


def judge(scan: Scan, at_most_s: float = math.inf) -> Verdict:
    """A scan whose end we did not record is assumed to have run as planned, up to `at_most_s`."""
    if isinstance(scan, MissedScan):
        lost_s = None if scan.length_s is None else min(scan.length_s, at_most_s)
        return Verdict(Outcome.MISSED, scan.reason, scan.length_s, lost_s, repeat=True)
    facts = scan.facts()
    length_s = facts.late_s + facts.expected * facts.tint
    cut_short = _was_cut_short(facts)
    never_began = facts.end in ("stopped", "aborted") and not (facts.rows or facts.missing)
    if never_began and not cut_short:
        return Verdict(Outcome.CALLED_OFF, "called off before it had data", length_s, 0.0, False)

    followed = facts.started_by == COORDINATOR_NAME
    pattern_instead_of_sky = facts.selftest and followed
    own_test = facts.selftest and not followed
    wanted_s = max(facts.ran_s, min(length_s, at_most_s)) if cut_short else facts.ran_s
    sky_s = 0.0 if facts.selftest else facts.rows * facts.tint
    lost_s = 0.0 if own_test else max(0.0, wanted_s - sky_s)

    causes = ["it has the test pattern instead of the sky"] if pattern_instead_of_sky else []
    causes += [_describe_end(facts)] if cut_short else []
    causes += _describe_troubles(facts)
    if not causes:
        return Verdict(Outcome.CLEAN, "", length_s, lost_s, repeat=False)
    rows_in_doubt = not HARMLESS_TO_ROWS.issuperset(facts.troubles)
    repeat = not own_test and (rows_in_doubt or lost_s > TOLERATED_LOSS * wanted_s)
    took_no_part = never_began or facts.followed_without_file
    outcome = Outcome.MISSED if took_no_part else Outcome.TROUBLED
    return Verdict(outcome, "; ".join(causes), length_s, lost_s, repeat)


def judge_in_order(scans: list[Scan]) -> list[Verdict]:
    """The coordinator runs one scan at a time, so each was over by the time that its next began."""
    verdicts = []
    next_start = LATEST
    for scan in reversed(scans):
        followed = isinstance(scan, MissedScan) or scan.record.get("started_by") == COORDINATOR_NAME
        room_s = (next_start - scan.since).total_seconds()
        verdict = judge(scan, room_s if followed and room_s > 0 else math.inf)
        if followed and scan.start_known and verdict.outcome is not Outcome.CALLED_OFF:
            next_start = scan.since
        verdicts.append(verdict)
    return verdicts[::-1]


def _was_cut_short(facts: ScanFacts) -> bool:
    """Whether the scan ended early against its owner's wish."""
    if facts.end not in ("stopped", "aborted"):
        return facts.end != "complete"
    # A caller's stop or abort has no reason. The coordinator's has one that begins with its name.
    if facts.started_by == COORDINATOR_NAME:
        return not (facts.reason or "").startswith(COORDINATOR_NAME)
    return bool(facts.reason)


def _describe_end(facts: ScanFacts) -> str:
    ended = {"fault": "failed", "recovered": "cut short"}.get(facts.end or "", facts.end)
    return f"{ended}: {facts.reason}" if facts.reason else f"{ended} by an operator"


def _describe_troubles(facts: ScanFacts) -> list[str]:
    """As in `no signal on port 10`."""
    troubles = [
        f"{short_name(name)} on {name_ports(ports)}" if ports else short_name(name)
        for name, ports in facts.troubles.items()
    ]
    if not troubles and facts.missing:
        troubles.append(f"{facts.missing} of its integrations did not reach the file")
    return troubles
