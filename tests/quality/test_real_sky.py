"""Ordinary observing must not be blamed, and a fault must be found in any weather.

The levels are those reported for the Ka receiver.
"""

from dataclasses import replace

import numpy as np
import pytest

from ccbmgr.base.errors import ParameterError
from ccbmgr.catalogue import CHECK_IDS, KINDS
from ccbmgr.health.setup_warnings import warnings_for
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.setup import Setup
from ccbmgr.instrument.troubles import Trouble
from tests.bench import campaign
from tests.quality.test_checks import NOD_CAL, checker_of, plan_with, ports_of, troubles, words_of
from tests.support.sky import gaussian, sky_batch

ALL = tuple(range(9, 17))
ROWS = np.arange(600)
every_switching = pytest.mark.parametrize("swtype", ["none", "bswCcbAonly", "bsw"])
with_and_without_cal = pytest.mark.parametrize("cal", [{}, NOD_CAL])


def unplug(plan, batch, ports, rows=slice(None), noise=0.05):
    for port in ports:
        words = batch["words"][rows, words_of(port)]
        words[:] = np.random.default_rng(port).normal(8206, noise, words.shape) * plan.setup.samples


def invert(plan, batch, ports, rows=slice(None)):
    for port in ports:
        words = batch["words"][rows, words_of(port)]
        words[:] = 16_383 * plan.setup.samples - words


@every_switching
@pytest.mark.parametrize(("first_k", "last_k"), [(60, 120), (240, 60), (163, 165)])
def test_the_atmosphere_may_take_all_ports_anywhere(swtype, first_k, last_k):
    plan = plan_with(ALL, swtype=swtype, **NOD_CAL)
    sky = 50 * np.linspace(first_k, last_k, len(ROWS))
    assert troubles(plan, sky_batch(plan, ROWS, level=0, feeds={1: sky, 2: sky}), 20) == {}


@every_switching
@pytest.mark.parametrize("counts_per_k", [34, 50])
@pytest.mark.parametrize("width_rows", [8, 60, 5000])
def test_a_250_k_planet_may_pass_through_one_beam(swtype, counts_per_k, width_rows):
    plan = plan_with(ALL, swtype=swtype, **NOD_CAL)
    planet = gaussian(ROWS, 300, width_rows, 250 * counts_per_k)
    assert troubles(plan, sky_batch(plan, ROWS, feeds={1: planet, 2: 0}), 100) == {}


@every_switching
@pytest.mark.parametrize("feed", [1, 2])
def test_a_bright_source_may_pass_during_the_first_diode_steps(swtype, feed):
    plan, rows = plan_with(swtype=swtype, tint=0.025, **NOD_CAL), np.arange(60)
    for width in (3, 6, 12):
        for centre in np.arange(16, 30, 0.5):
            source = gaussian(rows, centre, width, 1100)
            assert troubles(plan, sky_batch(plan, rows, feeds={feed: source, 3 - feed: 0})) == {}


@every_switching
def test_the_widest_beam_may_see_a_planet_that_the_narrowest_does_not(swtype):
    plan = plan_with((9, 12, 13, 16), swtype=swtype)
    batch = sky_batch(plan, ROWS[:10])
    lowest_band = replace(plan, ports=plan.ports[1::2])
    on_planet = sky_batch(lowest_band, ROWS[:10], feeds={1: 0, 2: 2200})["words"]
    batch["words"] = np.maximum(batch["words"], on_planet)
    assert troubles(plan, batch) == {}


def test_a_slope_that_cancels_every_step_of_a_short_cycle_is_no_fault():
    plan, rows = plan_with(cal_off_integs=2, XL_on_integs=2, YR_on_integs=2), np.arange(40)
    assert troubles(plan, sky_batch(plan, rows, feeds={1: 0, 2: 190 * (40 - rows)})) == {}


@every_switching
@with_and_without_cal
@pytest.mark.parametrize("ports", [(11,), (9, 10, 11, 12, 13), ALL])
@pytest.mark.parametrize(("sky", "noise"), [(2300, 0), (2300, 0.15), (8100, 0.05)])
def test_a_pulled_cable_is_no_signal_and_nothing_else(swtype, cal, ports, sky, noise):
    plan = plan_with(ALL, swtype=swtype, **cal)
    batch = sky_batch(plan, ROWS[:300], level=sky)
    unplug(plan, batch, ports, slice(100, 200), noise)
    assert troubles(plan, batch, 70) == {"data.no_signal": Trouble(ports, 0.5, 1)}


@every_switching
def test_a_port_with_too_much_gain_is_not_called_unplugged_as_it_passes_that_level(swtype):
    plan = plan_with(ALL, swtype=swtype)
    batch = sky_batch(plan, ROWS, gain=np.linspace(0.95, 1.05, len(ROWS)))
    batch["words"][:, words_of(11)] = batch["words"][:, words_of(11)] * (8206 / 2300)
    assert ports_of(troubles(plan, batch, 20)) == {"data.level": (11,)}


@pytest.mark.parametrize("level_high", [6000, 12_000])
def test_a_pulled_cable_is_found_whatever_level_high_is(level_high):
    plan = plan_with(ALL)
    batch = sky_batch(plan, ROWS)
    unplug(plan, batch, [11])
    checker = checker_of(plan, QualityLimits(level_high=level_high))
    assert ports_of(troubles(plan, batch, checker=checker)) == {"data.no_signal": (11,)}


@every_switching
@with_and_without_cal
@pytest.mark.parametrize("ports", [(11,), (9, 10, 11, 12), ALL])
def test_inverted_inputs_are_found_however_many_there_are(swtype, cal, ports):
    plan = plan_with(ALL, swtype=swtype, **cal)
    batch = sky_batch(plan, ROWS)
    invert(plan, batch, ports)
    assert ports_of(troubles(plan, batch, 100)) == {"data.level": ports}


def test_in_heavy_rain_an_inverted_input_is_known_by_its_cal_step():
    plan = plan_with(ALL, **NOD_CAL)
    batch = sky_batch(plan, ROWS, level=7000)
    invert(plan, batch, [14])
    assert ports_of(troubles(plan, batch)) == {"data.level": (14,)}


@every_switching
@pytest.mark.parametrize("ports", [(14,), (9, 10, 13, 14)])
@pytest.mark.parametrize(("sky", "factor"), [(2300, 0.5), (2300, 2), (2300, 5.2), (3500, 2)])
def test_a_port_may_not_depart_from_its_neighbours(swtype, ports, sky, factor):
    plan = plan_with(ALL, swtype=swtype)
    batch = sky_batch(plan, ROWS[:50], level=sky)
    for port in ports:
        batch["words"][20:30, words_of(port)] = batch["words"][20:30, words_of(port)] * factor
    assert troubles(plan, batch) == {"data.level": Trouble(ports, 0.1, 0.15)}
    lenient = checker_of(plan, QualityLimits(neighbour_ratio=6))
    assert troubles(plan, batch, checker=lenient) == {}


def test_the_ports_of_another_receiver_are_no_neighbours():
    plan = plan_with(ALL)
    batch = sky_batch(plan, ROWS[:50])
    batch["words"][:, 56:] *= 2
    other = tuple(replace(port, receiver="Rcvr68_92") for port in plan.ports[6:])
    assert ports_of(troubles(plan, batch)) == {"data.level": (15, 16)}
    assert troubles(replace(plan, ports=plan.ports[:6] + other), batch) == {}


def test_the_levels_that_a_site_has_written_are_obeyed():
    plan = plan_with(ALL)
    sky = np.linspace(2000, 7990, len(ROWS))
    batch = sky_batch(plan, ROWS, level=0, feeds={1: sky, 2: sky})
    for limits, span in ({"level_high": 6000}, (2, 3)), ({"level_low": 3000}, (0, 0.5)):
        found = troubles(plan, batch, checker=checker_of(plan, QualityLimits(**limits)))
        assert ports_of(found) == {"data.level": ALL}
        assert (found["data.level"].first_s, found["data.level"].last_s) == pytest.approx(
            span, abs=0.02
        )


@pytest.mark.parametrize(
    ("cal", "words"),
    [
        ({"cal_off_integs": 1, "XL_on_integs": 4}, "cal_off_integs must be at least 2"),
        ({"cal_off_integs": 3, "XL_on_integs": 9, "diode_fall_dt": 120_000}, "at least 4"),
        ({"cal_off_integs": 0, "XL_on_integs": 4, "YR_on_integs": 4}, "Tsys cannot be measured"),
        (NOD_CAL | {"YR_on_integs": 1}, "YR_on_integs must be at least 2"),
        ({"cal_off_integs": 1}, None),
        ({"cal_off_integs": 1, "XL_on_integs": 4, "diode_fall_dt": 0}, None),
        (NOD_CAL, None),
    ],
)
def test_a_cal_cycle_that_cannot_give_tsys_is_warned_of(cal, words):
    warnings = [(kind.id, words in text) for kind, text in warnings_for(Setup(**cal)).items()]
    assert warnings == ([("setup.cal", True)] if words else [])


def test_every_data_check_can_be_turned_off_and_nothing_else():
    assert set(CHECK_IDS) == {kind.id for kind in KINDS if kind.id.startswith("data.")}
    with pytest.raises(ParameterError, match=r"'scan\.gaps'.*data\.none, data\.slave, .*pattern"):
        QualityLimits(off=("data.stuck", "scan.gaps"))


def test_a_check_that_is_off_does_not_blind_the_others():
    plan = plan_with(ALL)
    batch = sky_batch(plan, ROWS[:50], level=500)
    batch["words"][10:, words_of(9)] = batch["words"][10, words_of(9)]
    checker = checker_of(plan, QualityLimits(off=("data.level",)))
    assert ports_of(troubles(plan, batch, checker=checker)) == {"data.stuck": (9,)}


@every_switching
@pytest.mark.parametrize("in_use", [(9,), ALL])
@pytest.mark.parametrize("size", [7, 200])
def test_a_pulled_cable_is_not_also_blamed_for_being_above_level_high(swtype, in_use, size):
    plan = plan_with(in_use, swtype=swtype)
    batch = sky_batch(plan, ROWS[:200])
    unplug(plan, batch, in_use, slice(80, None))
    found = troubles(plan, batch, size, checker=checker_of(plan, QualityLimits(level_high=4000)))
    assert ports_of(found) == {"data.no_signal": in_use}
    assert found["data.no_signal"].first_s == pytest.approx(80 * plan.setup.duration_s)


@every_switching
def test_a_high_level_high_lets_a_storm_through(swtype):
    plan, limits = plan_with(ALL, swtype=swtype), QualityLimits(level_high=15_500)
    storm = sky_batch(plan, ROWS, level=14_000)
    assert troubles(plan, storm, checker=checker_of(plan, limits)) == {}


@every_switching
def test_unplugged_ports_do_not_outvote_a_sound_one_when_their_check_is_off(swtype):
    plan = plan_with((9, 10, 11, 12), swtype=swtype)
    batch = sky_batch(plan, ROWS[:200])
    unplug(plan, batch, (9, 10, 11), slice(80, None))
    checker = checker_of(plan, QualityLimits(off=("data.no_signal",)))
    assert ports_of(troubles(plan, batch, checker=checker)) == {"data.level": (9, 10, 11)}


def test_a_sample_of_the_campaign_passes_and_it_can_fail(monkeypatch):
    assert campaign.run(campaign.TUNING_SEED, scans=30)
    monkeypatch.setattr(campaign, "QualityLimits", lambda: QualityLimits(level_high=4000))
    assert not campaign.run(campaign.TUNING_SEED, scans=5)
