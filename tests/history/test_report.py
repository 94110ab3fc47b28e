import itertools
import json
import shutil

import click
import msgspec
import pytest

from ccbmgr.base.times import S_PER_DAY, from_iso, iso, utc
from ccbmgr.cli.report import text_for_terminal
from ccbmgr.history import selection
from ccbmgr.history.entries import NOT_OVER, Action, Downtime, Obstacle
from ccbmgr.history.period import Period
from ccbmgr.history.report import make_report, report_without_daemon
from ccbmgr.history.store import Store
from tests.support.history import MIDNIGHT, PROJECT, armed, message, missed, outage, ran, record
from tests.support.tools import FIXTURES, REPO, run

NIGHT = Period(utc(MIDNIGHT), utc(MIDNIGHT + 36_000))
WITHDRAWN = {"rows": 0, "path": None, "end": "aborted", "reason": "the scan coordinator aborted it"}


@pytest.fixture
def report_of(tmp_path):
    folders = (tmp_path / str(count) for count in itertools.count())

    def report_of(*entries, project=None, period=NIGHT):
        store = Store(next(folders))
        store.append(entries)
        return make_report(store, period, project, [], {})

    return report_of


def outcomes(report):
    return [(scan["number"], scan["outcome"]) for scan in report["scans"]]


def text_of(report, show_all=False):
    return click.unstyle(text_for_terminal(report, 999, 9999, show_all))


def tags(text):
    return " ".join(line.split()[1] for line in text.splitlines() if line[2:3] == ":")


def section(report, label):
    """The summary's lines under this label."""
    lines = text_of(report).partition(f"\n{label:10}")[2].splitlines()
    further = itertools.takewhile(lambda line: line.startswith(" "), lines[1:])
    return [*lines[:1], *map(str.strip, further)]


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
    text = text_for_terminal(report_of(stopped, armed(2, **WITHDRAWN)), 200, 50, True)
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
    monkeypatch.setattr(selection, "MAX_OF_A_KIND", 10)
    report = report_of(*(armed(n, MIDNIGHT + 200 * n) for n in range(100)))
    assert outcomes(report) == [(n, "clean") for n in range(90, 100)]
    assert report["since"] == iso(MIDNIGHT + 200 * 89 + 100)
    assert f"begins at {report['since']}" in report["warnings"][0]

    flicker = [message("link", MIDNIGHT + n, MIDNIGHT + n) for n in range(1, 100)]
    report = report_of(message("disk.space", MIDNIGHT, MIDNIGHT), *flicker)
    assert [each["id"] for each in report["messages"]] == ["disk.space"] + ["link"] * 9
    assert report["warnings"][0].startswith("90 earlier repeats")


def in_two_parts(start_s, first=None, second=None):
    """A scan of 100 s that has no rows from 20 to 50 s."""
    return [
        ran(1, start_s),
        armed(1, start_s, rows=2000, end="fault", reason="why", **first or {}),
        armed(1, start_s + 50, part=2, expected=5000, rows=5000, **second or {}),
    ]


@pytest.mark.parametrize("start_s", [MIDNIGHT + 600, MIDNIGHT - 10, MIDNIGHT - 30, MIDNIGHT - 70])
@pytest.mark.parametrize(("boundary_s", "lost_before_s"), [(10, 0), (20, 0), (35, 15), (70, 30)])
def test_adjoining_reports_share_the_loss_of_a_scan_in_two_parts(
    report_of, start_s, boundary_s, lost_before_s
):
    times = [utc(start_s + seconds) for seconds in (-3600, boundary_s, 3600)]
    for period, lost_s in zip(
        itertools.pairwise(times), (lost_before_s, 30 - lost_before_s), strict=True
    ):
        report = report_of(*in_two_parts(start_s), period=Period(*period))
        (scan,) = report["scans"]
        assert (report["summary"]["lost_s"], scan["lost_s"], len(scan["parts"])) == (lost_s, 30, 2)


def test_many_short_reports_add_up_to_a_long_one(report_of):
    gaps = {"troubles": {"scan.gaps": []}, "trouble_times": {"scan.gaps": (10, 90)}}
    entries = [
        missed(7, MIDNIGHT - 290),
        armed(8, MIDNIGHT - 170, rows=9000, missing=1000, **gaps),
        *in_two_parts(MIDNIGHT - 30),
        ran(2, MIDNIGHT + 90),
    ]
    times = [utc(MIDNIGHT + seconds) for seconds in range(-300, 300, 25)]
    reports = [report_of(*entries, period=Period(*pair)) for pair in itertools.pairwise(times)]
    assert sum(each["summary"]["lost_s"] for each in reports) == pytest.approx(100 + 10 + 30 + 100)


@pytest.mark.parametrize(("since_s", "until_s"), [(0, 10), (60, 200)])
def test_stalls_outside_the_period_do_not_hide_a_part(report_of, monkeypatch, since_s, until_s):
    monkeypatch.setattr(selection, "NEIGHBOURS", 5)
    telescope, first, second = in_two_parts(MIDNIGHT)
    stalls = [outage(Obstacle.STALLED, at, at + 0.6) for at in range(21, 49)]
    period = Period(utc(MIDNIGHT + since_s), utc(MIDNIGHT + until_s))
    (scan,) = report_of(first, *stalls, second, telescope, period=period)["scans"]
    assert (scan["lost_s"], len(scan["parts"])) == (30, 2)


def test_a_scan_has_the_troubled_ports_of_all_its_parts(report_of):
    first = {"troubles": {"data.stuck": [9], "data.level": [], "link": []}}
    second = {"troubles": {"data.stuck": [10], "data.level": [3], "data.slave": [1]}}
    (scan,) = report_of(*in_two_parts(MIDNIGHT, first, second))["scans"]
    expected = {"data.stuck": [9, 10], "data.level": [], "link": [], "data.slave": [1]}
    assert scan["troubles"] == expected


def test_the_times_of_a_later_part_s_troubles_count_from_the_first_part(report_of):
    first = {"troubles": {"link": []}, "trouble_times": {"link": (18, 20)}}
    second = {
        "troubles": {"link": [], "data.stuck": [9]},
        "trouble_times": {"link": (1, 2), "data.stuck": (10, 15)},
    }
    (scan,) = report_of(*in_two_parts(MIDNIGHT, first, second))["scans"]
    assert scan["trouble_times"] == {"link": [18, 52], "data.stuck": [60, 65]}


@pytest.mark.parametrize(
    ("entries", "begins_s"),
    [
        ([outage(Obstacle.DOWN, 60, 60)], 60),
        ([outage(Obstacle.DOWN, 0.5, 0.5)], None),
        ([outage(Obstacle.DOWN, 0, 0), armed(1, MIDNIGHT + 900)], None),
        ([outage(Obstacle.DOWN, -400 * S_PER_DAY, -400 * S_PER_DAY)], None),
        ([outage(Obstacle.DOWN, 9 * S_PER_DAY, 9 * S_PER_DAY)], 9 * S_PER_DAY),
        # The first run copies the latest scans from the saved state.
        ([armed(1, MIDNIGHT - 2 * S_PER_DAY), outage(Obstacle.DOWN, 60, 60)], 60),
        # Release 1.2 wrote no marker, and pruning deletes it.
        ([armed(1, MIDNIGHT + 900)], 900),
        ([armed(1, MIDNIGHT - 5 * S_PER_DAY)], None),
        ([message("link", MIDNIGHT - S_PER_DAY, MIDNIGHT + 2.5 * S_PER_DAY)], 2 * S_PER_DAY),
    ],
)
def test_a_period_that_begins_before_the_history_gets_a_warning(report_of, entries, begins_s):
    report = report_of(*entries)
    begins = begins_s and iso(MIDNIGHT + begins_s)
    expected = [f"The history begins at {begins}, so earlier scans may be absent"] if begins else []
    assert (report["warnings"], report["summary"]["outages"]) == (expected, [])


def test_outages_of_one_kind_take_one_line(report_of):
    stalls = [outage(Obstacle.STALLED, 60 * n, 60 * n + 0.6) for n in range(1, 51)]
    refusals = [outage(Obstacle.REFUSED, 4000, 4002), outage(Obstacle.REFUSED, 5000, 5090)]
    refusals[1].text = "no such port"
    standby = msgspec.structs.replace(outage(Obstacle.STANDBY, 7200, 7200), until=NOT_OVER)
    down = Downtime(since=utc(MIDNIGHT), until=utc(MIDNIGHT + 30), shut_down=False)
    report = report_of(down, *stalls, *refusals, standby)
    assert section(report, "Outages") == [
        "Dec 21 00:00, for 30 s: the manager was killed or crashed",
        "50 times from Dec 21 00:01 to Dec 21 00:50, for 30 s in all: stalled",
        "2 times from Dec 21 01:06 to Dec 21 01:23, for 1 min 32 s in all, the longest: "
        "no such port",
        "Dec 21 02:00, not over yet: standby",
    ]
    assert (tags(text_of(report)), tags(text_of(report, True)).count("outage")) == ("", 54)


def test_the_summary_has_the_worst_messages_and_the_latest_changes(report_of):
    def said(name, at_s, for_s, level):
        return message(name, MIDNIGHT + at_s, MIDNIGHT + at_s + for_s, f"{name}. Do it.", level)

    times = [utc(MIDNIGHT + 60 * n) for n in range(5)]
    report = report_of(
        said("notice", 0, 9000, "Notice"),
        *(said(f"warning{n}", 0, n, "Warning") for n in (1, 2, 3)),
        said("link", 60, 1, "Error"),
        said("link", 120, 9, "Error"),
        said("stuck", 180, 2, "Fault"),
        said("scan.repeat", 0, 0, "Fatal"),
        *(
            Action(since=at, until=at, action="set-up", by="ann", text=f"tint={at.minute}")
            for at in times
        ),
    )
    assert section(report, "Messages") == [
        "Dec 21 00:03, for 2 s, Fault: stuck.",
        "Dec 21 00:02, for 9 s, Error (worst of 2): link.",
        "Dec 21 00:00, for 3 s, Warning: warning3.",
        "and 2 more in the full list",
    ]
    assert section(report, "Set-up")[::3] == [
        "Dec 21 00:04: tint=4, by ann",
        "and 2 more in the full list",
    ]
    brief, full = text_of(report), text_of(report, True)
    assert (brief.count("Do it."), full.count("Do it."), tags(brief).count("set-up")) == (1, 7, 5)
    assert "scan.repeat" not in brief + full
    assert "scan.repeat" in [each["id"] for each in report["messages"]]


def test_the_text_of_a_report_that_a_daemon_of_release_1_2_gave():
    report = json.loads((FIXTURES / "1.2" / "report.json").read_text())
    assert section(report, "Outages") == [
        "Dec 20 23:58, for 12 min 27 s: the manager was killed or crashed",
        "Dec 21 00:20, not over yet: the manager was shut down",
    ]
    assert section(report, "Repeat")[0] == "AGBT26B_101_01 scan 2: no signal on port 10"
    assert tags(text_of(report, True)).startswith("clean troubled Error missed outage")
    report["scans"][0]["selftest"] = True
    assert section(report, "Marked") == ["AGBT26B_101_01 scan 1: test pattern"]


@pytest.fixture
def night_of_1_3():
    period = Period(*(utc(from_iso(f"2026-01-05T0{hour}:00")) for hour in (2, 4)))
    return report_without_daemon(Store(FIXTURES / "1.3" / "history"), period, None)


def test_the_history_that_release_1_3_stored(night_of_1_3):
    report, summary = night_of_1_3, night_of_1_3["summary"]
    assert outcomes(report) == [(5, "clean"), (6, "troubled"), (7, "missed"), (11, "missed")]
    assert [(scan["wanted_s"], scan["lost_s"], len(scan["parts"])) for scan in report["scans"]] == [
        (20, 0, 1),
        (40, 5.1, 2),
        (10, 10, 0),
        (5, 5, 0),
    ]
    obstacles = ["no link", *["stalled"] * 5, "standby", "off"]  # the last is in the heartbeat
    assert [each["obstacle"] for each in summary["outages"]] == obstacles
    assert [each["text"].split()[-1] for each in report["actions"]] == ["tint=0.25", "tint=0.1"]
    unseen, begins = report["warnings"]
    assert "may have been missed between 2026-01-05T03:02:00 and 2026-01-05T03:02:32" in unseen
    assert begins.startswith("The history begins at 2026-01-05T02:59:49")


def test_a_summary_that_is_taller_than_the_screen_still_shows_the_repeats(night_of_1_3):
    lines = click.unstyle(text_for_terminal(night_of_1_3, 80, 24)).splitlines()
    labels = [line[:10].strip() for line in lines[-23:] if line[:1].isalpha()]
    assert labels == ["Period", "Scans", "Sky time", "Repeat", "Outages", "Note"]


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
    lost, begins, from_files = report["warnings"]
    assert begins.startswith("The history begins at 2026-12-20T23:40:00")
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
    assert tags(stored_night()) == "troubled Error missed missed missed troubled Warning"
    assert tags(stored_night("--all")) == (
        "clean troubled Error missed outage missed missed troubled Warning outage"
    )


def test_a_small_terminal_still_shows_the_summary(stored_night):
    content = json.loads(stored_night("--json"))
    lines = click.unstyle(text_for_terminal(content, 80, 24)).splitlines()
    assert 70 < max(map(len, lines)) <= 80
    assert lines[1] in lines[-23:]
    assert text_for_terminal(content, 80, 100).count(lines[1]) == 1


def test_a_peer_s_text_cannot_steer_the_terminal(stored_night, tmp_path):
    store = Store(tmp_path / "data/.ccbmgr/CCB26_40/history")
    store.append([armed(7, MIDNIGHT + 1000, source="a\x1b[2Jb\nc")])
    assert r"a\x1b[2Jb\nc" in stored_night("--all")
