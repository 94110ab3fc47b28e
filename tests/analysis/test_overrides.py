"""`ignore`, `cal_a` and `gain_from`, in Python and on the command line."""

import json
import re
import shlex

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import ccbmgr
from ccbmgr.instrument.quality_limits import QualityLimits
from tests.support.known_scans import COUNTS_PER_K, FEED, OFFSET, TSYS_K, sky_scan
from tests.support.tools import REPO, fitsverify, run

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NO_CAL_CYCLE = {"XL_on_integs": 0, "both_on_integs": 0, "YR_on_integs": 0}
ALL_TOO_LOW = {"quality": QualityLimits(level_low=5000)}


def assert_calibrated(scan):
    assert scan.tsys_k == pytest.approx(TSYS_K, rel=0.01)
    assert scan.kelvin.mean(axis=0).tolist() == pytest.approx(OFFSET / COUNTS_PER_K, abs=0.02)


def test_an_ignored_trouble_masks_nothing_and_the_others_still_do(tmp_path):
    def kill_port_9(batch):
        batch["words"][50:100, 32:36] = 0
        return batch

    path = sky_scan(tmp_path, 2, plan=ALL_TOO_LOW, spoil=kill_port_9)
    with pytest.raises(
        ccbmgr.FileError, match=r"all ports because of level .* --ignore data.level"
    ):
        ccbmgr.calibrate(path)
    assert not ccbmgr.read_scan(path).clean.any()

    rows = ccbmgr.read_scan(path, ignore=["data.level"])
    assert np.argwhere(~rows.clean).tolist() == [[row, 0] for row in range(50, 100)]
    assert_calibrated(scan := ccbmgr.calibrate(path, ignore="data.level"))
    assert "data.level" in scan.troubles
    assert "\nIgnored: data.level\n" in run("inspect", path, "--ignore", "data.level").stdout


@pytest.mark.parametrize(
    ("flag", "trouble"), [("slave_ok", "data.slave"), ("usable", "data.unusable")]
)
def test_a_flag_that_the_hardware_raised_for_no_cause_can_be_ignored(tmp_path, flag, trouble):
    def spoil(batch):
        batch["usable"][20::26] = False  # while a diode settles, as it should be
        batch[flag][55:65] = False
        return batch

    path = sky_scan(tmp_path, 1, spoil=spoil)
    assert not ccbmgr.read_scan(path).clean[55:65].any()
    clean = ccbmgr.read_scan(path, ignore=[trouble]).clean
    assert np.flatnonzero(~clean.all(axis=1)).tolist() == list(range(20, 200, 26))


def test_an_overflow_has_no_value_to_use(tmp_path):
    def overflow(batch):
        batch["words"][:, 32] = 2**32 - 1
        return batch

    path = sky_scan(tmp_path, 1, spoil=overflow)
    note = "There are no kelvin for port 9 because of overflow (data.overflow)."
    assert note in ccbmgr.calibrate(path).notes
    assert ccbmgr.calibrate(path, ignore=["data.overflow"]).kelvin.mask[:, 0].all()


@pytest.mark.parametrize("function", [ccbmgr.read_scan, ccbmgr.calibrate, ccbmgr.summarize])
def test_an_id_must_be_known_to_us_or_to_the_file(tmp_path, function):
    with fits.open(path := sky_scan(tmp_path, 1), "update") as hdus:
        hdus["DATA"].header.update(NTROUBLE=1, TROUB1="later.release all 0.000 1.000")
    function(path, ignore=["later.release", "data.stuck", "sensor.fan"])
    with pytest.raises(ccbmgr.FileError, match=r"'data\.levle' .* did you mean data\.level\?"):
        function(path, ignore=["data.levle"])


def test_bad_options(tmp_path):
    path = sky_scan(tmp_path, 1)
    with pytest.raises(ccbmgr.CcbError, match="cal_a must be 'XL' or 'YR', not 'R'"):
        ccbmgr.calibrate(path, cal_a="R")
    assert run("inspect", path, "--cal-a", "R").exit_code == 2
    assert run("inspect", path.parent, "--cal-a", "YR").exit_code == 2
    scan_log = tmp_path / "TEST" / "ScanLog.fits"
    assert "only to a CCB file" in run("inspect", scan_log, "--cal-a", "YR").stderr
    assert "not a CCB file" in run("inspect", path, "--gain-from", scan_log).stderr
    assert "absent.fits: No such file" in run("inspect", path, "--gain-from", "absent.fits").stderr


@pytest.mark.parametrize("cycle", [{}, {"both_on_integs": 0, "YR_on_integs": 0}])
def test_a_scan_with_the_wrong_cal_a_is_recovered(tmp_path, cycle):
    path = sky_scan(tmp_path, 2, diodes=("YR", "XL"), **cycle)
    with pytest.raises(ccbmgr.FileError, match=r"--cal-a YR .*data\.swapped"):
        ccbmgr.calibrate(path)
    assert_calibrated(scan := ccbmgr.calibrate(path, cal_a="YR"))
    assert (scan.troubles, scan.notes, scan.header["AISXL"]) == ({}, [], 1)
    summary = json.loads(run("inspect", path, "--cal-a", "yr", "--json").stdout)
    signs = np.sign([port["cal_yr_sig_ref"] for port in summary["ports"]])
    assert (summary["setup"]["cal_a"], list(signs)) == ("YR", list(np.where(FEED == 1, 1, -1)))


def test_with_one_phase_the_wrong_cal_a_looks_like_dead_diodes_until_it_is_put_right(tmp_path):
    path = sky_scan(tmp_path, 2, diodes=("YR", "XL"), active_switches="None")
    assert "data.no_cal" in ccbmgr.summarize(path)["troubles"]
    summary = ccbmgr.summarize(path, cal_a="YR")
    assert summary["troubles"] == {}
    gains = [port["counts_per_k"] for port in summary["ports"]]
    assert gains == pytest.approx(COUNTS_PER_K, rel=0.01)


def test_a_sound_scan_read_the_wrong_way_round_is_judged_swapped(tmp_path):
    path = sky_scan(tmp_path, 2)
    assert list(ccbmgr.summarize(path, cal_a="YR")["troubles"]) == ["data.swapped"]
    with pytest.raises(ccbmgr.FileError, match="--cal-a XL"):
        ccbmgr.calibrate(path, cal_a="YR")
    assert_calibrated(ccbmgr.calibrate(path, cal_a="XL"))


def test_the_manual_s_commands_recover_a_scan_with_the_wrong_cal_a(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path, page = sky_scan(tmp_path, 2, diodes=("YR", "XL")), REPO / "docs" / "checking-files.md"
    checking, exporting = re.findall(r"(?m)^ *ccbmgr (.* --cal-a .*)$", page.read_text())
    assert "Troubles: none" in run(*shlex.split(checking.replace("FILE", str(path)))).stdout
    run(*shlex.split(exporting.replace("FILE", str(path))))
    assert Table.read("kelvin.fits").meta["TSYS9"] == pytest.approx(TSYS_K[0], rel=0.01)


def test_a_scan_with_no_cal_cycle_takes_another_s_gains(tmp_path):
    path = sky_scan(tmp_path / "a", 2, integ_period=50, **NO_CAL_CYCLE)
    with pytest.raises(ccbmgr.FileError, match="all ports, give --gain-from FILE"):
        ccbmgr.calibrate(path)
    other = sky_scan(tmp_path / "b", 2)
    assert_calibrated(scan := ccbmgr.calibrate(path, gain_from=str(other)))
    assert list(scan.counts_per_k_error) == list(ccbmgr.calibrate(other).counts_per_k_error)
    assert f"The gains are those of {other}." in scan.notes[0]
    with pytest.raises(ccbmgr.FileError, match=f"{path}: it has no gains to give.*a cal cycle"):
        ccbmgr.calibrate(other, gain_from=path)


def test_a_gain_is_not_taken_from_a_port_that_had_another_signal(tmp_path):
    path = sky_scan(tmp_path / "a", 1, plan={"simulated": False})
    other = sky_scan(tmp_path / "b", 1)
    with fits.open(next(tmp_path.glob("b/TEST/IF/*")), "update") as hdus:
        hdus["IF"].data["CENTER_SKY"][2] = 27.75e9
    scan = ccbmgr.calibrate(path, gain_from=other)
    assert scan.ports[scan.kelvin.mask.all(axis=0)].tolist() == [11]
    assert scan.notes[0] == f"{other} has no gain for the same signal on port 11."
    assert scan.notes[-1] == "The scan is real, but its gains come from a simulated one."


def test_all_three_apply_together_and_an_export_records_them(tmp_path):
    path = sky_scan(tmp_path / "a", 2, plan=ALL_TOO_LOW, **NO_CAL_CYCLE)
    other = sky_scan(tmp_path / "b", 2, plan=ALL_TOO_LOW, diodes=("YR", "XL"))
    options = ("--ignore", "data.level", "--cal-a", "YR", "--gain-from", other)
    assert run("export", path, "-o", tmp_path / "k.fits", *options).exit_code == 0
    fitsverify(tmp_path / "k.fits")
    meta = Table.read(tmp_path / "k.fits").meta
    assert (meta["IGNORE1"], meta["CAL_A"], meta["GAINFILE"]) == ("data.level", "YR", str(other))
    assert meta["GAIN9"] == pytest.approx(COUNTS_PER_K[0], rel=0.01)
