import copy

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from ccbmgr.base.errors import StateError
from ccbmgr.instrument.plan import End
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
        self.machine = Machine(self, GRACE_S)
        self.states = [State.OFF]
        self.written, self.closes, self.rests = [], 0, 0

    def arm(self, expected=EXPECTED, now=0, lead_s=1):
        self.written, self.closes = [], 0
        return self.machine.commit(make_plan(expected), now + lead_s, now)

    def state_changed(self):
        assert (self.states[-1], self.machine.state) in STEPS
        self.states.append(self.machine.state)

    def rest_server(self):
        scan = self.machine.scan
        assert self.machine.linked
        assert scan is None or scan.end or self.machine.state is State.STOPPING
        self.rests += 1

    def rearm(self, plan):
        assert (self.machine.state, self.written) == (State.COMMITTED, [])

    def write(self, batch):
        assert not self.closes
        assert (batch["tag"] == TAG).all()
        self.written += batch["number"].tolist()
        assert self.written == sorted(set(self.written))
        assert self.written[-1] < self.machine.scan.plan.expected

    def close(self, scan):
        self.closes += 1
        sequence = scan.sequence
        assert self.closes == 1
        assert isinstance(scan.end, End)
        assert len(self.written) + sequence.missing == sequence.spanned <= scan.plan.expected
        assert sequence.spanned > max(self.written, default=-1)
        assert sequence.spanned == scan.plan.expected or scan.end is not End.COMPLETE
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
        getattr(self.machine, how)(*["the disk failed"] * (how == "fail"), self.now)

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

    @precondition(lambda self: self.machine.scan and self.machine.scan.end)
    @rule()
    def file_closed(self):
        self.machine.closed()

    @invariant()
    def state_agrees_with_scan_and_link(self):
        state = self.machine.state
        assert (self.machine.scan is not None) == (state in SCANNING)
        if state in (State.OFF, State.STANDBY, State.READY):
            assert state is (self.machine.wanted if self.machine.linked else State.OFF)

    def teardown(self):
        if self.machine.scan:
            self.machine.tick(self.now + GRACE_S + 5)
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
    watcher.machine.integrations(make_batch(range(5)), 1)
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
    machine.stop(1)
    machine.integrations(make_batch([99], tag=0, start_s=START_S - 5), 1)  # a straggler
    machine.integrations(make_batch([5, 6]), 1)
    assert scan.end is None
    machine.integrations(make_batch([7, 8], tag=[TAG, 0]), 1)
    assert (scan.end, watcher.written, scan.sequence.missing) == ("stopped", list(range(8)), 0)


def test_a_drain_that_is_never_proved_still_ends(running):
    machine, scan = running
    machine.stop(1)
    machine.tick(6.1)
    assert (scan.end, scan.sequence.missing) == ("stopped", 0)
    assert "never confirmed" in scan.reason


def test_what_was_lost_just_before_a_stop_is_counted_by_the_server_s_time(running):
    machine, scan = running
    machine.stop(1.2)
    first_between = make_batch([0], tag=0)
    first_between["time_ns"] += 253_000_000
    machine.integrations(first_between, 1.3)
    assert (scan.end, scan.sequence.spanned, scan.sequence.missing) == ("stopped", 50, 45)


def test_a_link_lost_while_draining_counts_up_to_the_stop(running):
    machine, scan = running
    machine.stop(1.25)
    machine.link_down(3)
    assert (scan.end, scan.sequence.missing) == ("stopped", 50)


def test_a_stop_after_the_tick_drains_even_if_nothing_has_arrived_yet(watcher):
    scan = watcher.arm()
    watcher.machine.stop(1.1)
    watcher.machine.integrations(make_batch([0, 1, 2], tag=[TAG, TAG, 0]), 1.2)
    assert (scan.end, watcher.written) == ("stopped", [0, 1])


def test_a_link_that_is_down_across_the_start_counts_from_the_start(watcher):
    scan = watcher.arm(expected=10_000)
    watcher.machine.link_down(0)
    watcher.machine.tick(10.5)
    assert (scan.end, scan.sequence.missing) == ("fault", 1900)


def test_a_scan_of_which_nothing_arrived_is_a_fault(watcher):
    scan = watcher.arm()
    watcher.machine.integrations(make_batch([EXPECTED + 3]), 2)
    assert (scan.end, scan.sequence.missing) == ("fault", EXPECTED)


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
    machine.tick(11.25)
    assert (scan.end, scan.sequence.missing) == ("fault", 2050)
    machine.closed()
    assert machine.state == "Off"


def test_stop_with_no_link_ends_at_once_and_counts_the_silence(running):
    machine, scan = running
    machine.link_down(1)
    machine.stop(3)
    assert (scan.end, scan.sequence.missing) == ("stopped", 400)


def test_a_scan_that_is_far_off_is_not_overdue(watcher):
    scan = watcher.machine.commit(make_plan(), starts_at=3600, now=0)
    watcher.machine.tick(3609)
    assert scan.end is None
    watcher.machine.tick(3611)
    assert (scan.end, scan.sequence.spanned) == ("fault", 0)


def test_a_failed_write_blames_nothing_on_the_link(running):
    machine, scan = running
    machine.fail("the disk is full", 1.1)
    assert (scan.end, scan.sequence.missing) == ("fault", 0)
