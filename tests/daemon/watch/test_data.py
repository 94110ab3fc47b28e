"""The simulated CCB feeds the live checks directly, so that minutes pass in no time."""

from dataclasses import replace

import pytest

from ccbmgr.daemon.advisory import Guard
from ccbmgr.daemon.config import Config
from ccbmgr.daemon.live_config import LiveConfig
from ccbmgr.daemon.watch.data import DataWatch
from ccbmgr.health.messages import Messages
from ccbmgr.health.sensor_limits import DEFAULT_SENSORS
from ccbmgr.health.sensors import Sensors
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.setup import Setup
from ccbmgr.sim.signal_model import Signal, Wiring
from tests.support.scans import CAL, START_S, StillClock, make_plan, simulated_backend

STEP_S = 0.1  # as often as the daemon reads its link


class Bench:
    def __init__(self, limits=None, **plan):
        limits = limits or QualityLimits()
        self.plan, self.faults, self.clock = make_plan(quality=limits, **plan), {}, StillClock()
        self.announced, self.looks = [], []
        self.messages = Messages(self.clock, lambda message, _: self.announced.append(message))
        self.watch = DataWatch(
            LiveConfig(Config(quality=limits, cal_a=self.plan.cal_a), None, self.messages),
            self.messages,
            guard=Guard(self.messages),
            publish=lambda _, look: self.looks.append(look),
        )
        self.backend = simulated_backend(self.plan, self.faults)

    def run(self, seconds):
        for _ in range(round(seconds / STEP_S)):
            self.clock.elapsed += STEP_S
            if due := self.backend.due(int(self.clock.now() * 10**9)):
                self.watch.arrival(now := self.clock.elapsed)
                self.watch.see_scan(self.backend.take(due), self.plan, START_S * 10**9, now)
            self.watch.tick(self.plan.setup.duration_s, self.clock.elapsed)
        return {message.id: message.ports for message in self.messages.current()}


@pytest.mark.parametrize("integ_period", [2, 10, 40])
@pytest.mark.parametrize(
    ("fault", "value", "message_id", "ports", "words"),
    [
        ("dead", [1, 9, 16], "data.no_signal", (9, 16), "No signal on ports 9, 16"),
        ("unplugged", [11], "data.no_signal", (11,), "as if unplugged"),
        ("weak", [14], "data.level", (14,), "unlike the other ports"),
        ("inverted", [10], "data.level", (10,), "Level out of range on port 10 (1"),
        ("saturated", [11, 12], "data.overflow", (11, 12), "(all phases)"),
        ("saturated-ref", [13], "data.overflow", (13,), "(REF(0,1) and REF(1,0))"),
        ("slave", [0, 3], "data.slave", (13, 14, 15, 16), "(slave 3)"),
        ("no-cal", [9, 14], "data.no_cal", (9, 14), "no deflection seen on ports 9, 14"),
        ("hot-load", [9], "data.level", (9,), "a hot load reads about 12,000"),
        ("dropouts", [12], "data.no_signal", (12,), "No signal on port 12"),
        ("stuck", [15], "data.stuck", (15,), "stopped changing on port 15"),
        ("swapped-diodes", True, "data.swapped", tuple(range(9, 17)), "change cal_a"),
        ("swapped-cable", [9, 13], "data.swapped", (9, 13), "from the other feed"),
        ("stopped-switch", 1, "data.no_switching", tuple(range(9, 17)), "SIG and REF alike"),
        ("no-switching", True, "data.no_switching", tuple(range(9, 17)), "phase switches"),
        ("unusable", True, "data.unusable", (), "marked unusable for no cause"),
    ],
)
def test_each_fault_is_named_within_2_s_for_its_ports_alone_and_clears(
    fault, value, message_id, ports, words, integ_period
):
    bench = Bench(setup=Setup(integ_period=integ_period, **CAL))
    assert bench.run(2) == {}
    bench.faults[fault] = value
    assert bench.run(2) == {message_id: ports}
    assert bench.run(9) == {message_id: ports}
    assert words in bench.messages.current()[0].text
    del bench.faults[fault]
    assert bench.run(2.5) == {}
    assert {message.id for message in bench.announced} == {message_id}
    assert len(bench.announced) <= 4  # it does not flicker


def test_ten_minutes_of_the_default_set_up_raise_nothing():
    bench = Bench()
    signal, sensors = Signal(0, Wiring.of()), Sensors(DEFAULT_SENSORS, 5, bench.messages)
    sensors.set_linked(True, 0)
    for _ in range(600):
        bench.run(1)
        sensors.update(bench.clock.now(), signal.readings(), bench.clock.elapsed)
        sensors.tick(bench.clock.elapsed)
    assert bench.announced == []
    assert len(bench.looks) == pytest.approx(6000, abs=2)


@pytest.mark.parametrize("cal_a", ["XL", "YR"])
@pytest.mark.parametrize(
    ("switches", "blamed"), [("Both", range(9, 17)), ("A", range(9, 17)), ("None", range(13, 17))]
)
def test_one_diode_is_owed_to_every_port_that_faces_its_feed(cal_a, switches, blamed):
    bench = Bench(setup=Setup(XL_on_integs=5, active_switches=switches), cal_a=cal_a)
    assert bench.run(6) == {}
    bench.faults["no-cal"] = range(1, 17)
    assert bench.run(2) == {"data.no_cal": tuple(blamed)}


@pytest.mark.parametrize(
    ("cal", "switches", "blamed"),
    [({"XL_on_integs": 5}, "Both", (2,)), (CAL, "A", (2,)), (CAL, "None", None)],
)
def test_a_port_with_no_description_may_step_either_way(cal, switches, blamed):
    bench = Bench(setup=Setup(active_switches=switches, **cal), ports=[1, 2, 5])
    bench.faults.update({"no-cal": [2], "swapped-diodes": True})
    assert bench.run(2) == ({"data.no_cal": blamed} if blamed else {})


def test_a_port_that_was_mended_while_out_of_use_comes_back_clean():
    bench = Bench()
    bench.faults["dead"] = [9]
    assert bench.run(1) == {"data.no_signal": (9,)}
    every_port, bench.plan = bench.plan, replace(bench.plan, ports=bench.plan.ports[1:])
    assert bench.run(STEP_S) == {}
    bench.plan, _ = every_port, bench.faults.clear()
    assert bench.run(STEP_S) == {}


def test_the_diodes_are_seen_with_the_switches_held_on_ref():
    bench = Bench(setup=Setup(active_switches="None", closed_switches="A", **CAL))
    assert bench.run(3) == {}


def test_the_test_pattern_is_not_held_to_the_limits():
    assert Bench(setup=Setup(selftest=True, **CAL)).run(2) == {}


def test_the_limits_are_configurable():
    bench = Bench(QualityLimits(level_low=10_000, level_high=15_000))
    bench.faults["inverted"] = range(9, 16)
    assert bench.run(1) == {"data.level": (16,)}


def test_a_scan_is_checked_by_the_limits_in_its_plan_and_not_the_daemon_s():
    bench = Bench(QualityLimits(level_high=2000))
    bench.plan = replace(bench.plan, quality=QualityLimits(off=("data.stuck",)))
    bench.faults["stuck"] = [9]
    assert bench.run(1) == {}


def test_silence_is_no_error_if_that_check_is_off():
    bench = Bench(QualityLimits(off=("data.none",)))
    bench.backend.standby = True
    assert bench.run(4) == {}


def test_the_quick_look_follows_the_nodding_source():
    bench = Bench()
    bench.faults["saturated"] = [16]
    bench.run(32)
    before, after = bench.looks[150], bench.looks[310]  # in feed 1, and in feed 2
    assert before["ports"] == list(range(9, 17))
    assert all(2000 < power < 2500 for power in before["power"][:7])
    assert sorted(look["sig_ref"][0] for look in (before, after)) == pytest.approx([-3, 37], abs=3)
    assert (before["power"][7], before["sig_ref"][7]) == (None, None)


def test_integrations_that_stop_are_an_error():
    bench = Bench()
    bench.backend.standby = True
    assert bench.run(4) == {"data.none": ()}
    bench.watch.tick(None, bench.clock.elapsed)
    assert bench.messages.status == "clear"


@pytest.mark.parametrize(("cal_on", "shown"), [(7, False), (50, False), (200, True)])
def test_only_long_cal_steps_show_in_the_quick_look(cal_on, shown):
    bench = Bench(setup=Setup(cal_off_integs=30, YR_on_integs=cal_on))
    bench.run(4)
    sig_ref = [look["sig_ref"][0] for look in bench.looks]
    assert (max(sig_ref) - min(sig_ref) > 5) == shown


def test_the_end_of_a_scan_of_long_integrations_is_no_silence():
    bench = Bench(setup=Setup(samp_per_state=60_000, integ_period=1000))
    assert bench.run(20) == {}
    bench.watch.tick(0.1, bench.clock.elapsed)
    assert bench.announced == []


@pytest.mark.parametrize("pause", ["standby", "a new intra-scan"])
def test_a_diode_that_was_mended_is_not_blamed_again_after(pause):
    bench = Bench(setup=Setup(cal_off_integs=600, XL_on_integs=10))

    def between_scans(now):
        batch = bench.backend.take(bench.backend.due(int((START_S + now) * 10**9)))
        bench.watch.see_intra_scan(batch, bench.plan.setup, bench.plan.ports, now)
        return [message.id for message in bench.messages.current()]

    bench.faults["no-cal"] = [9]
    assert between_scans(3.5) == ["data.no_cal"]
    bench.faults.clear()
    if pause == "standby":
        bench.watch.tick(None, 3.6)
    else:
        bench.backend = simulated_backend(replace(bench.plan, start_s=START_S + 4))
    assert between_scans(5) == []
