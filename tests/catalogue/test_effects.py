"""A trouble's declared effect decides what the analysis does with its rows."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

import ccbmgr
from ccbmgr import catalogue
from ccbmgr.analysis import ccb_scan
from ccbmgr.archive import ccb_format, check_cards
from ccbmgr.base.fields import fields_of
from ccbmgr.catalogue import Effect, effect_of, short_name
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.setup import Setup
from ccbmgr.instrument.troubles import Trouble
from ccbmgr.verify.checker import verify_file
from tests.analysis.test_clean_rows import masked, without_cards
from tests.quality.test_checks import NOD_CAL, checker_of, plan_with, troubles, words_of
from tests.support.known_scans import COUNTS_PER_K, nod, sky_scan
from tests.support.scans import make_plan, open_scan, write_scan
from tests.support.sky import sky_batch
from tests.support.tools import run


@pytest.mark.parametrize(
    ("name", "effect", "words"),
    [
        ("data.stuck", Effect.SPOILS, "stuck values"),
        ("data.from_the_future", Effect.SPOILS, "data.from_the_future"),
        ("sensor.pps_ok", Effect.DOUBTS, "no 1PPS"),
        ("sensor.clock_ok", Effect.DOUBTS, "no reference clock"),
        ("sensor.temp_master", Effect.NOTES, "temp_master out of limits"),
        ("sensor.others", Effect.NOTES, "other sensors out of limits"),
        ("server.name", Effect.NOTES, "a failed look-up of the server"),
    ],
)
def test_effects_and_short_names(name, effect, words):
    assert (effect_of(name), short_name(name)) == (effect, words)


def test_no_id_is_declared_twice():
    assert len({kind.id for kind in catalogue.KINDS}) == len(catalogue.KINDS)


def test_a_header_holds_every_trouble_and_a_crowd_of_sensors_does_not_hide_a_doubt(tmp_path):
    crowd = [f"sensor.t{n}" for n in range(20)]
    files = open_scan(tmp_path, plan := make_plan(10))
    for name in [*crowd, *catalogue.TROUBLES]:
        files.account.note(name, Trouble((1, 3, 5, 7, 9, 11, 13, 15), 80_000.5, 86_400))
    files.write(sky_batch(plan, range(10)))
    files.close()
    assert set(ccbmgr.read_scan(files.path).troubles) == {*crowd[:6], *catalogue.TROUBLES}


@pytest.mark.parametrize(
    ("toml", "faults", "name"),
    [
        ("", ["monitor=temp_master:75"], "sensor.temp_master"),
        ("", ["monitor=temp_slave1:nan"], "sensor.temp_slave1"),
        ("monitor.stale_after = 1.5\n[sensors.temp_mastre]\nwarn_above = 50", [], "monitor.stale"),
    ],
)
def test_a_sensor_s_trouble_is_recorded_and_masks_nothing(make_rig, toml, faults, name):
    rig = make_rig(toml)
    rig.inject(*faults)
    rig.wait_message(name)
    scan = ccbmgr.read_scan(rig.scan(selftest=False, scanLength=1)["path"])
    assert list(scan.troubles) == [name]
    assert scan.clean.all()


def test_a_step_of_the_clock_keeps_the_rows_with_a_note(tmp_path):
    def step(batch):
        batch["time_ns"][200:] += 20_000
        return batch

    scan = ccbmgr.calibrate(path := sky_scan(tmp_path, 5, spoil=step))
    assert not scan.left_out.any()
    (note,) = scan.notes
    assert "in doubt because of wrong time stamps (data.time from 1 to 5 s)" in note
    assert note in run("export", str(path), "-o", str(tmp_path / "out.csv")).stderr


@pytest.mark.parametrize("error_s", [-1, 0.5, 3e8, -1.7e9])
@pytest.mark.parametrize("rows", [slice(300, 301), slice(300, None)])
def test_rows_with_wild_time_stamps_can_still_be_analysed(tmp_path, rows, error_s):
    def step(batch):
        batch["time_ns"][rows] += round(error_s * 1e9)
        return batch

    path = sky_scan(tmp_path, 5, source=nod(1, dwell_s=2), spoil=step)
    assert ccbmgr.calibrate(path).counts_per_k == pytest.approx(COUNTS_PER_K, rel=0.01)
    result = run("export", str(path), "--average", "0.5", "-o", str(tmp_path / "out.csv"))
    assert (result.exit_code, "wrong time stamps" in result.stderr) == (0, True)
    with ccb_scan.open_scan(path) as scan:
        assert scan.noise_ratio(0) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("from_row", [400, 1000, 1600])
def test_diodes_that_die_in_mid_scan_do_not_bias_the_gain(tmp_path, from_row):
    def kill_both(batch):
        batch["words"][from_row:, 32:] = dark[from_row:].swapaxes(1, 2).reshape(-1, 32)
        return batch

    dark = ccbmgr.read_scan(sky_scan(tmp_path / "dark", 10, diodes=("dead", "gone"))).data.data
    scan = ccbmgr.calibrate(sky_scan(tmp_path, 10, spoil=kill_both))
    assert list(scan.troubles) == ["data.no_cal"]
    assert not scan.left_out.any()
    assert scan.counts_per_k == pytest.approx(COUNTS_PER_K, rel=0.01)


def test_two_overflows_far_apart_spoil_two_rows():
    plan = plan_with()
    batch, checker = sky_batch(plan, range(14_000)), checker_of(plan)
    batch["words"][[1000, 13_000], words_of(9)] = 2**32 - 1
    batch["words"][500, words_of(13)] = 2**32 - 1
    batch["time_ns"][2000:] += 20_000
    assert set(troubles(plan, batch, 200, checker)) == {"data.overflow", "data.time"}
    assert checker.spoiled_rows == 2


@given(
    st.lists(st.tuples(st.integers(0, 199), st.integers(1, 80), st.integers(0, 5)), max_size=4),
    st.integers(1, 50),
)
@settings(max_examples=30)
def test_the_live_count_of_spoiled_rows_is_what_the_analysis_masks(tmp_path_factory, damages, size):
    plan = replace(plan_with(diode_rise_dt=0, diode_fall_dt=0, **NOD_CAL), expected=203)
    batch = sky_batch(plan, np.delete(np.arange(203), [30, 31, 120]), level=7000)
    batch["usable"], sound = True, batch["words"].copy()
    for first, count, how in damages:
        place = slice(first, first + count), words_of(9)
        inverted = 16_383 * plan.setup.samples - sound[place]
        values = (0, 2**32 - 1, sound[first, words_of(9)], 8206 * plan.setup.samples, inverted)
        if how < len(values):
            batch["words"][place] = values[how]
        else:
            batch["cal_a"][first] ^= True
    troubles(plan, batch, size, checker := checker_of(plan))
    path = write_scan(tmp_path_factory.mktemp("scan"), plan, batch)
    not_clean = masked(path) | ccbmgr.read_scan(path).overflow.any(axis=1)
    assert checker.spoiled_rows == not_clean.sum(axis=0).max()


def test_every_parameter_of_the_server_and_every_limit_has_a_card():
    keywords = ccb_format.SETUP_KEYWORDS | ccb_format.ADDED_SETUP_KEYWORDS
    assert set(fields_of(Setup)) - {name for name, _ in keywords.values()} == {"closed_switches"}
    with_cards = {name for name, _ in check_cards.LIMIT_KEYWORDS.values()}
    assert set(fields_of(QualityLimits)) - with_cards == {"off"}


def test_a_card_that_an_older_file_lacks_takes_its_default(tmp_path):
    limits = QualityLimits(level_low=900, time_tolerance=1e-4, off=("data.stuck",))
    path = write_scan(tmp_path, make_plan(quality=limits))
    header = fits.getheader(older := without_cards(path, "CHKLOW*"))
    for keyword in ccb_format.ADDED_SETUP_KEYWORDS:
        del header[keyword]
    assert ccb_format.setup_from(header) == Setup()
    assert check_cards.limits_from(header) == QualityLimits(time_tolerance=1e-4, off=limits.off)
    assert verify_file(older).ok
