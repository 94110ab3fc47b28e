"""Entries of a history, for tests and benchmarks."""

from datetime import timedelta

from ccbmgr.base.times import from_iso, iso, utc
from ccbmgr.history.entries import ArmedScan, MissedScan, PastMessage

MIDNIGHT = from_iso("2026-12-21T00:00:00")
PROJECT = "AGBT26B_101_01"


def record(number, start_s=MIDNIGHT, **changes):
    """A clean followed scan of 100 s, as `last_scan` gives it."""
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
    return ArmedScan.from_record(record(number, start_s, **changes))


def missed(number, at_s=MIDNIGHT, length_s=100, reason="the manager was in Standby"):
    """With no length, its start is unknown too, and `at_s` is when it was noticed."""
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


def message(message_id, since_s, until_s, text="Check the cable.", level="Error", ports=()):
    return PastMessage(
        since=utc(since_s), until=utc(until_s), id=message_id, level=level, ports=ports, text=text
    )
