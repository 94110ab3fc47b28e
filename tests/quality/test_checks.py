from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ccbmgr.catalogue import TROUBLES
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.troubles import MAX_TROUBLES, Trouble, merged
from ccbmgr.quality.checks import DataChecker
from ccbmgr.quality.row_layout import RowLayout
from ccbmgr.scan.parameters import Parameters, updated
from tests.support.scans import CAL, KA_PORTS, make_plan
from tests.support.sky import gaussian, rough_hour, sky_batch

NOD_CAL = {"cal_off_integs": 20, "XL_on_integs": 2, "both_on_integs": 2, "YR_on_integs": 2}
POINTING_CAL = {"cal_off_integs": 30, "both_on_integs": 10}
NEW_YEAR_S = 1_798_761_600  # 2027-01-01T00:00:00 UTC


def plan_with(ports=(9, 13), **parameters):
    setup = updated(Parameters(), parameters).setup
    return replace(make_plan(setup=setup), ports=tuple(p for p in KA_PORTS if p.number in ports))


def checker_of(plan, limits=None):
    return DataChecker(RowLayout.of(plan.setup, plan.ports, plan.cal_a), limits or QualityLimits())


def troubles(plan, batch, size=None, checker=None):
    checker, size = checker or checker_of(plan), size or len(batch)
    parts = (batch[at : at + size] for at in range(0, len(batch), size))
    findings = [found for part in parts for found in checker.see(part, plan.start_s * 10**9)]
    return merged({}, ((found.kind.id, found.trouble) for found in findings))


def ports_of(found):
    return {name: trouble.ports for name, trouble in found.items()}


def words_of(port):
    return slice(4 * port - 4, 4 * port)


@pytest.mark.parametrize("swtype", ["none", "bswCcbAonly", "bsw"])
@pytest.mark.parametrize(
    ("tint", "cal"),
    [
        (0.001, CAL),
        (0.005, NOD_CAL),
        (0.025, POINTING_CAL),
        (0.025, NOD_CAL),
        (0.2, {"cal_off_integs": 3, "XL_on_integs": 2, "YR_on_integs": 2}),
        (1, NOD_CAL),
        (1, {"cal_off_integs": 3, "XL_on_integs": 2}),
    ],
)
def test_rough_but_healthy_data_raise_nothing(swtype, tint, cal):
    plan = plan_with(swtype=swtype, tint=tint, **cal)
    # Long integrations fit 32 bits only with the input turned down, and the limits with it.
    scale = min(1, 7e5 / plan.setup.samples)
    checker = checker_of(plan, QualityLimits(100 * scale, 1000 * scale, None, 15 * scale))
    # The campaign in tests/bench has many more of the short integrations.
    numbers = np.arange(min(round(3600 / tint), 40_000)) + round(130 / tint) * (tint < 0.1)
    feeds, gain = rough_hour(numbers * tint, seed=1)
    batch = sky_batch(plan, numbers, feeds=feeds, gain=gain * scale)
    assert troubles(plan, batch, 5000, checker) == {}
    assert checker.cal.latest_steps()  # so the diodes were checked


def test_a_source_whose_slope_cancels_a_cal_edge_is_no_fault():
    plan = plan_with(range(9, 17), swtype="none", tint=0.025, **POINTING_CAL)
    numbers = np.arange(400)
    for centre_s in np.arange(4, 5, 0.01):
        source = gaussian(numbers * 0.025, centre_s, 1, 1500)
        batch = sky_batch(plan, numbers, step=100, feeds={1: source, 2: source})
        assert troubles(plan, batch, 130) == {}


@pytest.mark.parametrize(
    "cal",
    [
        NOD_CAL,
        {"XL_on_integs": 4},
        {"YR_on_integs": 4},
        {"XL_on_integs": 4, "YR_on_integs": 4},
        {"cal_off_integs": 0, "XL_on_integs": 4, "YR_on_integs": 4},
    ],
)
@pytest.mark.parametrize("swtype", ["bsw", "bswCcbBonly"])
def test_a_wrong_cal_a_shows_on_every_port_whatever_the_cycle(cal, swtype):
    plan = plan_with(swtype=swtype, **cal)
    batch = sky_batch(plan, range(200))
    assert troubles(plan, batch) == {}
    # The flags follow the header, but each of them lights the other feed.
    crossed = replace(plan, ports=tuple(replace(p, output=f"J{22 - p.number}") for p in plan.ports))
    assert ports_of(troubles(plan, sky_batch(crossed, range(200)))) == {"data.swapped": (9, 13)}


def test_one_dead_diode_of_two_is_seen_and_so_is_a_single_pulse():
    plan = plan_with(**NOD_CAL)
    batch = sky_batch(plan, range(30))
    without_yr = sky_batch(plan, range(30), feeds={1: -380.0 * batch["cal_b"], 2: 0})
    assert ports_of(troubles(plan, without_yr)) == {"data.no_cal": (9, 13)}


def test_a_gap_across_a_cal_edge_is_not_taken_for_a_step():
    plan = plan_with(cal_off_integs=10, XL_on_integs=10)
    numbers = np.array([n for n in range(200) if n % 10 in (4, 5)])
    assert troubles(plan, sky_batch(plan, numbers, step=0)) == {}


@pytest.mark.parametrize("size", [1, 7, 1000])
@pytest.mark.parametrize(
    ("words", "value", "name"),
    [
        (words_of(13), 0, "data.no_signal"),
        (4 * 12 + 1, 0, "data.no_signal"),  # one phase alone
        (words_of(13), 9_990_000, "data.level"),
        (words_of(13), 60_010_000, "data.level"),
        (4 * 12 + 2, 2**32 - 1, "data.overflow"),
    ],
)
def test_a_single_bad_row_is_a_trouble_with_its_time(words, value, name, size):
    plan = plan_with(**CAL)
    batch = sky_batch(plan, range(100))
    batch["words"][40, words] = value
    assert troubles(plan, batch, size) == {name: Trouble((13,), 0.2, 41 * 0.005)}


@pytest.mark.parametrize("size", [1, 5, 1000])
@pytest.mark.parametrize("tint", [0.001, 0.1, 0.2])
def test_a_value_that_stands_still_for_longer_than_chance_allows_is_stuck(tint, size):
    plan = plan_with(tint=tint)
    for count, found in ((4, {}), (5, {"data.stuck": (9,)})):
        batch = sky_batch(plan, range(60))
        batch["words"][20 : 20 + count, 4 * 8 + 3] = batch["words"][20, 4 * 8 + 3]
        assert ports_of(troubles(plan, batch, size)) == found


@pytest.mark.parametrize(("error_ns", "found"), [(10_000, []), (-11_500, ["data.time"])])
def test_two_time_stamps_may_each_be_off_by_5_microseconds(error_ns, found):
    plan = plan_with()
    batch = sky_batch(plan, range(10))
    batch["time_ns"][5:] += error_ns
    assert list(troubles(plan, batch)) == found


@pytest.mark.parametrize(
    ("midnight_s", "from_row", "name"),
    [
        (NEW_YEAR_S, 600, "data.leap_second"),  # after 23:59:60
        (NEW_YEAR_S, 400, "data.leap_second"),  # 23:59:59 twice
        (NEW_YEAR_S + 86_400, 600, "data.time"),
        (NEW_YEAR_S + 60, 600, "data.time"),
    ],
)
def test_a_second_that_repeats_at_the_end_of_a_month_is_a_leap_second(midnight_s, from_row, name):
    plan = replace(plan_with(), start_s=midnight_s - 2)
    batch = sky_batch(plan, range(800))
    batch["time_ns"][from_row:] -= 10**9
    assert troubles(plan, batch) == {name: Trouble((), from_row * 0.005, 4)}


def test_rows_may_be_unusable_only_just_after_a_diode_changes():
    plan = plan_with(diode_rise_dt=90_000, cal_off_integs=10, XL_on_integs=10)
    batch = sky_batch(plan, range(40))
    batch["usable"] = batch["number"] % 10 > 2
    assert troubles(plan, batch) == {}
    batch["usable"][23] = False
    assert troubles(plan, batch) == {"data.unusable": Trouble((), 23 * 0.005, 0.12)}


@given(
    st.lists(
        st.tuples(
            st.integers(0, 199), st.integers(1, 80), st.sampled_from([9, 13]), st.integers(0, 6)
        ),
        max_size=4,
    ),
    st.integers(1, 50),
    st.sampled_from(["bsw", "none"]),
    st.sampled_from([2300, 7000]),
)
@settings(max_examples=60)
def test_the_verdict_does_not_depend_on_how_the_rows_are_cut(damages, size, swtype, level):
    plan = plan_with(swtype=swtype, **NOD_CAL)
    numbers = np.delete(np.arange(203), [30, 31, 120])
    batch, no_cal = (sky_batch(plan, numbers, level=level, step=step) for step in (380, 0))
    for first, count, port, how in damages:
        place = slice(first, first + count), words_of(port)
        values = (
            0,
            2**32 - 1,
            10**8,
            batch["words"][first, words_of(port)],
            no_cal["words"][place],
            8206 * plan.setup.samples,
            16_383 * plan.setup.samples - no_cal["words"][place],
        )
        batch["words"][place] = values[how]
    assert troubles(plan, batch, size) == troubles(plan, batch)


def test_a_server_that_invents_sensors_cannot_overfill_the_header():
    names = list(TROUBLES) + [f"sensor.{n}" for n in range(300)]
    found = merged({}, ((name, Trouble((), 1, 2)) for name in names))
    assert "sensor.others" in found
    assert len(found) <= MAX_TROUBLES


@pytest.mark.parametrize("size", [1, 1000])
def test_two_stale_buffers_that_take_turns_are_stuck(size):
    plan = plan_with()
    batch = sky_batch(plan, range(60))
    batch["words"] = batch["words"][batch["number"] % 2]
    assert ports_of(troubles(plan, batch, size)) == {"data.stuck": (9, 13)}


@pytest.mark.parametrize("size", [1, 3, 1000])
@pytest.mark.parametrize("tint", [0.001, 0.025])
@pytest.mark.parametrize(("swtype", "alike"), [("bsw", 2), ("bswCcbAonly", 3), ("none", 5)])
def test_a_port_that_stands_still_in_every_phase_is_stuck_sooner(swtype, alike, tint, size):
    plan = plan_with(swtype=swtype, tint=tint)
    the_run = Trouble((9,), 20 * tint, (20 + alike) * tint)
    for count, found in ((alike - 1, {}), (alike, {"data.stuck": the_run})):
        batch = sky_batch(plan, range(60))
        batch["words"][20 : 20 + count, words_of(9)] = batch["words"][20, words_of(9)]
        assert troubles(plan, batch, size) == found


def test_an_input_with_next_to_no_noise_may_repeat_a_row():
    plan = plan_with(tint=0.001)
    batch = sky_batch(plan, range(1000), level=3)
    batch["words"][21] = batch["words"][20]
    assert troubles(plan, batch, checker=checker_of(plan, QualityLimits(0, 0))) == {}


@pytest.mark.parametrize("phase", range(4))
@pytest.mark.parametrize("counts", [200, 14_000])
def test_sound_phases_do_not_hide_one_that_is_out_of_range(phase, counts):
    plan = plan_with()
    batch = sky_batch(plan, range(10))
    batch["words"][4, 4 * 12 + phase] = counts * plan.setup.samples
    assert troubles(plan, batch) == {"data.level": Trouble((13,), 0.02, 0.025)}


@pytest.mark.parametrize("swtype", ["bswCcbAonly", "bswCcbBonly", "bsw"])
def test_a_planet_in_one_beam_is_in_range(swtype):
    plan = plan_with(swtype=swtype)
    assert troubles(plan, sky_batch(plan, range(10), feeds={1: 5000, 2: 0})) == {}
