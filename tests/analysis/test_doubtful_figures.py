"""Inputs that could give a wrong number that looks right. It must be right, or be doubted."""

import shutil

import numpy as np
import pytest
from astropy.io import fits

import ccbmgr
from ccbmgr.instrument.quality_limits import QualityLimits
from tests.support import other_devices
from tests.support.known_scans import COUNTS_PER_K, TSYS_K, cal_path, nod, sky_scan
from tests.support.tools import observatory_file, run

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def figure(summary, name):
    return np.array([port[name] for port in summary["ports"]], dtype=float)


@pytest.mark.parametrize("share", [0.5, 0.9, 1.5])
def test_a_diode_that_does_not_give_its_table_s_value(tmp_path, share):
    with fits.open(cal_path(path := sky_scan(tmp_path, 5)), "update") as hdus:
        hdus[3].data["LOW_CAL_TEMP"] /= share
    scan = ccbmgr.calibrate(path)
    assert [xl.counts_per_k for xl, _ in scan.tcals] == pytest.approx(
        share * COUNTS_PER_K, rel=0.01
    )
    assert [yr.counts_per_k for _, yr in scan.tcals] == pytest.approx(COUNTS_PER_K, rel=0.01)
    for truth in (COUNTS_PER_K, share * COUNTS_PER_K):  # either diode could be the right one
        assert (np.abs(scan.counts_per_k - truth) < 1.05 * scan.counts_per_k_error).all()
    (note,) = scan.notes
    assert note.startswith("The two diodes disagree on the gain of all ports")
    assert "Counts/K  By XL  By YR" in run("inspect", path).stdout


@pytest.mark.parametrize(("diodes", "alive"), [(("dead", "YR"), "YR"), (("XL", "dead"), "XL")])
def test_one_diode_calibrates_a_bright_nod_if_the_other_is_dead(tmp_path, diodes, alive):
    scan = ccbmgr.calibrate(sky_scan(tmp_path, 20, diodes=diodes, source=nod(25, dwell_s=5)))
    assert scan.counts_per_k == pytest.approx(COUNTS_PER_K, rel=0.01)
    assert {tcal.diode for tcals in scan.tcals for tcal in tcals} == {alive}
    assert not scan.kelvin.mask[:20].any()
    assert "diode makes no step on all ports" in scan.notes[0]


@pytest.mark.parametrize("cal_off_integs", [20, 300])
@pytest.mark.parametrize(
    "gain",
    [
        lambda done: 1 + 0.1 * (done > 0.55),
        lambda done: 1 - 0.1 * (done > 0.8),
        lambda done: 1 + 0.2 * done,
    ],
    ids=["a rise", "a late fall", "a ramp"],
)
def test_a_gain_that_changes_in_mid_scan(tmp_path, gain, cal_off_integs):
    gains = gain(np.linspace(0, 1, 6120))

    def spoil(batch):
        batch["words"][:, 32:] = batch["words"][:, 32:] * gains[:, None]
        return batch

    scan = ccbmgr.calibrate(sky_scan(tmp_path, 30.6, spoil=spoil, cal_off_integs=cal_off_integs))
    assert scan.counts_per_k == pytest.approx(gains.mean() * COUNTS_PER_K, rel=0.01)
    assert scan.tsys_k == pytest.approx(TSYS_K, rel=0.01)
    for extreme in (gains.min(), gains.max()):
        off_by = np.abs(extreme * COUNTS_PER_K - scan.counts_per_k)
        assert (off_by < 1.3 * scan.counts_per_k_error).all()
    (note,) = scan.notes
    assert note.startswith("The cal steps of all ports changed during the scan")


@pytest.mark.parametrize(
    ("gigahertz", "kelvin", "note"),
    [
        ([26, 37], [9, 10], "86% of the band of ports 9, 13"),
        ([26, 39], [9, 10], None),
        ([28, 40], [9, 10], "57% of the band of ports 12, 16"),
        ([26, 33, 34, 35, 40], [9, 9, 0, 10, 10], "57% of the band of ports 10, 14"),
    ],
)
def test_a_band_that_the_cal_table_does_not_cover(tmp_path, gigahertz, kelvin, note):
    path, hdus = sky_scan(tmp_path, 1, XL_on_integs=0), other_devices.receiver_cal()
    hdus[2] = other_devices.cal_table(1, "R", "2010-12-01", gigahertz, kelvin)
    hdus.writeto(cal_path(path), overwrite=True)
    notes = [each.split(". ")[0] for each in ccbmgr.calibrate(path).notes]
    assert notes == ([f"The YR diode's Tcal was not measured over {note}"] if note else [])


def test_the_observatory_s_cal_file_covers_the_bands(tmp_path):
    files = [observatory_file(f"gbt-data/{name}.fits") for name in ("if-with-ccb-rows", "rcvr-cal")]
    assert "not measured" not in " ".join(ccbmgr.calibrate(sky_scan(tmp_path, 1), *files).notes)


@pytest.mark.parametrize("name", ["{}_old", "{} (1)", "Copy of {}", "{}b", "0_{}"])
def test_a_copy_of_the_cal_file_is_named_and_not_used(tmp_path, name):
    exact = cal_path(path := sky_scan(tmp_path, 1))
    other_devices.receiver_cal(scale=2).writeto(copy := exact.with_stem(name.format(exact.stem)))
    scan = ccbmgr.calibrate(path)
    assert scan.cal_file == exact
    assert f"and not {copy.name} beside it" in scan.notes[0]
    exact.unlink()
    assert ccbmgr.calibrate(path).cal_file == copy


@pytest.mark.parametrize("ending", [".fits.gz", " .fits"])
def test_the_exact_name_wins_over_one_that_differs_only_in_form(tmp_path, ending):
    exact = cal_path(path := sky_scan(tmp_path, 1))
    shutil.copy(exact, exact.with_name(exact.stem + ending))
    assert ccbmgr.calibrate(path).cal_file == exact


@pytest.mark.parametrize("switches", ["Both", "None"])
@pytest.mark.parametrize(
    ("enters_s", "width_s", "lag_s"), [(4, 8, 1), (4, 5, 8), (9, 1, 0), (3, 99, 2)]
)
def test_the_moon_gives_the_right_tsys_or_none(tmp_path, enters_s, width_s, lag_s, switches):
    def moon(seconds):
        def limb(at_s):
            return (1 + np.tanh(3 * (seconds - at_s))) / 2

        return [230 * (limb(at) - limb(at + width_s)) for at in (enters_s, enters_s + lag_s)]

    summary = ccbmgr.summarize(sky_scan(tmp_path, 20, source=moon, active_switches=switches))
    tsys_k = figure(summary, "tsys_k")
    assert not (np.abs(tsys_k / TSYS_K - 1) > 0.02).any()
    assert np.isnan(tsys_k).any() == ("changed too much for Tsys" in " ".join(summary["notes"]))


def test_a_port_just_under_level_low_shows_its_level_with_no_diode(tmp_path):
    path = sky_scan(tmp_path, 2, plan={"quality": QualityLimits(level_low=2150)})
    summary = ccbmgr.summarize(path)
    assert summary["troubles"]["data.level"]["ports"] == [12]
    assert figure(summary, "level") == pytest.approx(COUNTS_PER_K * TSYS_K, rel=0.001)
    assert summary["ports"][3]["left_out"] > 0.9
    notes = " ".join(summary["notes"])
    assert "The figures of port 12 include the rows that are out of range" in notes
    assert "no kelvin for port 12 because of level out of range (data.level)" in notes
    assert ccbmgr.calibrate(path).kelvin.mask[:, 3].all()


def test_a_level_that_can_only_be_had_with_a_diode_on_says_so(tmp_path):
    notes = ccbmgr.summarize(sky_scan(tmp_path, 1, cal_off_integs=0))["notes"]
    assert "The level of all ports includes a cal diode, since no clean row has both off." in notes
