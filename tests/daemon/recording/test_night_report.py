"""The report of a real daemon, as JSON and as text."""

import click
import pytest

from ccbmgr.base.times import iso
from ccbmgr.cli.report import text_for_terminal
from tests.support.virtual_site import T

SHORT_CAL_CYCLE = {"cal_off_integs": 4, "XL_on_integs": 4}


def text_of(report):
    return click.unstyle(text_for_terminal(report, 999, 9999))


@pytest.mark.parametrize(
    ("toml", "parameters", "simulated", "marks"),
    [
        ("", {}, False, []),
        ("", {}, True, ["simulated"]),
        ("", {"XL_on_integs": 0}, False, ["no cal cycle"]),
        ("", {"ports": [9, 10, 11, 12, 13, 14]}, False, ["ports 15, 16 left out"]),
        ('off = ["data.stuck"]', {}, False, ["checks off: data.stuck"]),
    ],
)
def test_marks_are_shown_and_do_not_change_the_outcome(
    make_scope, monkeypatch, toml, parameters, simulated, marks
):
    monkeypatch.setattr("tests.support.virtual_site.LONG_TINT_TOML", f"[quality]\n{toml}")
    scope = make_scope()
    scope.server.simulated = simulated
    scope.restart()
    scope.call("set_param", **SHORT_CAL_CYCLE | parameters)
    scope.begin(length_s=5)
    scope.run(5)
    scope.end()
    report = scope.report()
    assert [(scan["outcome"], scan["marks"]) for scan in report["scans"]] == [("clean", marks)]
    marked = [line for line in text_of(report).splitlines() if line.startswith("Marked")]
    assert marked == [f"Marked    P scan 5: {mark}" for mark in marks]


def test_a_scan_in_two_parts_is_one_entry_whose_loss_adjoining_reports_share(running):
    running.run(5)
    running.server.reboot(4)
    running.run_to(T + 30)
    running.end()
    report = running.report()
    (scan,) = report["scans"]
    first, second = running.files.values()
    assert (scan["parts"], scan["wanted_s"]) == ([str(first.path), str(second.path)], 30)
    assert scan["lost_s"] == 30 - 0.25 * (first.record.rows + second.record.rows) > 4
    (outage,) = report["summary"]["outages"]
    assert (outage["obstacle"], outage["since"]) == ("no link", iso(T + 5))
    assert "Outages   Jan 05 03:00, for 4" in text_of(report)
    assert "in 2 files" in text_of(report)

    before = running.call("get_report", since=iso(T - 5), until=iso(T + 7))["summary"]["lost_s"]
    after = running.call("get_report", since=iso(T + 7), until=iso(T + 60))["summary"]["lost_s"]
    assert (before, before + after) == pytest.approx((2, scan["lost_s"]), abs=0.26)
    assert before + after == pytest.approx(scan["lost_s"])


def test_stalls_and_changes_of_set_up_are_in_the_summary(scope):
    scope.call("set_param", tint=0.1)
    scope.call("set_param", source="not part of the set-up")
    for _ in range(5):
        scope.run(1)
        scope.stalled = True
        scope.run(0.8)
        scope.stalled = False
    scope.run(1)
    report = scope.report()
    assert [each["text"].split()[-1] for each in report["actions"]] == ["tint=0.25", "tint=0.1"]
    stalls = [(each["obstacle"], each["length_s"]) for each in report["summary"]["outages"]]
    assert stalls == [("stalled", pytest.approx(0.85, abs=0.06))] * 5
    assert "Outages   5 times from Jan 05 02:59 to " in text_of(report)
    assert "Set-up    Jan 05 02:59: integ_period=200 tint=0.1, by " in text_of(report)


def test_the_history_begins_with_the_first_run_and_not_with_a_later_one(scope):
    scope.run(60)
    scope.restart()
    begins = f"The history begins at {iso(T - 11)}, so earlier scans may be absent"
    assert (scope.report()["warnings"], scope.report()["summary"]["outages"]) == ([begins], [])
    assert scope.call("get_report", since=iso(T))["warnings"] == []


def test_a_message_has_its_first_words_at_its_time_and_keeps_the_worst_reading(scope):
    for reading in (55.5, 64, 57, 40):
        scope.server.readings["temp_master"] = reading
        scope.run(10)
    report = scope.report()
    (message,) = [each for each in report["messages"] if each["id"] == "sensor.temp_master"]
    assert message["first_text"].startswith("temp_master reads 55.5 degC")
    (line,) = [line for line in text_of(report).splitlines() if "[sensor.temp_master" in line]
    first, later = line.split("Later: ")
    assert first.startswith(message["since"][11:])
    assert "reads 55.5 degC" in first
    assert "reads 57 degC, over its limit of 55 (at worst 64 degC at 2026-01-05T03:00:0" in later
