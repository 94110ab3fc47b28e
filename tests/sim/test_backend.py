import numpy as np
import pytest

from ccbmgr.base.errors import ParameterError
from ccbmgr.instrument.setup import Setup
from ccbmgr.link import codec
from ccbmgr.sim.faults import KINDS, parse_fault
from tests.support.scans import START_S, TAG, make_plan, pattern, simulated_backend

START_NS = START_S * 10**9
MS = 10**6


def take(count, seed=0, **setup):
    return simulated_backend(make_plan(setup=Setup(**setup)), seed=seed).take(count)


def test_the_pattern_fills_only_the_visited_states():
    expected = pattern(range(3))
    expected[:, 0::2] = 0
    batch = take(3, selftest=True, active_switches="A", closed_switches="B")
    assert np.array_equal(batch["words"], expected)
    assert batch["time_ns"].tolist() == [START_NS, START_NS + 2_500_000, START_NS + 5 * MS]


def test_the_signal_is_seeded_sky_with_drift_that_cancels_in_sig_minus_ref():
    assert np.array_equal(take(5), take(5))
    assert not np.array_equal(take(5), take(5, seed=1))
    levels = take(1000)["words"].reshape(10, 100, 16, 4).mean(axis=1) / 10_000
    assert 2000 < levels.min() < levels.max() < 2500
    assert levels.mean(axis=(0, 2)).std() > 30
    sig_ref = (levels[..., 0] + levels[..., 3] - levels[..., 1] - levels[..., 2]) / 2
    assert np.ptp(sig_ref, axis=0).mean() < np.ptp(levels.mean(axis=2), axis=0).mean() / 10


def test_a_sum_past_32_bits_is_the_overflow_marker():
    assert (take(1, samp_per_state=60_000, integ_period=40)["words"] == 2**32 - 1).all()


@pytest.mark.parametrize(
    ("setup", "usable"),
    [
        ({}, "111111111111"),
        ({"cal_off_integs": 3, "XL_on_integs": 3}, "111011011011"),
        ({"cal_off_integs": 3, "XL_on_integs": 3, "diode_rise_dt": 50_001}, "111001011001"),
        ({"cal_off_integs": 3, "XL_on_integs": 3, "diode_rise_dt": 50_000}, "111011011011"),
        ({"cal_off_integs": 3, "XL_on_integs": 3, "diode_fall_dt": 0}, "111011111011"),
        ({"cal_off_integs": 0, "both_on_integs": 2}, "011111111111"),
    ],
)
def test_an_integration_is_unusable_while_a_diode_settles(setup, usable):
    assert "".join(str(int(flag)) for flag in take(12, **setup)["usable"]) == usable


def test_settings_wait_for_the_next_start_or_stop():
    backend = simulated_backend(make_plan())
    backend.obey(codec.SetPhaseSwitch(0, 0, 2000), START_NS)
    assert backend.due(START_NS + 21 * MS) == 4
    backend.obey(codec.StopScan(), START_NS + 21 * MS)
    assert backend.due(START_NS + 31 * MS) == 5
    assert backend.take(2)[["tag", "number"]].tolist() == [(0, 0), (0, 1)]


def test_a_start_that_has_passed_begins_at_once_and_stop_cancels_one_to_come():
    backend = simulated_backend(make_plan())
    backend.obey(codec.StartScan(TAG + 1, START_S - 5), START_NS + MS)
    assert backend.due(START_NS + 6 * MS) == 1
    assert backend.take(1)[["tag", "time_ns"]].tolist() == [(TAG + 1, START_NS + MS)]
    backend.obey(codec.StartScan(TAG + 2, START_S + 1), START_NS + 6 * MS)
    backend.obey(codec.StopScan(), START_NS + 6 * MS)
    assert not backend.take(backend.due(START_NS + 2000 * MS))["tag"].any()


@pytest.mark.parametrize(
    "command",
    [
        codec.SetPhaseSwitch(4, 0, 1250),
        codec.SetPhaseSwitch(3, 0, 249),
        codec.SetCalDiode(()),
        codec.SetTiming(250, 10, 5, 0, 5, 7),
        codec.SetSampleType(2),
        codec.StartScan(0, START_S),
    ],
)
def test_bad_values_are_refused(command):
    with pytest.raises(ParameterError):
        simulated_backend(make_plan()).obey(command, START_NS)


def test_how_a_fault_is_written():
    fault = parse_fault("dead=9,10@200")
    assert (fault.kind, fault.value, fault.at) == (KINDS["dead"], [9, 10], 200)
    assert parse_fault("refuse=start-scan").value is codec.StartScan


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("ded=9", "did you mean dead"),
        ("dead=17", "must read dead=PORTS"),
        ("cut", "must read cut=SECONDS"),
        ("cut=nan", "must read cut=SECONDS"),
        ("busy=1", "must read busy"),
        ("drop=1@x", "an integration number"),
    ],
)
def test_a_fault_that_is_written_wrongly(text, error):
    with pytest.raises(ParameterError, match=error):
        parse_fault(text)


def test_stamps_can_mark_the_end_and_jitter():
    plan = make_plan()
    ideal = simulated_backend(plan).take(200)["time_ns"]
    stamps = simulated_backend(plan, {"stamp-end": True, "jitter": 4e-6}).take(200)["time_ns"]
    errors_ns = stamps - ideal - 5_000_000
    assert -4000 <= errors_ns.min() < -3000
    assert 3000 < errors_ns.max() <= 4000


def test_an_unplugged_port_reads_mid_range_with_almost_no_noise():
    plan = make_plan()
    levels = simulated_backend(plan, {"unplugged": [9]}).take(200)["words"] / plan.setup.samples
    assert levels[:, 32:36].mean(axis=0) == pytest.approx(8206, abs=0.1)
    assert 0 < levels[:, 32].std() < levels[:, 36].std() / 10
