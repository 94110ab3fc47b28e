import shutil

import numpy as np
import pytest
from astropy.io import fits

import ccbmgr
from tests.support import other_devices
from tests.support.known_scans import (
    COUNTS_PER_K,
    FEED,
    GIGAHERTZ,
    OFFSET,
    TSYS_K,
    cal_path,
    nod,
    sky_scan,
)
from tests.support.tools import observatory_file, run

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("switches", ["Both", "A"])
def test_kelvin_is_sig_minus_ref_with_a_row_for_each_row_of_the_file(tmp_path, switches):
    def lose_rows(batch):
        return np.delete(batch, range(100, 130))

    source = nod(5, dwell_s=1)
    timing = {"active_switches": switches, "integ_period": 10 if switches == "Both" else 20}
    path = sky_scan(tmp_path, 4, source=source, spoil=lose_rows, **timing)
    scan, numbers = ccbmgr.calibrate(str(path)), np.delete(np.arange(800), range(100, 130))

    assert scan.seconds == pytest.approx(numbers * 0.005, abs=1e-6)
    since_start = scan.times - np.datetime64("2026-01-05T03:00:00")
    assert since_start / np.timedelta64(1, "s") == pytest.approx(numbers * 0.005, abs=1.1e-6)
    assert np.array_equal(scan.kelvin.mask, np.tile(numbers % 26 >= 20, (8, 1)).T)
    assert np.isnan(scan.kelvin.data[scan.kelvin.mask]).all()
    feed_1, feed_2 = source(numbers * 0.005)
    truth = np.outer(feed_1 - feed_2, np.where(FEED == 1, 1, -1)) + OFFSET / COUNTS_PER_K
    assert np.abs(scan.kelvin - truth).max() < 0.25  # the noise is 0.04 K at most

    assert (scan.ports.tolist(), scan.feeds.tolist()) == (list(range(9, 17)), FEED.tolist())
    assert "".join(scan.polarizations) == "RRRRLLLL"
    assert scan.frequency_hz == pytest.approx(GIGAHERTZ * 1e9)
    assert scan.tsys_k == pytest.approx(TSYS_K, rel=0.01)
    assert scan.counts_per_k == pytest.approx(COUNTS_PER_K, rel=0.01)
    assert (scan.cal_file, scan.notes) == (cal_path(path), [])


@pytest.mark.parametrize(
    ("cycles", "setup", "lowest"),
    [(70, {}, 0.8), (20, {"both_on_integs": 0, "YR_on_integs": 0}, 0.8), (2, {}, 0.25)],
    ids=["two diodes", "one diode", "too few steps to measure their scatter"],
)
def test_the_gain_s_stated_error_matches_its_real_error(tmp_path, cycles, setup, lowest):
    errors_in_sigmas = []
    for seed in range(8):
        path = sky_scan(tmp_path / str(seed), 0.13 * cycles + 0.05, seed=seed, **setup)
        scan = ccbmgr.calibrate(path)
        errors_in_sigmas += list((scan.counts_per_k - COUNTS_PER_K) / scan.counts_per_k_error)
    assert lowest < np.sqrt(np.mean(np.square(errors_in_sigmas))) < 1.3


def test_a_port_that_cannot_be_calibrated_is_masked_and_the_others_are_kept(tmp_path):
    path = sky_scan(tmp_path, 2)
    with fits.open(next(tmp_path.glob("TEST/IF/*")), "update") as hdus:
        hdus["IF"].data["PORT"][2] = 1
    scan = ccbmgr.calibrate(path)
    assert scan.ports[scan.kelvin.mask.all(axis=0)].tolist() == [11]
    assert scan.ports[np.isnan(scan.tsys_k)].tolist() == [11]
    assert (scan.feeds[2], scan.polarizations[2]) == (0, "U")
    assert "need the feed and band of port 11" in scan.notes[0]


@pytest.mark.parametrize(
    ("setup", "removed", "lacking"),
    [
        ({}, "Rcvr26_40", "needs the cal file of Rcvr26_40"),
        ({}, "IF", "No IF file was found"),
        ({"XL_on_integs": 0, "YR_on_integs": 0}, None, "XL_on_integs or YR_on_integs"),
        ({"active_switches": "None"}, None, "one phase and no SIG − REF"),
        ({"diodes": ("YR", "XL")}, None, "wrong sign on all ports"),
        ({"selftest": True}, None, "test pattern"),
    ],
)
def test_the_error_says_what_is_lacking(tmp_path, setup, removed, lacking):
    path = sky_scan(tmp_path, 1, **setup)
    if removed:
        shutil.rmtree(tmp_path / "TEST" / removed)
    with pytest.raises(ccbmgr.FileError, match=f"it cannot be calibrated.*{lacking}"):
        ccbmgr.calibrate(path)


def test_a_file_with_no_rows(tmp_path):
    with fits.open(sky_scan(tmp_path, 1)) as hdus:
        hdus["DATA"].data = hdus["DATA"].data[:0]
        hdus.writeto(tmp_path / "empty.fits")
    assert ccbmgr.read_scan(tmp_path / "empty.fits").sig_ref.shape == (0, 8)
    with pytest.raises(ccbmgr.FileError, match="It has no rows"):
        ccbmgr.calibrate(tmp_path / "empty.fits")


def test_each_diode_s_table_is_chosen_by_its_own_feed_s_receptor_and_is_named(tmp_path):
    path, hdus = sky_scan(tmp_path, 2), other_devices.receiver_cal()
    band = np.array([32, 36.5])
    hdus.append(other_devices.cal_table(2, "L", "2004-09-01", band, [6, 6]))
    hdus[-1].header["RECEPTOR"] = "L2C"
    hdus.writeto(cal_path(path), overwrite=True)

    scan = ccbmgr.calibrate(path)
    xl_tcal_k = np.where(GIGAHERTZ == 34.75, 6, other_devices.tcal_k(2, GIGAHERTZ))
    assert [xl.tcal_k for xl, _ in scan.tcals] == pytest.approx(xl_tcal_k)
    assert (
        "Tables used from the cal file:\n"
        "  XL diode: HDU 3 (L2, 2010-12-01), for ports 9, 11, 12, 13, 15, 16\n"
        "  XL diode: HDU 6 (L2C, 2004-09-01), for ports 10, 14\n"
        "  YR diode: HDU 2 (R1, 2010-12-01), for all ports\n"
    ) in run("inspect", path).stdout


def test_the_tables_used_from_the_observatory_s_files(tmp_path):
    files = [observatory_file(f"gbt-data/{name}.fits") for name in ("if-with-ccb-rows", "rcvr-cal")]
    scan = ccbmgr.calibrate(sky_scan(tmp_path, 1), *files)
    used = {tuple(tcal.table for tcal in tcals) for tcals in scan.tcals}
    assert used == {("HDU 6 (L2, 2010-12-01)", "HDU 5 (R1, 2010-12-01)")}
