"""Following, one situation at a time, on a virtual clock. Scan 5 runs from T for 30 s."""

import math

import pytest

from ccbmgr.base.times import iso
from tests.support.virtual_site import CLEARED, T, scan_values, start_time


def outcome(scope, start=T):
    """How our file ends, and its troubles, once nothing more can happen to it."""
    scope.run_to(start + 33)
    file = scope.files[start]
    return file.end, set(file.troubles)


def active(scope):
    return scope.standing("ygor.")


def said(scope):
    return [message_id for message_id, _ in scope.said if message_id.startswith("ygor.")]


# Same


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(
    "staged",
    [
        {"startTime": CLEARED},
        {"startTime": start_time(T + 60)},
        {"startTime": start_time(T + 31)},
        {"startTime": start_time(T + 1)},
        {"source": "next"},
        scan_values(6, T + 60),
        scan_values(6, T + 31),
    ],
)
def test_values_staged_in_a_running_scan_are_not_about_it(running, staged, restart):
    running.run(5)
    running.set(**staged)
    running.run(1)
    if restart:
        running.kill()
        running.run(2)
        running.restart()
    running.run_to(T + 30)
    running.end()
    assert outcome(running) == ("complete", {"scan.resumed"} if restart else set())
    assert (len(running.files), said(running), running.missed) == (1, [], {})


def test_a_reload_waits_through_a_further_part_and_applies_to_the_next_scan(running):
    config = running.folder / "site.toml"
    config.write_text(f'cal_a = "YR"\n{config.read_text()}')
    assert running.call("reload")["waiting"]
    running.run(5)
    running.writes_fail = True
    running.run(2)
    running.writes_fail = False
    running.run(12)
    plan = running.manager.run.account.plan
    assert (plan.part, plan.cal_a, running.standing("config.")) == (2, "XL", ["config.waiting"])
    running.run_to(T + 30)
    running.end()
    running.begin(6, T + 40)
    assert (running.manager.run.account.plan.cal_a, running.standing("config.")) == ("YR", [])


def test_a_start_that_falls_to_0_is_not_a_scan_that_began_at_midnight(scope):
    scope.begin(length_s=20_000)
    scope.set(startTime=CLEARED)
    scope.run(5)
    assert (scope.manager.machine.state, len(scope.files), said(scope)) == ("Running", 1, [])


def test_a_scan_is_confirmed_again_after_a_silence(running):
    running.set(startTime=CLEARED)
    running.silent = True
    running.run(6)
    assert active(running) == ["ygor.contact"]
    running.silent = False
    running.run(2)
    running.end()
    assert outcome(running) == ("stopped", set())
    assert active(running) == []


@pytest.mark.parametrize("step_s", [-4, 4, -3600, 3600])
@pytest.mark.parametrize(
    ("at", "state", "end"), [(30, "Stopping", "complete"), (9, "Aborting", "aborted")]
)
def test_a_step_of_the_clock_changes_nothing(running, step_s, at, state, end):
    running.run(1)
    running.clock_error = step_s
    running.run_to(T + at)
    running.end(state)
    assert outcome(running) == (end, {"server.clock"})


# Changed


def test_a_scan_is_armed_on_activating_so_a_late_commit_costs_nothing(scope):
    scope.set(state="Activating", **scan_values(5, T))
    scope.run(0.1)
    assert scope.manager.machine.state == "Committed"
    scope.run_to(T + 1)
    assert scope.files == {}
    scope.set(state="Running")
    assert outcome(scope) == ("complete", set())
    assert scope.files[T].first_row == T


@pytest.mark.parametrize("at", [-2, 2, 20])
@pytest.mark.parametrize("state", ["Aborting", "Ready"])
def test_an_activation_that_is_called_off_leaves_no_file_and_no_alarm(scope, at, state):
    scope.set(state="Activating", **scan_values(5, T))
    scope.run_to(T + at)
    scope.end(state)
    scope.run(40)
    assert (scope.files, said(scope), scope.missed) == ({}, [], {})


def test_a_value_that_comes_after_the_commit_has_the_scan_armed_again(scope):
    scope.set(state="Committed", **scan_values(5, T))
    scope.run_to(T - 1)
    scope.set(source="meant")
    scope.run(1)
    scope.set(state="Running")
    assert outcome(scope) == ("complete", set())
    assert (scope.files[T].record.source, said(scope)) == ("meant", [])


def test_a_value_that_comes_too_late_marks_the_file_and_is_reported_once(scope):
    scope.set(state="Committed", **scan_values(5, T))
    scope.run_to(T + 0.5)
    scope.set(source="meant")
    scope.run(1)
    scope.set(state="Running")
    assert outcome(scope) == ("complete", {"ygor.mislabelled"})
    assert len(scope.texts("ygor.mislabelled")) == 1


@pytest.mark.parametrize("at", [-0.5, 0.5])
def test_a_start_that_is_put_off_is_reported_if_our_file_has_begun(scope, at):
    scope.set(state="Committed", **scan_values(5, T))
    scope.run_to(T + at)
    scope.set(startTime=start_time(T + 10))
    scope.run_to(T + 10)
    scope.set(state="Running")
    assert outcome(scope, T + 10) == ("complete", {"scan.number"} if at > 0 else set())
    assert (T in scope.files, len(scope.texts("ygor.mislabelled"))) == (at > 0, at > 0)


def test_a_commit_that_shows_the_last_start_at_first_raises_no_alarm(scope):
    scope.set(state="Committed")
    scope.run(0.25)
    scope.set(**scan_values(5, T))
    scope.run_to(T)
    scope.set(state="Running")
    assert outcome(scope) == ("complete", set())
    assert (said(scope), scope.missed) == ([], {})


# Over


@pytest.mark.parametrize(
    ("state", "at", "end"),
    [
        ("Stopping", 10, "stopped"),
        ("Stopping", 29.75, "complete"),
        ("Stopping", 30.25, "complete"),
        ("Aborting", 10, "aborted"),
        ("Aborting", 29.75, "aborted"),
        ("Aborting", 30.25, "complete"),
    ],
)
def test_an_end_that_we_see_leaves_no_doubt(running, state, at, end):
    running.run_to(T + at)
    running.end(state)
    assert outcome(running) == (end, set())


def test_an_end_that_was_not_published_leaves_the_last_second_in_doubt(running):
    running.run_to(T + 10.25)
    running.end(published=False)
    assert outcome(running) == ("stopped", {"ygor.unconfirmed"})
    assert T + 9 <= running.files[T].doubt_from <= T + 10.25


def test_an_end_is_seen_even_if_the_next_activation_is_heard_before_any_snapshot(running):
    running.run(5)
    for state in ("Stopping", "Ready"):
        running.set(state=state)
    running.set(state="Activating")
    assert outcome(running) == ("stopped", set())


def test_an_abort_that_no_snapshot_shows_is_still_an_abort_but_only_of_that_scan(running):
    running.run(5)
    running.set(state="Aborting")
    running.set(state="Ready")
    running.begin(6, T + 10)
    running.run(5)
    running.end()
    assert [outcome(running, start)[0] for start in (T, T + 10)] == ["aborted", "stopped"]


@pytest.mark.parametrize("number", [5, 6])
def test_after_a_silence_another_scan_ends_ours_at_first_contact(running, number):
    running.run(5)
    running.silent = True
    running.end("Aborting")
    running.begin(number, T + 9)
    running.run_to(T + 10)
    running.silent = False
    assert outcome(running) == ("stopped", {"ygor.unconfirmed"})
    ours = running.files[T]
    assert (ours.doubt_from, ours.reached <= T + 11) == (T + 5, True)
    repeated = {"scan.number"} if number == 5 else set()
    assert outcome(running, T + 9) == ("complete", {"ygor.late", *repeated})
    assert "s (there was no contact" in running.texts("ygor.late")[0]


# Unknown


@pytest.mark.parametrize("state", ["Ready", "Off", None])
def test_with_a_coordinator_that_is_gone_or_has_forgotten_the_scan_runs_on_in_doubt(running, state):
    running.run(5)
    running.restart_coordinator()
    running.silent = state is None
    running.set(state=state)
    running.run(1)
    assert active(running) == ["ygor.contact"]
    assert outcome(running) == ("complete", {"ygor.unconfirmed"})
    assert running.files[T].doubt_from == T + 5
    assert "rows from 5 to 30 s" in running.texts("ygor.unconfirmed")[0]


def test_a_restarted_coordinator_that_begins_a_scan_ends_ours(running):
    running.run(5)
    running.restart_coordinator()
    running.begin(1, T + 10)
    assert outcome(running) == ("stopped", {"ygor.unconfirmed"})
    assert outcome(running, T + 10) == ("complete", set())


# With no file


@pytest.mark.parametrize(
    "start", [None, "soon", {"s": -1.0}, {"s": math.nan}, {"s": 1.0, "MJD": 2**60}]
)
def test_a_start_that_is_no_time_is_reported_and_the_scan_joined_once_it_is_one(scope, start):
    scope.begin(startTime=start)
    scope.run(2)
    assert "startTime" in scope.texts("ygor.missed")[0]
    scope.set(startTime=start_time(T))
    assert outcome(scope) == ("complete", {"ygor.late"})


def test_a_scan_that_runs_long_before_its_start_is_reported(scope):
    scope.begin(startTime=start_time(T + 5000))
    scope.run(30)
    scope.end()
    assert (scope.files, list(scope.missed), active(scope)) == ({}, [5], ["ygor.missed"])


def test_an_obstacle_is_reported_once_it_lasts_and_the_scan_is_joined_when_it_goes(scope):
    scope.server.cut(13)
    scope.run(0.25)
    scope.set(state="Committed", **scan_values(5, T))
    scope.run(0.5)
    assert said(scope) == []
    scope.run_to(T)
    scope.set(state="Running", startTime=CLEARED)
    scope.run(2.9)
    (text,) = scope.texts("ygor.missed")
    assert "scan 5 of 'P' at 2026-01-05T03:00:00: there is no link" in text
    assert outcome(scope) == ("complete", {"ygor.late"})
    assert "lacks its first 4 s (there was no link" in scope.texts("ygor.late")[0]
    assert (active(scope), scope.missed) == (["ygor.late"], {})


def test_a_refused_start_is_reported_once_and_tried_less_often(scope):
    scope.disk_full = True
    scope.run_to(T)
    scope.set(state="Running", **scan_values(5, T))
    scope.run(29)
    assert [time - T for time in scope.refusals] == pytest.approx(
        [0, 1, 3, 7, 12, 17, 22, 27], abs=3.5
    )
    assert scope.refusals[1] - scope.refusals[0] < 2 < scope.refusals[3] - scope.refusals[2]
    assert len(scope.texts("ygor.missed")) == 1
    scope.run(1)
    scope.end()
    assert "has 0.00 MB free" in scope.missed[5]


def test_a_scan_that_failed_with_no_file_is_joined_again(scope):
    scope.set(state="Committed", **scan_values(5, T))
    scope.run(0.5)
    scope.server._boot()  # it forgets the scan, although the link stays up
    scope.run_to(T)
    scope.set(state="Running")
    assert outcome(scope) == ("complete", {"ygor.late"})


@pytest.mark.parametrize(
    ("values", "taken"),
    [
        ({"receiver": "Rcvr26_40", "subsystemSelect": {"CCB26_40": 1}}, True),
        ({"receiver": "", "subsystemSelect": {"CCB26_40": 1}}, True),
        ({"receiver": "Rcvr1_2", "subsystemSelect": {"CCB26_40": 0}}, False),
        ({"receiver": "Rcvr26_40", "subsystemSelect": {"CCB26_40": 0}}, False),
    ],
)
def test_what_is_not_for_us_is_sat_out_quietly(make_scope, values, taken):
    scope = make_scope('ygor.receivers = ["rcvr26_40"]\nygor.only_when_selected = true')
    scope.begin(**values)
    scope.run(30)
    scope.end()
    assert (bool(scope.files), active(scope), scope.missed) == (taken, [], {})


@pytest.mark.parametrize("select", [None, "all", {"DCR": 1}])
def test_a_selection_that_cannot_be_read_is_said_once_and_the_scans_are_taken(make_scope, select):
    scope = make_scope("ygor.only_when_selected = true")
    for number in (1, 2):
        scope.begin(number, T + 10 * number, 3, subsystemSelect=select)
        scope.run(3)
        scope.end()
    assert (len(scope.files), said(scope)) == (2, ["ygor.selection"])


@pytest.mark.parametrize("away", ["", "silent", "down"])
def test_a_scan_in_standby_is_missed_with_no_alarm(scope, away):
    scope.call("standby")
    scope.run(1)
    scope.silent = away == "silent"
    if away == "down":
        scope.kill()
    scope.begin()
    scope.run(30)
    scope.end()
    scope.silent = False
    scope.restart()
    scope.run(2)
    scope.call("on")
    scope.run(2)
    assert scope.missed == {5: "an operator had put the manager in Standby"}
    assert (scope.files, scope.texts("ygor.missed")) == ({}, [])


def test_a_new_scan_with_the_start_of_the_last_is_reported(running):
    running.run(2)
    running.end()
    running.set(state="Committed", scanNumber=6)
    running.run(2)
    assert "exists and is never overwritten" in running.texts("ygor.missed")[0]


@pytest.mark.parametrize("last", ["over", "cleared", "running"])
def test_scans_that_ran_while_the_daemon_was_down_are_named(scope, last):
    scope.kill()
    for number in (5, 6):
        scope.begin(number, T + 10 * number, 3)
        scope.run(3)
        scope.end()
    if last == "cleared":
        scope.set(startTime=CLEARED)
    if last == "running":
        scope.begin(7, T + 70)
    for _ in range(2):
        scope.restart()
        scope.run(3)
    assert scope.missed == dict.fromkeys([5, 6], "the manager was not running")
    assert "scans 5, 6 of 'P': the manager was not running" in scope.texts("ygor.missed")[-1]


@pytest.mark.parametrize("number", [4, None])
def test_an_unseen_scan_is_reported_though_its_number_is_not_new(scope, number):
    scope.silent = True
    scope.begin(scanNumber=number)
    scope.run(30)
    scope.end()
    scope.silent = False
    scope.run(10)
    (text,) = scope.texts("ygor.missed")
    assert "at 2026-01-05T03:00:00: there was no contact" in text


def test_a_number_that_an_observer_sets_while_we_watch_is_no_missed_scan(scope):
    scope.begin(number=40)
    assert (scope.missed, said(scope)) == ({}, [])


def run_unseen(scope, *scans):
    """Run short scans while the daemon is down. Each is a dict of its values."""
    scope.kill()
    for values in scans:
        scope.begin(start=int(scope.time) + 6, length_s=3, **values)
        scope.run(3)
        scope.end()
    scope.restart()
    scope.run(3)


def test_a_project_that_began_while_the_daemon_was_down_has_no_scans_invented(scope):
    run_unseen(scope, *({"projectId": "Q", "number": number} for number in (1, 2, 3)))
    assert (list(scope.missed), len(scope.texts("ygor.unseen"))) == ([3], 1)


def test_a_project_that_is_taken_up_again_is_counted_from_its_last_scan(scope):
    scope.begin(1, T, 3, projectId="Q")
    scope.run(3)
    scope.end()
    run_unseen(scope, {"number": 5}, {"number": 6})
    assert list(scope.missed) == [5, 6]


def test_numbers_start_again_with_the_coordinator(scope):
    scope.restart_coordinator()
    scope.run(2)
    run_unseen(scope, {"number": 1}, {"number": 2, "startTime": CLEARED})
    assert list(scope.missed) == [1, 2]


def test_a_number_set_after_the_coordinators_restart_is_no_missed_scan(scope):
    scope.restart_coordinator()
    scope.run(2)
    scope.begin(number=100)
    assert scope.missed == {}


def test_an_unseen_scan_is_for_us_if_the_one_before_was(make_scope):
    scope = make_scope('ygor.receivers = ["Rcvr26_40"]')
    run_unseen(scope, {"number": 5}, {"number": 6, "receiver": "Rcvr1_2"})
    assert list(scope.missed) == [5]


def test_a_new_project_on_another_receiver_is_not_for_us_though_the_last_was(make_scope):
    scope = make_scope('ygor.receivers = ["Rcvr26_40"]')
    run_unseen(scope, *({"projectId": "L", "receiver": "Rcvr1_2", "number": n} for n in (1, 2, 3)))
    assert (scope.missed, said(scope)) == ({}, ["ygor.unseen"])  # P may have gone on first


def test_the_next_activation_is_not_taken_for_that_of_a_scan_that_ran_unseen(scope):
    scope.run_to(T - 3)
    scope.set(state="Activating", **scan_values(5, T, 8))
    scope.run(1)
    scope.kill()
    scope.run_to(T + 11)  # scan 5 is over, and the activation of scan 6 still shows its values
    scope.restart()
    scope.set(state="Activating")
    scope.begin(6, T + 14)
    assert (outcome(scope, T + 14), list(scope.missed)) == (("complete", set()), [5])


def test_a_slow_activation_that_is_found_again_after_its_start_is_not_missed(scope):
    scope.run_to(T - 3)
    scope.disk_full = True
    scope.set(state="Activating", **scan_values(5, T))
    scope.run(0.5)
    scope.kill()
    scope.run_to(T + 1)
    scope.disk_full = False
    scope.restart()
    scope.run(1)
    scope.set(state="Running")
    assert (outcome(scope), scope.missed) == (("complete", {"ygor.late"}), {})


def test_a_short_silence_has_no_room_for_forty_scans(scope):
    scope.run_to(T - 4)
    scope.silent = True
    scope.begin(41, projectId="Q")
    scope.silent = False
    scope.run(5)
    assert scope.missed == {}


def test_unseen_scans_are_dated_to_within_a_minute_of_the_kill(scope):
    scope.run(150)
    killed_at = scope.time
    run_unseen(scope, {"number": 5}, {"number": 6})
    earlier, then = (scope.call("get_report", until=iso(killed_at - s)) for s in (61, 0))
    assert [[scan["number"] for scan in each["scans"]] for each in (earlier, then)] == [[], [5]]


def test_each_late_scan_gets_a_message_of_its_own(scope):
    for number, start in ((5, T), (6, T + 40)):
        scope.disk_full = True
        scope.begin(number, start)
        scope.disk_full = False
        scope.run_to(start + 30)
        scope.end()
    assert [text.split()[3] for text in scope.texts("ygor.late")] == ["5", "6"]


@pytest.mark.parametrize("staged", [{"scanNumber": 6}, scan_values(6, T + 40)])
def test_a_number_that_is_staged_during_a_restart_is_not_missed(running, staged):
    running.run(5)
    running.kill()
    running.set(**staged)
    running.restart()
    running.run_to(T + 30)
    running.end()
    running.begin(6, T + 40)
    assert (running.missed, running.texts("ygor.missed")) == ({}, [])


def test_a_fast_host_does_not_take_an_activation_for_a_missed_scan(scope):
    scope.clock_error = 4
    scope.begin()
    assert (scope.missed, scope.texts("ygor.missed")) == ({}, [])


def test_a_restart_with_the_clock_set_back_does_not_arm_a_running_scan_again(scope):
    scope.set(state="Committed", **scan_values(5, T))
    scope.run(1)
    scope.kill()
    scope.run_to(T)
    scope.set(state="Running")
    scope.run(2)
    scope.clock_error = -3600
    scope.restart()
    assert outcome(scope) == ("complete", {"scan.resumed", "server.clock"})
    assert scope.files[T].reached == T + 30


def test_a_missed_scan_that_is_stopped_early_costs_only_the_time_that_it_ran(scope):
    scope.call("standby")
    scope.begin(length_s=600)
    scope.run(2)
    scope.end()
    assert [scan["lost_s"] for scan in scope.report()["scans"]] == [pytest.approx(2, abs=0.15)]
