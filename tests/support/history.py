"""Entries of a history, for tests and benchmarks."""

from datetime import timedelta

import msgspec

from ccbmgr.base.times import from_iso, iso, utc
from ccbmgr.history.entries import MissedScan, Outage, PastMessage, Recording, TelescopeScan
from ccbmgr.history.record import ScanRecord

MIDNIGHT = from_iso("2026-12-21T00:00:00")
PROJECT = "AGBT26B_101_01"


def record(number, start_s=MIDNIGHT, **changes):
    """A clean followed scan of 100 s, as `last_scan` gave it in release 1.2."""
    return {
        "number": number,
        "path": f"/data/{PROJECT}/CCB26_40/{iso(start_s)}.fits",
        "start": iso(start_s),
        "project": PROJECT,
        "source": "3C286",
        "tint": 0.01,
        "expected": 10_000,
        "rows": 10_000,
        "missing": 0,
        "started_by": "the scan coordinator",
        "end": "complete",
        "reason": "",
    } | changes


def armed(number, start_s=MIDNIGHT, **changes):
    return Recording.of(msgspec.convert(record(number, start_s, **changes), ScanRecord))


def missed(number, at_s=MIDNIGHT, length_s=100, reason="the manager was in Standby"):
    """As release 1.2 stored it. With no length, `at_s` is only when it was noticed."""
    return MissedScan(
        since=utc(at_s),
        until=utc(at_s) + timedelta(seconds=length_s or 0),
        number=number,
        project=PROJECT,
        source="3C48" if length_s else "",
        reason=reason,
        start_known=length_s is not None,
        length_s=length_s,
    )


def ran(number, start_s=MIDNIGHT, for_s=100, **changes):
    """A scan of the telescope's that was announced for 100 s."""
    span = {"since": utc(start_s), "until": utc(start_s + for_s)}
    facts = {"project": PROJECT, "source": "3C286", "length_s": 100}
    return TelescopeScan(number=number, last_seen_running=span["until"], **span, **facts | changes)


def outage(obstacle, from_s, to_s):
    """Times are from midnight. Its text is the obstacle's name."""
    since, until = utc(MIDNIGHT + from_s), utc(MIDNIGHT + to_s)
    return Outage(since=since, until=until, obstacle=obstacle, text=obstacle.value)


def message(message_id, since_s, until_s, text="Check the cable.", level="Error", ports=()):
    return PastMessage(
        since=utc(since_s), until=utc(until_s), id=message_id, level=level, ports=ports, text=text
    )
