import pytest

from ccbmgr.history.outcome import judge
from tests.support.history import armed

OWN = {"started_by": "an operator"}
HALF = {"rows": 5000}
NOTHING = {"rows": 0, "path": None}
ABORTED_BY_OWNER = {"end": "aborted", "reason": "the scan coordinator aborted it"}
SHUT_DOWN = {"end": "stopped", "reason": "the manager was shut down"}


def gaps(count):
    return {"rows": 10_000 - count, "missing": count, "troubles": {"scan.gaps": []}}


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
    "an engineer's test": (OWN | {"selftest": True}, "clean", 0, False, ""),
    "an engineer's test with a gap": (
        OWN | gaps(300) | {"selftest": True}, "troubled", 0, False, "lost on the link"
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_verdict(case):
    changes, outcome, lost_s, repeat, cause = CASES[case]
    verdict = judge(armed(1, **changes))
    assert (verdict.outcome, verdict.repeat, verdict.length_s) == (outcome, repeat, 100)
    assert verdict.lost_s == pytest.approx(lost_s)
    assert cause in verdict.cause
    assert bool(cause) == bool(verdict.cause)
