import pytest

from ccbmgr.history.entries import Obstacle
from ccbmgr.history.outcome import judge_scans
from tests.support.history import MIDNIGHT, armed, outage, ran

OWN = {"started_by": "an operator"}
HALF = {"rows": 5000}
NOTHING = {"rows": 0, "path": None}
ABORTED_BY_OWNER = {"end": "aborted", "reason": "the scan coordinator aborted it"}
SHUT_DOWN = {"end": "stopped", "reason": "the manager was shut down"}


def gaps(count):
    return {"rows": 10_000 - count, "missing": count, "troubles": {"scan.gaps": []}}


def spoiled(rows):
    times = {"trouble_times": {"data.overflow": (5, 95)}}
    return {"spoiled_rows": rows, "troubles": {"data.overflow": [9]}, **times}


# Each scan is planned for 100 s. The columns: outcome, seconds lost, repeat, and part of the cause.
CASES = {
    "complete": ({}, "clean", 0, False, ""),
    "the observer aborted it": (HALF | ABORTED_BY_OWNER, "clean", 0, False, ""),
    "its caller stopped it": (OWN | HALF | {"end": "stopped"}, "clean", 0, False, ""),
    "an operator stopped the observer's": (
        HALF | {"end": "stopped"}, "troubled", 50, True, "stopped by an operator"
    ),
    "a shutdown": (OWN | HALF | SHUT_DOWN, "troubled", 50, True, "shut down"),
    "a shutdown before its start": (NOTHING | SHUT_DOWN, "missed", 100, True, "shut down"),
    "withdrawn": (NOTHING | ABORTED_BY_OWNER, "called_off", 0, False, "called off"),
    "failed with no file": (
        NOTHING | {"end": "fault", "reason": "no link"}, "missed", 100, True, "failed: no link"
    ),
    "recovered": (
        HALF | {"missing": 100, "end": "recovered", "reason": "killed"},
        "troubled", 50, True, "cut short: killed",
    ),
    "a dead port": (
        {"troubles": {"data.no_signal": [10]}}, "troubled", 0, True, "no signal on port 10"
    ),
    "a small gap": (gaps(3), "troubled", 0.03, False, "lost on the link"),
    "a large gap": (gaps(300), "troubled", 3, True, "lost on the link"),
    "a gap in a scan of release 1.0": (
        {"rows": 9000, "missing": 1000}, "troubled", 10, True, "1000 of its integrations"
    ),
    "joined late": (
        {"late_s": 30, "expected": 7000, "rows": 7000, "troubles": {"ygor.late": []}},
        "troubled", 30, True, "joined after its start",
    ),
    "joined 1 s late, and the observer aborted it after 1.35 s": (
        {"late_s": 1, "expected": 9900, "rows": 35, "troubles": {"ygor.late": []}}
        | ABORTED_BY_OWNER,
        "troubled", 1, True, "joined after its start",
    ),
    "the test pattern, until the observer aborted it": (
        HALF | ABORTED_BY_OWNER | {"selftest": True}, "troubled", 50, True, "test pattern"
    ),
    "the test pattern, by mistake": ({"selftest": True}, "troubled", 100, True, "test pattern"),
    "its caller stopped it, and the server did not confirm that": (
        OWN | HALF | {"end": "stopped", "ended_by": "caller", "reason": "never confirmed"},
        "clean", 0, False, "",
    ),
    "the same, as release 1.2 stored it": (
        OWN | HALF | {"end": "stopped", "reason": "the server never confirmed"},
        "clean", 0, False, "",
    ),
    "its caller stopped it, and it could only be sealed at the next start": (
        OWN | HALF | {"end": "recovered", "ended_by": "caller", "reason": "no room"},
        "troubled", 0, False, "cut short: no room",
    ),
    "another user stopped it": (
        OWN | HALF | {"end": "stopped", "ended_by": "operator"}, "troubled", 50, True, "operator"
    ),
    "a short cut of the link": (
        gaps(30) | {"troubles": {"link": [], "scan.gaps": []}}, "troubled", 0.3, False, "no link"
    ),
    "a hot board": ({"troubles": {"sensor.temp": []}}, "troubled", 0, False, "temp out of limits"),
    "a doubt": ({"troubles": {"data.time": []}}, "troubled", 0, True, "time stamps"),
    "two rows overflowed, far apart": (spoiled(2), "troubled", 0, False, "overflow on port 9"),
    "3% overflowed": (spoiled(300), "troubled", 0, True, "overflow on port 9"),
    "1.5% lost and 1.5% spoiled": (gaps(150) | spoiled(150), "troubled", 1.5, True, "overflow"),
    "a trouble of a later release": ({"troubles": {"data.new": []}}, "troubled", 0, True, "new"),
    "an engineer's test": (OWN | {"selftest": True}, "clean", 0, False, ""),
    "an engineer's test with a gap": (
        OWN | gaps(300) | {"selftest": True}, "troubled", 0, False, "lost on the link"
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_verdict(case):
    changes, outcome, lost_s, repeat, cause = CASES[case]
    (verdict,) = judge_scans([], [armed(1, **changes).record], [])
    assert (verdict.outcome, verdict.repeat) == (outcome, repeat)
    assert verdict.lost_s == pytest.approx(lost_s)
    assert cause in verdict.cause
    assert bool(cause) == bool(verdict.cause)


def part(number, from_s, to_s, **changes):
    rows = (to_s - from_s) * 100
    return armed(1, MIDNIGHT + from_s, part=number, rows=rows, **changes).record


def test_each_loss_has_the_outage_that_overlaps_it_most():
    failed = {"end": "fault", "reason": "a reboot"}
    outages = [
        outage(Obstacle.STALLED, 19, 21),
        outage(Obstacle.NO_LINK, 20, 28),
        outage(Obstacle.DISK, 40, 45),  # while rows were being recorded
        outage(Obstacle.DOWN, 70, 500),
    ]
    parts = [part(2, 30, 70, end="recovered", reason="killed"), part(1, 0, 20, **failed)]
    (scan,) = judge_scans([ran(1)], parts, outages)
    assert [(loss.seconds, loss.cause) for loss in scan.losses] == [(10, "no link"), (30, "down")]
    assert (scan.wanted_s, scan.cause) == (100, "no link; down; failed: a reboot")


def test_an_outage_that_ended_just_before_the_start_explains_a_late_join():
    late = armed(1, late_s=1, rows=9900, expected=9900).record
    for ended_s, cause in ((-0.2, "busy"), (-5, "it was announced too late to be armed in time")):
        (scan,) = judge_scans([ran(1)], [late], [outage(Obstacle.BUSY, -50, ended_s)])
        assert (scan.cause, scan.repeat) == (cause, False)


def test_a_scan_that_was_not_for_us_or_never_ran_is_not_judged():
    assert judge_scans([ran(1, for_us=False), ran(2, MIDNIGHT + 200, ran=False)], [], []) == []


def test_a_failed_attempt_is_a_better_cause_than_an_outage_that_had_already_ended():
    failed = armed(1, **NOTHING, end="fault", reason="no room").record
    late = armed(1, late_s=2, rows=9800, expected=9800).record
    (scan,) = judge_scans([ran(1)], [failed, late], [outage(Obstacle.BUSY, -2, -1)])
    assert scan.cause == "failed: no room"
