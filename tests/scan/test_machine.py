import copy

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from ccbmgr.base.errors import StateError
from ccbmgr.history.record import EndedBy
from ccbmgr.instrument.plan import End
from ccbmgr.instrument.setup import Setup
from ccbmgr.instrument.troubles import Trouble
from ccbmgr.scan.account import Account
from ccbmgr.scan.machine import Machine
from ccbmgr.scan.states import TRANSITIONS, State
from tests.support.scans import START_S, TAG, make_batch, make_plan

GRACE_S = 10
EXPECTED = 12
STEPS = {(state, target) for (state, _), target in TRANSITIONS.items()}
SCANNING = (State.COMMITTED, State.RUNNING, State.STOPPING, State.ABORTING)


class Watcher:
    """The machine's effects, checked against invariants 1 and 3 to 6 as they happen."""

    def __init__(self):
        self.machine = Machine(self, GRACE_S, stamps_end=lambda: False)
        self.states = [State.OFF]
        self.written, self.closes, self.rests, self.rearms = [], 0, 0, 0

    def arm(self, expected=EXPECTED, now=0, lead_s=1):
        self.written, self.closes = [], 0
        self.machine.commit(account := Account(make_plan(expected)), now + lead_s, now)
        return account

    def state_changed(self):
        assert (self.states[-1], self.machine.state) in STEPS
        self.states.append(self.machine.state)

    def rest_server(self):
        scan = self.machine.account
        assert self.machine.linked
        assert scan is None or scan.end or self.machine.state is State.STOPPING
        self.rests += 1

    def rearm(self, plan):
        assert (self.machine.state, self.written) == (State.COMMITTED, [])
        assert plan is self.machine.account.plan
        self.rearms += 1

    def write(self, batch):
        assert not self.closes
        assert (batch["tag"] == TAG).all()
        latest = self.written[-1:] + batch["number"].tolist()
        assert latest == sorted(set(latest))
        self.written += batch["number"].tolist()
        assert self.written[-1] < self.machine.account.plan.expected

    def close(self):
        self.closes += 1
        scan = self.machine.account
        assert self.closes == 1
        assert isinstance(scan.end, End)
        assert (
            scan.committed + len(self.written) + scan.missing
            == scan.next_number
            <= scan.plan.expected
        )
        assert scan.next_number > max(self.written, default=-1)
        assert scan.next_number == scan.plan.expected or scan.end is not End.COMPLETE
        assert scan.reason or scan.end is not End.FAULT


class AnyOrder(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.watcher = Watcher()
        self.machine = self.watcher.machine
        self.now = 0.0
        self.machine.link_up(0)

    def attempt(self, command, argument):
        before = copy.copy(vars(self.machine)), self.watcher.rests
        try:
            command(argument)
        except StateError:
            assert (vars(self.machine), self.watcher.rests) == before

    @rule(state=st.sampled_from([State.READY] * 3 + [State.STANDBY, State.OFF]))
    def want(self, state):
        self.attempt(self.machine.want, state)

    @rule(at_once=st.booleans())
    def start(self, at_once):
        self.attempt(self.machine.activate, "start")
        if at_once and self.machine.state is State.ACTIVATING:
            self.watcher.arm(now=self.now)

    @precondition(lambda self: self.machine.state is State.ACTIVATING)
    @rule(armed=st.booleans())
    def loaded(self, armed):
        self.watcher.arm(now=self.now, lead_s=4) if armed else self.machine.deactivate()

    @rule(how=st.sampled_from(["stop", "abort", "fail"]))
    def end(self, how):
        if how == "fail":
            self.machine.fail("the disk failed", self.now)
        else:
            getattr(self.machine, how)(self.now, EndedBy.CALLER)

    @precondition(lambda self: self.machine.wanted is not State.OFF)
    @rule()
    def link_changes(self):
        self.machine.link_down(self.now) if self.machine.linked else self.machine.link_up(self.now)

    @precondition(lambda self: self.machine.linked)
    @rule(
        arrivals=st.lists(
            st.tuples(st.sampled_from([TAG] * 5 + [0, 5]), st.integers(0, EXPECTED + 1)),
            min_size=1,
            max_size=4,
        )
    )
    def integrations(self, arrivals):
        tags, numbers = zip(*arrivals, strict=True)
        self.machine.integrations(make_batch(numbers, tag=tags), self.now)

    @rule(seconds=st.sampled_from([0.01, 1, 6]))
    def time_passes(self, seconds):
        self.now += seconds
        self.machine.tick(self.now)

    @precondition(lambda self: self.machine.account and self.machine.account.end)
    @rule()
    def file_closed(self):
        self.machine.closed()

    @invariant()
    def state_agrees_with_scan_and_link(self):
        state = self.machine.state
        assert (self.machine.account is not None) == (state in SCANNING)
        if state in (State.OFF, State.STANDBY, State.READY):
            assert state is (self.machine.wanted if self.machine.linked else State.OFF)

    def teardown(self):
        if self.machine.account:
            self.machine.tick(self.now + GRACE_S + 6)
            assert self.watcher.closes == 1


TestAnyOrder = AnyOrder.TestCase
TestAnyOrder.settings = settings(max_examples=150, stateful_step_count=40)


@pytest.fixture
def watcher():
    watcher = Watcher()
    watcher.machine.link_up(0)
    watcher.machine.activate("start")
    return watcher


@pytest.fixture
def running(watcher):
    scan = watcher.arm(expected=10_000)
    watcher.machine.integrations(make_batch(range(5)), 1.025)
    return watcher.machine, scan


def test_the_states_of_a_complete_scan(watcher):
    scan = watcher.arm()
    watcher.machine.integrations(make_batch(range(20)), 1)
    watcher.machine.closed()
    assert watcher.states == [
        "Off",
        "Ready",
        "Activating",
        "Committed",
        "Running",
        "Stopping",
        "Ready",
    ]
    assert (scan.end, watcher.written) == ("complete", list(range(EXPECTED)))


def test_integrations_that_overtake_the_answer_to_the_start_are_kept(watcher):
    watcher.machine.integrations(make_batch(range(3)), 0)
    watcher.arm()
    assert (watcher.written, watcher.machine.state) == ([0, 1, 2], "Running")


def test_stop_drains_until_the_first_intra_scan_integration(watcher, running):
    machine, scan = running
    machine.stop(1, EndedBy.CALLER)
    machine.integrations(make_batch([99], tag=0, start_s=START_S - 5), 1)  # a straggler
    machine.integrations(make_batch([5, 6]), 1)
    assert scan.end is None
    machine.integrations(make_batch([7, 8], tag=[TAG, 0]), 1)
    assert (scan.end, watcher.written, scan.missing) == ("stopped", list(range(8)), 0)


def test_a_drain_that_is_never_proved_still_ends(running):
    machine, scan = running
    machine.stop(1, EndedBy.CALLER)
    machine.tick(6.1)
    assert (scan.end, scan.missing) == ("stopped", 0)
    assert "never confirmed" in scan.reason


@pytest.mark.parametrize(
    ("stopped_at", "intra_scan_ms", "missing"),
    [(1.251, 400, 45), (1.251, 103, 15), (1.029, 180, 0)],
    ids=["by our clock", "no later than the server's", "slow acknowledgements"],
)
def test_what_was_lost_just_before_a_stop_is_counted(running, stopped_at, intra_scan_ms, missing):
    machine, scan = running
    machine.stop(stopped_at, EndedBy.CALLER)
    first_between = make_batch([0], tag=0)
    first_between["time_ns"] += intra_scan_ms * 10**6
    machine.integrations(first_between, 1.5)
    assert (scan.end, scan.next_number, scan.missing) == ("stopped", 5 + missing, missing)


def test_a_server_that_is_slower_than_tint_has_lost_nothing_at_a_stop(running):
    machine, scan = running
    slow = make_batch(range(5, 200))
    slow["time_ns"] += slow["number"].astype("i8") * 5 * 10**6
    machine.integrations(slow, 3)
    machine.stop(3, EndedBy.CALLER)
    first_between = make_batch([0], tag=0)
    first_between["time_ns"] = slow["time_ns"][-1] + 7 * 10**6
    machine.integrations(first_between, 3.1)
    assert (scan.end, scan.next_number, scan.missing) == ("stopped", 200, 0)


def test_a_late_delivery_does_not_hide_what_was_lost_after_it(running):
    machine, scan = running
    machine.integrations(make_batch(range(5, 10)), 1.15)  # it had ended at 1.05
    machine.link_down(1.2)
    machine.stop(1.202, EndedBy.CALLER)
    assert (scan.next_number, scan.missing) == (40, 30)


def test_a_server_whose_clock_runs_slow_is_not_owed_the_difference(watcher):
    scan = watcher.arm(expected=10**6)
    for second in range(1, 1000):
        now = 1 + second * 1.0001
        watcher.machine.integrations(make_batch(range(200 * second - 200, 200 * second)), now)
    watcher.machine.link_down(now)
    watcher.machine.stop(now, EndedBy.CALLER)
    assert scan.missing == 0


def test_a_link_lost_while_draining_counts_up_to_the_stop(running):
    machine, scan = running
    machine.stop(1.276, EndedBy.CALLER)
    machine.link_down(3)
    assert (scan.end, scan.missing) == ("stopped", 50)


def test_a_stop_after_the_tick_drains_even_if_nothing_has_arrived_yet(watcher):
    scan = watcher.arm()
    watcher.machine.stop(1.1, EndedBy.CALLER)
    watcher.machine.integrations(make_batch([0, 1, 2], tag=[TAG, TAG, 0]), 1.2)
    assert (scan.end, watcher.written) == ("stopped", [0, 1])


def test_a_link_that_is_down_across_the_start_counts_from_the_start(watcher):
    scan = watcher.arm(expected=10_000)
    watcher.machine.link_down(0)
    watcher.machine.tick(10.9)
    assert scan.end is None
    watcher.machine.tick(11.501)
    assert (scan.end, scan.missing) == ("fault", 2100)


def test_a_scan_of_which_nothing_arrived_is_a_fault(watcher):
    scan = watcher.arm()
    watcher.machine.integrations(make_batch([EXPECTED + 3]), 2)
    assert (scan.end, scan.missing) == ("fault", EXPECTED)


def test_a_reconnection_in_mid_scan_sends_nothing(watcher, running):
    machine, scan = running
    rests = watcher.rests
    machine.link_down(1)
    machine.tick(10)
    machine.link_up(0)
    assert (machine.state, scan.end, watcher.rests) == ("Running", None, rests)


def test_past_the_grace_time_the_silence_is_counted(running):
    machine, scan = running
    machine.link_down(1)
    machine.tick(11.276)
    assert (scan.end, scan.missing) == ("fault", 2050)
    machine.closed()
    assert machine.state == "Off"


def test_stop_with_no_link_ends_at_once_and_counts_the_silence(running):
    machine, scan = running
    machine.link_down(1)
    machine.stop(3.026, EndedBy.CALLER)
    assert (scan.end, scan.missing) == ("stopped", 400)


def test_a_scan_that_is_far_off_is_not_overdue(watcher):
    scan = watcher.arm(lead_s=3600)
    watcher.machine.tick(3609)
    assert scan.end is None
    watcher.machine.tick(3611)
    assert (scan.end, scan.next_number) == ("fault", 0)


def test_a_failed_write_blames_nothing_on_the_link(running):
    machine, scan = running
    machine.fail("the disk is full", 1.1)
    assert (scan.end, scan.missing) == ("fault", 0)


@pytest.mark.parametrize(("now", "rearms"), [(17.9, 1), (18.1, 0)])
def test_a_scan_is_armed_again_only_with_2_s_in_hand(watcher, now, rearms):
    scan = watcher.arm(lead_s=20)
    watcher.machine.link_down(1)
    watcher.machine.tick(now)  # far past the grace time, which runs only from the start
    watcher.machine.link_up(now)
    assert (scan.end, watcher.rearms) == (None, rearms)


def test_a_server_whose_clock_is_behind_is_waited_for(watcher):
    scan = watcher.arm()
    watcher.machine.server_behind(13, 0)
    watcher.machine.tick(23.9)
    assert scan.end is None
    watcher.machine.tick(24.1)
    assert (scan.end, scan.next_number) == ("fault", 0)


def test_a_fault_is_a_trouble_only_while_the_scan_is_under_way(watcher):
    scan = watcher.arm(expected=1000)
    for name, now in [("before", 0.9), ("during", 1.5), ("during", 3), ("overdue", 9)]:
        watcher.machine.trouble(name, now)
    watcher.machine.abort(9, EndedBy.CALLER)
    watcher.machine.trouble("after", 9)
    assert scan.troubles == {"during": Trouble((), 0.5, 2), "overdue": Trouble((), 5, 5)}


def test_an_abort_counts_only_a_silence_that_is_overdue(watcher):
    for now, missing in ((1.52, 0), (1.541, 103)):
        scan = watcher.arm(expected=1000)
        watcher.machine.integrations(make_batch(range(5)), 1.025)
        watcher.machine.abort(now, EndedBy.CALLER, "why")
        assert (scan.end, scan.reason, scan.missing) == ("aborted", "why", missing)
        watcher.machine.closed()
        watcher.machine.activate("start")


def test_integrations_of_another_scan_are_counted_and_left_out(watcher, running):
    machine, scan = running
    machine.integrations(make_batch([5, 6, 6], tag=[TAG, TAG + 1, TAG]), 1.1)
    assert (machine.strays, watcher.written, scan.rejected) == (1, list(range(7)), 0)


@pytest.fixture
def resumed():
    """A restart at 3 s, in a scan of 5 s that began at 1 s and has 100 rows on disk."""
    watcher = Watcher()
    scan = Account(make_plan(1000), start_ns=START_S * 10**9, next_number=100, committed=100)
    watcher.machine.resume(scan, due_at=1, now=3)
    assert watcher.machine.state == "Running"
    return watcher, watcher.machine, scan


def test_a_resumed_scan_goes_on_with_its_gap_counted(resumed):
    watcher, machine, scan = resumed
    machine.link_up(3.1)
    machine.integrations(make_batch(range(420, 1001)), 6)
    assert (scan.end, scan.missing, scan.lost_on_link) == ("complete", 320, 0)
    assert scan.troubles == {"scan.resumed": Trouble((), 0.5, 2.1)}
    assert (watcher.written[0], watcher.rests, watcher.rearms) == (420, 1, 0)


@pytest.mark.parametrize(
    ("arrival", "reason"),
    [
        (make_batch([3], tag=0, start_s=START_S + 1), "no longer running this scan"),
        (make_batch([1000, 1001]), "its end had passed"),
        (make_batch([7], tag=TAG + 1), "sent no integration of this scan"),
        (None, "was down for more than 10 s"),
    ],
)
def test_a_scan_that_cannot_be_resumed_ends_as_recovered_at_its_last_commit(
    resumed, arrival, reason
):
    _, machine, scan = resumed
    if arrival is not None:
        machine.link_up(3)
        machine.integrations(arrival, 3.1)
    machine.tick(12.9)
    assert bool(scan.end) == (reason[:3] in ("no ", "its"))
    machine.tick(13.1)
    assert (scan.end, scan.next_number, scan.troubles) == ("recovered", 100, {})
    assert scan.reason.startswith("the manager restarted, and ")
    assert reason in scan.reason


def test_a_resumed_scan_has_its_whole_grace_time_from_a_late_link(resumed):
    _, machine, scan = resumed
    machine.link_up(12)
    machine.tick(21)
    assert scan.end is None


def test_once_it_has_gone_on_a_resumed_scan_fails_as_any_other(resumed):
    _, machine, scan = resumed
    machine.link_up(3)
    machine.integrations(make_batch([420]), 3.1)
    machine.fail("the disk is full", 3.1)
    assert (scan.end, scan.reason) == ("fault", "the disk is full")


def test_a_scan_that_was_only_armed_is_armed_again():
    watcher = Watcher()
    watcher.machine.resume(scan := Account(make_plan()), due_at=60, now=0)
    watcher.machine.tick(30)
    watcher.machine.link_up(30)
    assert watcher.rearms == 0  # until the server has said what time it is
    watcher.machine.server_behind(0, 30)
    assert (watcher.machine.state, watcher.rearms, watcher.rests) == ("Committed", 1, 0)
    watcher.machine.tick(71)
    assert scan.end == "fault"


def test_an_intra_scan_that_came_before_our_rows_proves_nothing_whatever_its_time(watcher):
    scan = watcher.arm()
    batch = make_batch([90, 0, 1], tag=[0, TAG, TAG])
    watcher.machine.integrations(batch, 1)
    assert (scan.end, watcher.written) == (None, [0, 1])


def test_a_refused_change_of_state_names_the_call_and_what_it_needs(watcher):
    with pytest.raises(
        StateError, match=r"^off is not .* Activating; it needs Off or Standby or Ready"
    ):
        watcher.machine.want(State.OFF)


def test_a_stop_before_the_tick_closes_at_once(watcher):
    scan = watcher.arm()
    watcher.machine.stop(0.5, EndedBy.CALLER, "why")
    assert (scan.end, scan.reason, scan.next_number) == ("stopped", "why", 0)


@pytest.mark.parametrize(
    ("given", "begins"), [("", "the server never"), ("why", "why; the server")]
)
def test_a_drain_has_5_s_and_keeps_the_reason_for_the_stop(running, given, begins):
    machine, scan = running
    machine.stop(1.03, EndedBy.CALLER, given)
    machine.tick(6)
    assert scan.end is None
    machine.tick(6.1)
    assert scan.reason.startswith(begins)


def test_silence_that_began_before_the_link_went_is_blamed_on_the_link(running):
    machine, scan = running
    machine.link_down(4)
    machine.tick(11.1)
    assert (scan.end, scan.reason) == (
        "fault",
        "the link to the CCB server was lost, with no data for 10 s",
    )


def test_long_integrations_get_two_of_their_lengths_on_top_of_the_grace_time(watcher):
    scan = Account(make_plan(setup=Setup(integ_period=10_000)))  # of 5 s
    watcher.machine.commit(scan, 1, 0)
    watcher.machine.tick(20.9)
    assert scan.end is None
    watcher.machine.tick(21.1)
    assert scan.end == "fault"


def test_a_link_lost_within_the_first_integration_loses_none(watcher):
    scan = watcher.arm()
    watcher.machine.link_down(1)
    watcher.machine.stop(1.004, EndedBy.CALLER)
    assert scan.missing == 0


def test_strays_add_up(running):
    machine, _ = running
    for _ in range(2):
        machine.integrations(make_batch([1, 2], tag=TAG + 1), 1.1)
    assert machine.strays == 4


def test_a_link_that_comes_and_goes_cannot_keep_a_resumed_scan_waiting(resumed):
    _, machine, scan = resumed
    for now in range(3, 18, 3):
        machine.link_up(now)
        machine.link_down(now + 2)
        machine.tick(now + 2.5)
    assert scan.end == "recovered"


def test_no_clock_is_so_wrong_that_a_scan_never_ends(watcher, resumed):
    _, machine, under_way = resumed
    armed = watcher.arm()
    for each in (machine, watcher.machine):
        each.server_behind(3e7, 0)
    machine.tick(13.1)
    watcher.machine.tick(71.1)
    assert (under_way.end, armed.end) == ("recovered", "fault")


def test_a_scan_with_rows_has_begun_whatever_a_rebooted_host_s_clock_says():
    machine = Watcher().machine
    scan = Account(make_plan(1000), start_ns=START_S * 10**9, next_number=100, committed=100)
    machine.resume(scan, due_at=3e7, now=3)
    machine.tick(13.1)
    assert (scan.end, machine.linked) == ("recovered", False)


def test_a_slow_clock_does_not_make_it_safe_to_arm_again(watcher):
    watcher.arm()
    watcher.machine.server_behind(13, 0)
    watcher.machine.link_down(0)
    watcher.machine.link_up(5)
    assert watcher.rearms == 0


def test_a_new_link_sends_the_server_to_rest_unless_a_scan_is_being_armed(watcher):
    assert watcher.rests == 1
    watcher.machine.link_down(0)
    watcher.machine.link_up(0)
    assert watcher.rests == 1


def test_a_prompt_delivery_corrects_the_pace_of_a_late_first_one(watcher):
    scan = watcher.arm(expected=1000)
    watcher.machine.integrations(make_batch(range(5)), 1.2)
    watcher.machine.integrations(make_batch(range(5, 60)), 1.3)
    watcher.machine.link_down(1.3)
    watcher.machine.stop(1.402, EndedBy.CALLER)
    assert scan.missing == 20


@pytest.mark.parametrize(("back_at", "rearms"), [(4.9, 1), (5.1, 0), (10, 0)])
@pytest.mark.parametrize("restarted", [False, True])
def test_a_server_whose_clock_is_ahead_is_not_armed_again_once_it_may_have_begun(
    watcher, restarted, back_at, rearms
):
    scan = watcher.arm(lead_s=20)
    watcher.machine.server_behind(-13, 0)
    watcher.machine.link_down(0)
    if restarted:
        watcher = Watcher()
        watcher.machine.resume(scan, due_at=20, now=1)
    watcher.machine.link_up(back_at)
    watcher.machine.server_behind(-13, back_at)
    assert watcher.rearms == rearms


def test_a_wild_number_is_not_taken_for_the_end_of_a_resumed_scan(resumed):
    watcher, machine, scan = resumed
    machine.link_up(3)
    wild = make_batch([420])
    wild["number"] = 10**6
    machine.integrations(wild, 3.1)
    machine.integrations(make_batch(range(421, 1000)), 6)
    assert (scan.end, scan.rejected, watcher.written[0]) == ("complete", 1, 421)
