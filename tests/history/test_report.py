import itertools
import json
import shutil

import click
import pytest

from ccbmgr.base.times import S_PER_DAY, iso, utc
from ccbmgr.cli.report import text_for_terminal
from ccbmgr.history import selection
from ccbmgr.history.entries import Downtime
from ccbmgr.history.period import Period
from ccbmgr.history.report import make_report
from ccbmgr.history.store import Store
from tests.support.history import MIDNIGHT, PROJECT, armed, message, missed, record
from tests.support.tools import FIXTURES, REPO, run

NIGHT = Period(utc(MIDNIGHT), utc(MIDNIGHT + 36_000))
WITHDRAWN = {"rows": 0, "path": None, "end": "aborted", "reason": "the scan coordinator aborted it"}


@pytest.fixture
def report_of(tmp_path):
    folders = (tmp_path / str(count) for count in itertools.count())

    def report_of(*entries, project=None):
        store = Store(next(folders))
        store.append(entries)
        return make_report(store, NIGHT, project, [], {})

    return report_of


def outcomes(report):
    return [(scan["number"], scan["outcome"]) for scan in report["scans"]]


def test_every_scan_has_the_fields_of_last_scan(report_of):
    taken, not_taken = report_of(armed(1), missed(2, MIDNIGHT + 200))["scans"]
    assert record(1).items() <= taken.items()
    assert record(1).keys() - not_taken.keys() == {"end"}
    assert not_taken["reason"] == "the manager was in Standby"


def test_a_period_with_no_scans_does_not_read_as_a_good_night(report_of):
    assert "Repeat    No scans are recorded" in text_for_terminal(report_of(), 80, 24)
    assert "Repeat    No scan needs to be" in text_for_terminal(report_of(armed(1)), 80, 24)


def test_a_scan_is_listed_once_and_its_file_wins(report_of):
    accounts = [armed(1), armed(1, **WITHDRAWN), missed(1), missed(1, MIDNIGHT + 50, None)]
    for order in itertools.permutations(accounts):
        report = report_of(*order, *order)
        assert (outcomes(report), report["called_off"]) == ([(1, "clean")], [])
    twice = report_of(missed(1, MIDNIGHT, None), missed(1, MIDNIGHT + 9, None))
    assert outcomes(twice) == [(1, "missed")]


def test_a_scan_that_was_called_off_is_not_counted_and_hides_no_miss(report_of):
    report = report_of(armed(1, **WITHDRAWN))
    assert (report["scans"], report["called_off"][0]["number"]) == ([], 1)
    for miss in (missed(1), missed(1, MIDNIGHT + 60, None)):
        assert outcomes(report_of(miss, armed(1, **WITHDRAWN))) == [(1, "missed")]


@pytest.mark.parametrize(("killed_s", "listed"), [(7200, [(1, "missed")]), (37_000, [])])
def test_a_scan_noticed_after_the_night_is_in_it_if_it_may_have_run_then(
    report_of, killed_s, listed
):
    noticed_at_noon = missed(1, MIDNIGHT + 43_200, None)
    noticed_at_noon.unseen_since = utc(MIDNIGHT + killed_s)
    assert outcomes(report_of(noticed_at_noon)) == listed


@pytest.mark.parametrize("end", ["recovered", "fault"])
def test_a_followed_scan_with_no_file_is_missed_however_it_ended(report_of, end):
    no_file = {"rows": 0, "path": None, "end": end, "reason": "why"}
    report = report_of(armed(1, **no_file), armed(2, MIDNIGHT + 200, started_by="me", **no_file))
    assert outcomes(report) == [(1, "missed"), (2, "troubled")]


def test_a_number_that_is_used_again_is_another_scan(report_of):
    report = report_of(armed(1), missed(1, MIDNIGHT + 200), missed(1, MIDNIGHT + 9000, None))
    assert outcomes(report) == [(1, "clean"), (1, "missed"), (1, "missed")]


def test_no_scan_loses_time_after_the_coordinator_s_next_has_begun(report_of):
    report = report_of(
        missed(1, MIDNIGHT, 600),
        armed(50, MIDNIGHT + 10, started_by="an operator"),
        armed(2, MIDNIGHT + 20, **WITHDRAWN),
        armed(2, MIDNIGHT + 30, rows=1000, end="recovered", reason="the manager restarted"),
        missed(3, MIDNIGHT + 70, 600),
    )
    assert [scan["lost_s"] for scan in report["scans"]] == [30, 0, 40 - 10, 600]


def test_a_mistyped_project_does_not_pass_for_a_good_night(report_of):
    (warning,) = report_of(missed(1), project="agbt26b_101_1")["warnings"]
    assert f"no scan of project 'agbt26b_101_1' (did you mean {PROJECT}?)" in warning
    for project in (PROJECT, ""):
        report = report_of(missed(1), armed(2, project="OTHER"), project=project)
        assert (outcomes(report)[0], report["warnings"]) == ((1, "missed"), [])


def test_the_text_says_how_long_a_scan_ran_and_why_one_was_called_off(report_of):
    stopped = armed(1, late_s=2, rows=300, missing=100, end="stopped")
    text = text_for_terminal(report_of(stopped, armed(2, **WITHDRAWN)), 200, 50)
    assert "stopped after 6 s" in text
    assert "scan 2, 3C286: the scan coordinator aborted it" in text


def test_what_reaches_into_the_period_is_in_it(report_of):
    week = 7 * S_PER_DAY
    report = report_of(
        armed(1, MIDNIGHT - 200),
        armed(2, MIDNIGHT - 50),
        armed(3, MIDNIGHT + 50, project="OTHER"),
        armed(4, MIDNIGHT + 36_001),
        message("disk.space", MIDNIGHT - week, MIDNIGHT + week),
        message("link", MIDNIGHT - 9, MIDNIGHT - 1),
        Downtime(since=utc(MIDNIGHT - week), until=utc(MIDNIGHT + 60), shut_down=True),
        project=PROJECT,
    )
    assert outcomes(report) == [(2, "clean")]
    assert [each["id"] for each in report["messages"]] == ["disk.space"]
    assert report["summary"]["down_s"] == 60


def test_a_huge_report_says_what_it_leaves_out(report_of, monkeypatch):
    for limit in ("MAX_SCANS", "MAX_MESSAGES", "MAX_OTHERS"):
        monkeypatch.setattr(selection, limit, 10)
    report = report_of(*(armed(n, MIDNIGHT + 200 * n) for n in range(100)))
    assert outcomes(report) == [(n, "clean") for n in range(90, 100)]
    assert report["since"] == iso(MIDNIGHT + 200 * 89 + 100)
    assert f"begins at {report['since']}" in report["warnings"][0]

    flicker = [message("link", MIDNIGHT + n, MIDNIGHT + n) for n in range(1, 100)]
    report = report_of(message("disk.space", MIDNIGHT, MIDNIGHT), *flicker)
    assert [each["id"] for each in report["messages"]] == ["disk.space"] + ["link"] * 9
    assert report["warnings"][0].startswith("90 earlier repeats")


@pytest.fixture
def stored_night(tmp_path):
    """Runs `ccbmgr report` on the history that release 1.2 stored, with no daemon."""
    shutil.copytree(FIXTURES / "1.2" / "history", tmp_path / "data/.ccbmgr/CCB26_40/history")
    config = tmp_path / "site.toml"
    config.write_text(
        f"cabling = '{REPO}/cabling/ccb26_40.cabling'\ncontrol.requests = 'ipc://{tmp_path}/none'"
    )
    period = ("--since", "2026-12-20T18:00", "--until", "2026-12-21T06:00")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ccbmgr.control.client.CONNECT_TIMEOUT_S", 0.01)
        yield lambda *options: run("report", "--config", config, *period, *options).stdout


def test_the_stored_history_as_json(stored_night):
    report = json.loads(stored_night("--json"))
    expected = ["clean", "troubled", "missed", "missed", "missed", "troubled"]
    assert outcomes(report) == list(enumerate(expected, 1))
    summary = report["summary"]
    assert (summary["lost_s"], summary["unknown_lengths"]) == (300 + 30, 2)
    assert [scan["number"] for scan in summary["repeat"]] == [2, 3, 4, 5, 6]
    assert summary["down"] == [
        {"since": "2026-12-20T23:58:00", "until": "2026-12-21T00:10:27", "shut_down": False},
        {"since": "2026-12-21T00:20:00", "until": None, "shut_down": True},
    ]
    assert [(each["id"], each["level"], each["until"]) for each in report["messages"]] == [
        ("data.no_signal", "Error", "2026-12-20T23:53:10"),
        ("disk.space", "Warning", "2026-12-21T00:20:00"),
    ]
    lost, from_files = report["warnings"]
    assert lost.startswith("2 entries were lost")
    assert from_files.startswith("The manager does not answer")
    assert from_files.endswith("will be listed once it is back")


def test_the_stored_history_as_text(stored_night):
    lines = stored_night().splitlines()
    assert lines[1:4] == [
        "Scans     1 clean, 2 troubled, 3 missed",
        "Sky time  Lost 5 min 30 s, plus 2 missed scans of unknown length",
        "Repeat    AGBT26B_101_01 scan 2: no signal on port 10",
    ]
    assert "          AGBT26B_101_01 scans 4-5: the manager was not running" in lines
    tags = " ".join(line.split()[1] for line in lines if line[2:3] == ":")
    assert tags == "clean troubled Error missed down missed missed troubled Warning down"


def test_a_small_terminal_still_shows_the_summary(stored_night):
    content = json.loads(stored_night("--json"))
    lines = click.unstyle(text_for_terminal(content, 80, 24)).splitlines()
    assert 70 < max(map(len, lines)) <= 80
    assert lines[1] in lines[-23:]
    assert text_for_terminal(content, 80, 100).count(lines[1]) == 1


def test_a_peer_s_text_cannot_steer_the_terminal(stored_night, tmp_path):
    store = Store(tmp_path / "data/.ccbmgr/CCB26_40/history")
    store.append([armed(7, MIDNIGHT + 1000, source="a\x1b[2Jb\nc")])
    assert r"a\x1b[2Jb\nc" in stored_night()
