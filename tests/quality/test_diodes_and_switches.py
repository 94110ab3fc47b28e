"""Faults that only the cal steps show, in whole nods built from the receiver's formulas."""

import numpy as np
import pytest
from astropy.io import fits

import ccbmgr
from ccbmgr.verify.checker import verify_file
from tests.analysis.test_clean_rows import without_cards
from tests.quality.test_checks import NOD_CAL, plan_with, ports_of, troubles, words_of
from tests.support.known_scans import COUNTS_PER_K, FEED, OFFSET, nod, sky_scan
from tests.support.sky import sky_batch

ALL = tuple(range(9, 17))


def stop_switch_a(first_row):
    def spoil(batch):
        words = batch["words"][first_row:]
        words[:, 2::4], words[:, 3::4] = words[:, 3::4].copy(), words[:, 2::4].copy()
        return batch

    return spoil


def test_a_switch_that_stops_at_45_s_spoils_the_rest_of_the_scan(tmp_path):
    path = sky_scan(tmp_path, source=nod(3.7, dwell_s=100), spoil=stop_switch_a(9000))
    for each in (path, without_cards(path, "CHK*", "*TROUB*")):  # as recorded, and found afresh
        scan = ccbmgr.calibrate(each)
        assert ports_of(scan.troubles) == {"data.no_switching": ALL}
        assert scan.kelvin[9000:].mask.all()
        assert scan.left_out == pytest.approx(25 / 70, abs=0.003)
        source_k = scan.kelvin[1:].mean(axis=0).filled() - OFFSET / COUNTS_PER_K
        assert source_k == pytest.approx(np.where(FEED == 1, 3.7, -3.7), rel=0.01)


def test_verify_expects_a_stopped_switch_only_of_a_file_that_was_checked_for_it(tmp_path):
    path = sky_scan(tmp_path, 2, spoil=stop_switch_a(100))
    for version, rules in ((1, []), (2, ["ccb-troubles"])):
        with fits.open(path) as hdus:
            hdus[0].header["CHKVER"], hdus["DATA"].header["NTROUBLE"] = version, 0
            del hdus["DATA"].header["TROUB1"]
            hdus.writeto(edited := path.with_name(f"{version}.fits"), checksum=True)
        assert [finding.rule for finding in verify_file(edited).findings] == rules


@pytest.mark.parametrize("swtype", ["bsw", "bswCcbAonly", "none"])
@pytest.mark.parametrize(("tint", "slew_s"), [(0.005, 0.5), (0.005, 2), (0.025, 2), (0.025, 10)])
def test_a_step_of_27_counts_in_a_bright_nod_is_clean(swtype, tint, slew_s):
    plan, rows = plan_with(ALL, swtype=swtype, tint=tint, **NOD_CAL), np.arange(round(70 / tint))
    feeds = dict(enumerate(nod(1100, slew_s=slew_s)(rows * tint), start=1))
    assert troubles(plan, sky_batch(plan, rows, step=27, feeds=feeds), 2000) == {}
    dead = troubles(plan, sky_batch(plan, rows, step=0, feeds=feeds), 2000)
    assert ports_of(dead) == {"data.no_cal": ALL}


@pytest.mark.parametrize(("diodes", "dead"), [(("dead", "YR"), "XL"), (("XL", "dead"), "YR")])
def test_one_dead_diode_is_named_and_the_other_calibrates(tmp_path, diodes, dead):
    scan = ccbmgr.calibrate(sky_scan(tmp_path, 5, diodes=diodes))
    assert ports_of(scan.troubles) == {"data.no_cal": ALL}
    assert f"The {dead} diode makes no step on all ports." in scan.notes
    assert scan.counts_per_k == pytest.approx(COUNTS_PER_K, rel=0.01)


@pytest.mark.parametrize(("gain", "found"), [(1.6, {}), (2, {"data.level": (11,)})])
def test_a_sound_port_with_twice_the_gain_is_blamed_as_the_manual_says(gain, found):
    plan = plan_with(ALL, **NOD_CAL)
    batch = sky_batch(plan, range(200))
    batch["words"][:, words_of(11)] = batch["words"][:, words_of(11)] * gain
    assert ports_of(troubles(plan, batch)) == found
