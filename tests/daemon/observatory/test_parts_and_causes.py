"""We record whenever the telescope is scanning, and the report gives the true cause of the rest."""

import pytest

from ccbmgr.verify.checker import verify_file
from tests.support.tools import run
from tests.support.virtual_site import SELECTED, T, scan_values


def finish(scope, at):
    """End the coordinator's scan, and return its entry in the report."""
    scope.run_to(T + at)
    scope.end()
    scope.run(2)
    (entry,) = scope.report()["scans"]
    return entry


def spans(scope):
    return [(file.first_row - T, file.reached - T) for file in scope.files.values()]


def test_after_a_reboot_the_scan_goes_on_in_a_second_part(make_scope):
    scope = make_scope("fits.standalone = true")
    scope.call("set_param", cal_off_integs=4, XL_on_integs=2, YR_on_integs=2)
    scope.begin(length_s=40)
    scope.run(5)
    scope.call("set_param", next=True, tint=0.5)
    scope.server.reboot(4)
    entry = finish(scope, 40)
    first, second = scope.files.values()
    assert (first.end, second.end, second.first_row, second.reached) == (
        "fault",
        "complete",
        T + 10,
        T + 40,
    )
    assert (second.record.part, second.record.number, second.record.tint) == (2, 5, 0.25)
    assert (entry["path"], entry["parts"]) == (str(first.path), [str(first.path), str(second.path)])
    assert (entry["outcome"], entry["lost_s"]) == ("troubled", pytest.approx(5, abs=0.3))
    assert entry["cause"].startswith("there was no link to the CCB server")
    assert "goes on in part 2 from 10 s" in scope.texts("ygor.late")[0]
    assert (scope.counts()["troubled"], scope.call("get_param", name="tint")) == (1, 0.5)

    project = first.path.parents[1]
    assert all(verify_file(path, in_project=True).ok for path in project.rglob("*.fits"))
    assert run("verify", project).exit_code == 0
    assert "part 2" in run("inspect", project).stdout
    assert run("plot", second.path, "-o", scope.folder / "part.png").exit_code == 0


@pytest.mark.parametrize("back_at", [-1.5, -0.25, 1, 4])
def test_a_server_that_rebooted_after_we_armed_is_joined_within_3_s(scope, back_at):
    scope.run_to(T - 5)
    scope.set(state="Committed", **scan_values(5, T))
    scope.run_to(T - 2)
    scope.server.reboot(2 + back_at)
    scope.run_to(T)
    scope.set(state="Running")
    entry = finish(scope, 30)
    assert 0 < entry["lost_s"] == spans(scope)[0][0] <= back_at + 3


def test_a_scan_that_overruns_gets_a_second_part_and_its_gap_is_reported(scope):
    scope.begin(length_s=2)
    entry = finish(scope, 30)
    (first, (rejoined, reached)) = spans(scope)
    assert (first, 12 <= rejoined <= 14, reached) == ((0, 2), True, pytest.approx(30, abs=0.3))
    assert (entry["lost_s"], entry["repeat"]) == (rejoined - 2, True)
    assert entry["cause"] == "it ran for longer than was announced"


def test_the_seconds_that_a_scan_takes_to_finish_are_not_lost(running):
    entry = finish(running, 36)
    assert (spans(running), entry["outcome"], entry["wanted_s"]) == ([(0, 30)], "clean", 30)


def test_rows_from_after_an_abort_that_a_stall_hid_are_in_doubt(running):
    running.run(10)
    running.stalled = True
    running.set(state="Aborting")
    running.run(1.2)
    running.stalled = False
    running.run(3)
    file = running.files[T]
    assert (file.end, file.reached >= T + 11, file.doubt_from <= T + 10.5) == (
        "aborted",
        True,
        True,
    )


def test_a_long_last_integration_is_left_out_and_the_next_scan_is_on_time(make_scope):
    scope = make_scope(tint=10)
    scope.begin(length_s=12)
    scope.run(12)
    scope.end()
    scope.begin(6, T + 18, 10)
    scope.run(10)
    scope.end()
    assert spans(scope) == [(0, 10), (18, 28)]
    first, second = scope.report()["scans"]
    assert (first["lost_s"], second["outcome"]) == (pytest.approx(2, abs=0.2), "clean")
    assert first["cause"] == "it ended in the middle of an integration"


def test_a_scan_that_is_stopped_before_our_first_row_is_missed(make_scope):
    scope = make_scope(tint=10)
    scope.begin()
    entry = finish(scope, 3)
    assert (entry["outcome"], entry["lost_s"]) == ("missed", pytest.approx(3, abs=0.2))
    assert entry["cause"] in scope.texts("ygor.missed")[0]


def test_a_selected_ccb_with_a_receiver_that_is_not_listed_is_an_error(make_scope):
    scope = make_scope('ygor.receivers = ["Rcvr26_40"]')
    scope.begin(receiver="Rcvr26-40", **SELECTED)
    scope.run(1)
    assert scope.call("get_status")["status"] == "Error"
    assert "'Rcvr26-40', and ygor.receivers has only 'Rcvr26_40'" in scope.texts("ygor.missed")[0]
    entry = finish(scope, 30)
    assert (entry["outcome"], entry["lost_s"], "Rcvr26-40" in entry["cause"]) == (
        "missed",
        30,
        True,
    )


def test_a_selected_ccb_that_was_left_in_standby_is_a_warning(scope):
    scope.call("standby")
    scope.run(1)
    assert scope.standing("ygor.") == []
    scope.set(**SELECTED)
    scope.run(1)
    assert (scope.standing("ygor."), scope.call("get_status")["status"]) == (
        ["ygor.kept_out"],
        "Warning",
    )
    scope.call("on")
    scope.run(1)
    assert scope.standing("ygor.") == []


def test_a_new_project_after_a_silence_gets_one_warning_and_no_invented_scans(scope):
    scope.silent = True
    scope.run(60)
    scope.begin(11, T + 60, projectId="Q")
    scope.silent = False
    scope.run(5)
    report = scope.report()
    assert (report["scans"], len(scope.texts("ygor.unseen"))) == ([], 1)
    assert sum("may have been missed" in warning for warning in report["warnings"]) == 1


def test_a_scan_that_a_kill_cut_short_is_put_down_to_that(running):
    running.run(12)
    running.kill()
    running.run_to(T + 30)
    running.end()
    running.begin(6, T + 40, 3)
    running.run(3)
    running.end()
    running.restart()
    running.run(3)
    cut_short, unseen = running.report()["scans"]
    assert cut_short["cause"].startswith("the manager was not running")
    assert "coordinator stopped" not in cut_short["cause"] + cut_short["reason"]
    assert (cut_short["lost_s"], unseen["outcome"]) == (pytest.approx(18, abs=0.6), "missed")


def test_a_frozen_daemon_blames_nobody_else(scope):
    scope.run_to(T - 5)
    scope.stalled = True
    scope.begin()
    scope.run_to(T + 7)
    scope.stalled = False
    entry = finish(scope, 30)
    assert entry["cause"] == "the manager was stalled; joined after its start"
    assert "s (the manager was stalled" in scope.texts("ygor.late")[0]
    assert scope.texts("ygor.contact") + scope.texts("disk.log") == []
    assert [each["obstacle"] for each in scope.report()["summary"]["outages"]] == ["stalled"]


def test_a_standby_that_ends_too_late_is_still_the_cause(scope):
    scope.call("standby")
    scope.begin()
    scope.run(29)
    scope.call("on")
    entry = finish(scope, 30)
    assert entry["cause"] == "an operator had put the manager in Standby"
    assert scope.texts("scan.repeat") == []


def test_a_scan_that_the_saved_state_has_lost_is_reported_with_its_files(running):
    running.run(10)
    running.kill()
    next(running.folder.glob("data/.ccbmgr/*/state.json")).write_text("damaged")
    running.restart()
    entry = finish(running, 30)
    assert entry["parts"] == [str(file.path) for file in running.files.values()]
    assert (entry["outcome"], len(entry["parts"]), entry["lost_s"] < 3) == ("troubled", 2, True)


@pytest.mark.parametrize("published", [True, False])
def test_an_abort_that_leads_straight_to_standby_ends_our_file(running, published):
    running.run(5)
    running.set(published, state="Aborting")
    running.set(state="Standby")
    running.run(2)
    assert (running.files[T].end, running.files[T].reached) == (
        "aborted" if published else "stopped",
        pytest.approx(T + 5, abs=0.3),
    )


def test_a_fault_that_keeps_coming_back_ends_in_ten_parts_and_an_error(scope):
    scope.begin(length_s=600)
    for _ in range(14):
        scope.run(8)
        scope.server.reboot(0.5)
    scope.run(8)
    assert (len(scope.files), scope.standing("ygor.missed")) == (10, ["ygor.missed"])
    assert "failed in 10 parts" in scope.texts("ygor.missed")[-1]
