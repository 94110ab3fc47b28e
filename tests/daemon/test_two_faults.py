"""Odd values from the coordinator, and faults that come together or at an awkward moment."""

import pytest

from ccbmgr.archive.progress_cards import read_progress
from ccbmgr.history.record import EndedBy
from tests.support.virtual_site import T, scan_values, start_time


def finish(scope, at):
    scope.run_to(T + at)
    scope.end()
    scope.run(3)
    return scope.report()


def brief(report):
    return [(s["number"], s["outcome"], s["lost_s"], s["cause"]) for s in report["scans"]]


def run_until(scope, condition):
    for _ in range(20_000):
        if condition():
            return
        scope.run(0.0005)
    raise TimeoutError


@pytest.mark.parametrize("mjd", [1, 40_587])
def test_a_start_in_the_distant_past_harms_nothing(scope, mjd):
    scope.begin(startTime={"seconds": 100.0, "MJD": mjd})
    finish(scope, 20)
    scope.restart()
    scope.run(2)
    assert scope.standing("setup.saved") + scope.standing("disk.history") == []


def test_a_start_in_the_recent_past_loses_no_time_in_which_we_saw_it_idle(scope):
    scope.begin(startTime=start_time(T - 1200))
    assert finish(scope, 30)["summary"]["lost_s"] < 30


def test_an_activation_that_hangs_after_a_break_in_contact_keeps_a_sane_record(scope):
    scope.set(state="Activating", **scan_values(5, T + 5))
    scope.run(1)
    scope.silent = True
    scope.run(6)
    scope.silent = False
    scope.run_to(T + 15)
    scope.end("Aborting")
    last = scope.call("get_status")["last_scan"]
    scope.restart()
    scope.run(2)
    assert (last["missing"], scope.standing("setup.saved"), scope.standing("disk.history")) == (
        0,
        [],
        [],
    )


def test_a_scan_that_turns_out_to_be_for_another_receiver_is_not_missed(make_scope):
    scope = make_scope('ygor.receivers = ["Rcvr26_40"]')
    scope.set(state="Activating", receiver="Rcvr26_40", **scan_values(5, T))
    scope.run(1)
    scope.set(receiver="Rcvr1_2")
    scope.run_to(T - 1)
    scope.set(state="Committed")
    scope.run_to(T)
    scope.set(state="Running")
    assert (brief(finish(scope, 30)), scope.texts("ygor.missed")) == ([], [])


def test_a_kill_while_a_stop_drains_does_not_cost_the_next_scan(scope):
    scope.begin(length_s=300)
    scope.run(10)
    scope.server.silence(1)
    scope.end()
    scope.restart()
    scope.begin(6, T + 30, 10)
    report = finish(scope, 40)
    assert brief(report)[-1][:2] == (6, "clean")


def test_a_kill_just_after_my_own_stop_is_sealed_loses_nothing(scope):
    scope.call("start", parameters={"scanLength": 3600})
    scope.run(8)
    path = scope.manager.run._writer.path
    scope.loop.create_task(scope.manager.end_scan("stop", "me", EndedBy.CALLER))
    run_until(scope, lambda: read_progress(path)[1].end)
    scope.restart()
    scope.run(2)
    assert brief(scope.report())[0][1:3] == ("clean", 0)


def test_my_own_stop_still_bounds_the_time_wanted_if_the_seal_fails(scope):
    scope.call("start", parameters={"scanLength": 3600})
    scope.run(8)
    scope.writes_fail = True
    scope.call("stop")
    assert scope.report()["summary"]["lost_s"] < 5


def test_failed_attempts_do_not_crowd_out_the_first_part(scope):
    scope.begin(length_s=200)
    scope.run(20)
    scope.writes_fail = True
    report = finish(scope, 200)
    counted = {outcome: report["summary"][outcome] for outcome in scope.counts()}
    assert scope.counts() == counted


def test_a_brief_stall_is_not_the_cause_of_a_minute_of_failed_writes(scope):
    scope.writes_fail = True
    scope.begin(length_s=60)
    scope.run(20)
    scope.stalled = True
    scope.run(0.7)
    scope.stalled = False
    assert "stalled" not in brief(finish(scope, 60))[0][3]


def test_a_standby_that_ended_before_the_scan_does_not_hide_failed_writes(scope):
    scope.call("standby")
    scope.run_to(T - 4)
    scope.set(state="Committed", **scan_values(5, T, 60))
    scope.run_to(T - 1.8)
    scope.call("on")
    scope.writes_fail = True
    scope.run_to(T)
    scope.set(state="Running")
    report = finish(scope, 60)
    assert ("Standby" in brief(report)[0][3], len(scope.texts("scan.repeat"))) == (False, 1)


def test_a_slow_arming_is_not_put_down_to_the_coordinator(scope):
    scope.run_to(T - 3.1)
    scope.server.silence(2.8)
    scope.begin()
    report = finish(scope, 30)
    assert "no contact" not in brief(report)[0][3]
    assert [each["obstacle"] for each in report["summary"]["outages"]] == []


def test_off_between_parts_is_not_replaced_by_an_older_queued_standby(scope):
    scope.begin(length_s=60)
    scope.run(5)
    scope.call("standby", next=True)
    scope.server.reboot(20)
    scope.run(15)
    scope.call("off")
    finish(scope, 60)
    status = scope.call("get_status")
    assert status["state"] == status["requested"]["state"]


def test_a_damaged_heartbeat_does_not_blame_the_coordinator(scope):
    scope.kill()
    next(scope.folder.glob("data/.ccbmgr/*/history/heartbeat.json")).write_text("damaged")
    scope.begin()
    scope.run(30)
    scope.end()
    scope.run(10)
    scope.restart()
    scope.run(3)
    assert "announced too late" not in brief(scope.report())[0][3]


def test_a_bug_in_the_history_does_not_end_the_daemon(scope, monkeypatch):
    monkeypatch.setattr("ccbmgr.history.entries.Recording.of", lambda _: 1 / 0)
    scope.begin(length_s=5)
    scope.run(8)
    assert scope.manager.machine.state == "Ready"


def test_a_bug_in_the_alarms_does_not_end_the_daemon(running, monkeypatch):
    monkeypatch.setattr("ccbmgr.daemon.alarms.Alarms.unacknowledged", lambda _: 1 / 0)
    running.run(5)
    assert running.manager.machine.state == "Running"


def test_a_mislabelled_scan_goes_on_after_a_reboot(scope):
    scope.set(state="Committed", **scan_values(5, T, 60))
    scope.run_to(T + 1)
    scope.set(state="Running", scanNumber=6)
    scope.run(5)
    scope.server.reboot(2)
    assert finish(scope, 60)["summary"]["lost_s"] < 10


def test_a_clock_step_and_a_reboot_still_give_a_second_part(scope):
    scope.begin(length_s=60)
    scope.run(10)
    scope.clock_error = -30
    scope.run(2)
    scope.server.reboot(2)
    report = finish(scope, 60)
    assert len(report["scans"]) == 1, brief(report)
    assert all(
        file.reached <= T + 60.5 or file.doubt_from <= T + 60.5 for file in scope.files.values()
    )


def test_a_scan_is_counted_once_a_silent_coordinator_answers_again(running):
    running.run(5)
    running.silent = True
    running.run(120)
    running.end()
    running.silent = False
    running.run(5)
    summary = running.report()["summary"]
    assert running.counts() == {outcome: summary[outcome] for outcome in running.counts()}


def test_a_hole_in_the_history_is_reported_and_no_cause_is_made_up(scope, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("ccbmgr.history.store._append_lines", fail)
        scope.call("set_param", tint=0.5)
        scope.run(1)
        scope.kill()
    scope.begin()
    scope.run(30)
    scope.end()
    scope.restart()
    scope.run(3)
    report = scope.report()
    assert brief(report)[0][3] == "the cause is not known"
    assert any("may have been lost" in warning for warning in report["warnings"])


def test_a_stall_in_the_middle_of_a_write_of_the_history_does_not_blame_its_disk(scope):
    run_until(scope, scope.manager.history._saving.locked)
    scope.stalled = True
    scope.run(12)
    scope.stalled = False
    scope.run(1)
    assert scope.texts("disk.history") == []


def test_the_status_that_ends_a_scan_shows_the_changes_that_waited_for_it(running):
    statuses = []
    running.hear_event = lambda topic, content: topic == "status" and statuses.append(content)
    running.call("set_param", next=True, tint=0.5)
    finish(running, 30)
    first = next(status for status in statuses if status["state"] == "Ready")
    assert (first["setup"].tint, first["next"]) == (0.5, None)
