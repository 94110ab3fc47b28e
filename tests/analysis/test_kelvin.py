import shutil

import numpy as np
import pytest
from astropy.io import fits

import ccbmgr
from ccbmgr.fits import reading
from tests.support import other_devices
from tests.support.known_scans import (
    COUNTS_PER_K,
    FEED,
    GIGAHERTZ,
    TSYS_K,
    blank,
    cal_path,
    nod,
    peak,
    sky_scan,
)
from tests.support.tools import observatory_file, run

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def figure(summary, name):
    return np.array([port[name] for port in summary["ports"]], dtype=float)


def notes_without_kelvin(path, **options):
    summary = ccbmgr.summarize(path, **options)
    assert np.isnan([figure(summary, "tsys_k"), figure(summary, "counts_per_k")]).all()
    return " ".join(summary["notes"])


SCANS = {
    "blank sky": {"source": blank},
    "a faint nod": {"source": nod(0.5, dwell_s=5)},
    "a bright nod": {"source": nod(25)},
    "a nod that is longer in one beam": {"source": nod(25), "seconds": 25},
    "a nod with slews": {"source": nod(25, slew_s=4)},
    "pointing": {"source": peak(35, at_s=15), "integ_period": 50, "seconds": 35},
    "two phases": {"source": nod(25), "active_switches": "A"},
    "only XL": {"source": nod(25), "both_on_integs": 0, "YR_on_integs": 0},
    "only YR": {"source": nod(25), "both_on_integs": 0, "XL_on_integs": 0},
    "a step in every row": {"cal_off_integs": 1, "XL_on_integs": 1, "YR_on_integs": 1},
}


@pytest.mark.parametrize("excess", [1, 1.8])
@pytest.mark.parametrize("name", SCANS)
def test_tsys_gain_and_noise_come_back(tmp_path, name, excess):
    summary = ccbmgr.summarize(str(sky_scan(tmp_path, drift=0.01, excess=excess, **SCANS[name])))
    assert figure(summary, "counts_per_k") == pytest.approx(COUNTS_PER_K, rel=0.01)
    assert figure(summary, "tsys_k") == pytest.approx(TSYS_K, rel=0.01)
    assert figure(summary, "noise_ratio") == pytest.approx(np.full(8, excess), rel=0.1)
    assert summary["notes"] == []


def daisy(seconds):
    return peak(35, at_s=1.5)(seconds % 3)


@pytest.mark.parametrize("integ_period", [20, 50])
def test_a_bright_source_that_is_always_on_the_move_is_not_noise(tmp_path, integ_period):
    summary = ccbmgr.summarize(sky_scan(tmp_path, source=daisy, integ_period=integ_period))
    assert figure(summary, "noise_ratio") == pytest.approx(np.ones(8), rel=0.1)
    assert "The noise of" not in " ".join(summary["notes"])


@pytest.mark.parametrize("integ_period", [200, 400])
def test_one_that_is_too_quick_for_the_integrations_gets_a_note(tmp_path, integ_period):
    summary = ccbmgr.summarize(sky_scan(tmp_path, source=daisy, integ_period=integ_period))
    assert "The noise of all ports includes" in " ".join(summary["notes"])


@pytest.mark.parametrize("closed", ["None", "A"])
def test_with_one_phase_a_port_is_calibrated_by_the_one_diode_that_it_sees(tmp_path, closed):
    summary = ccbmgr.summarize(
        sky_scan(tmp_path, 5, active_switches="None", closed_switches=closed)
    )
    assert figure(summary, "counts_per_k") == pytest.approx(COUNTS_PER_K, rel=0.01)
    assert figure(summary, "noise_ratio") == pytest.approx(np.ones(8), rel=0.1)
    assert summary["notes"] == []


def test_a_step_longer_than_what_is_read_at_once(tmp_path, monkeypatch):
    path = sky_scan(tmp_path, 4, cal_off_integs=400, XL_on_integs=400)
    monkeypatch.setattr(reading, "CHUNK_BYTES", 100 * fits.getval(path, "NAXIS1", "DATA"))
    assert figure(ccbmgr.summarize(path), "tsys_k") == pytest.approx(TSYS_K, rel=0.01)


def test_the_steps_are_printed_with_their_signs(tmp_path):
    xl = np.where(FEED == 2, 1, -1) * COUNTS_PER_K * other_devices.tcal_k(2, GIGAHERTZ)
    yr = np.where(FEED == 1, 1, -1) * COUNTS_PER_K * other_devices.tcal_k(1, GIGAHERTZ)
    for diodes, steps in ((("XL", "YR"), [xl, yr]), (("YR", "XL"), [yr, xl])):
        said = run("inspect", sky_scan(tmp_path / diodes[0], 5, diodes=diodes)).stdout
        printed = [line.split()[9:11] for line in said.splitlines() if " GHz " in line]
        assert np.array(printed, dtype=float) == pytest.approx(np.transpose(steps), abs=1)
        assert ("wrong sign on all ports" in said) == ("Tsys" not in said) == (diodes[0] == "YR")


def test_two_swapped_cables_lose_only_their_own_kelvin(tmp_path):
    def swap(batch):
        words = batch["words"].reshape(-1, 16, 4)
        batch["words"] = words[:, [*range(8), 12, 9, 10, 11, 8, 13, 14, 15]].reshape(-1, 64)
        return batch

    summary = ccbmgr.summarize(sky_scan(tmp_path, 5, spoil=swap))
    assert [port["port"] for port in summary["ports"] if not port["tsys_k"]] == [9, 13]
    assert "wrong sign on ports 9, 13" in summary["notes"][0]


@pytest.mark.parametrize("dead_s", [(15, 70), (15, 36), (0, 53)])
def test_a_port_that_saw_one_side_of_a_bright_nod_still_gets_its_tsys(tmp_path, dead_s):
    def kill_port_11(batch):
        first, end = (len(batch) * seconds // 70 for seconds in dead_s)
        batch["words"][first:end, 40:44] = 0
        return batch

    summary = ccbmgr.summarize(sky_scan(tmp_path, source=nod(25), spoil=kill_port_11))
    assert figure(summary, "tsys_k") == pytest.approx(TSYS_K, rel=0.01)
    assert figure(summary, "level_off_source") == pytest.approx(TSYS_K * COUNTS_PER_K, rel=0.01)


def test_a_source_is_not_borrowed_from_a_port_that_was_dead_in_those_rows(tmp_path):
    def kill_in_turn(batch):
        per_s = len(batch) // 70
        batch["words"][15 * per_s :, 40:44] = batch["words"][: 25 * per_s, 56:60] = 0
        return batch

    def source(seconds):
        return 25.0 * ((seconds > 20) & (seconds < 45)), 0 * seconds

    summary = ccbmgr.summarize(sky_scan(tmp_path, source=source, spoil=kill_in_turn))
    assert figure(summary, "tsys_k") == pytest.approx(TSYS_K, rel=0.01)


def test_wrong_time_stamps_do_not_hide_swapped_diodes(tmp_path):
    def step_the_clock(batch):
        batch["time_ns"][1:] += 1_000_000
        return batch

    path = sky_scan(tmp_path, 5, diodes=("YR", "XL"), spoil=step_the_clock)
    assert {"data.time", "data.swapped"} <= ccbmgr.read_scan(path).troubles.keys()
    assert "wrong sign on all ports" in notes_without_kelvin(path)


def test_one_dead_diode_is_named_and_the_other_serves(tmp_path):
    summary = ccbmgr.summarize(sky_scan(tmp_path, 5, diodes=("XL", "dead")))
    assert figure(summary, "tsys_k") == pytest.approx(TSYS_K, rel=0.01)
    assert summary["notes"][0] == "The YR diode makes no step on all ports."
    assert "in doubt because of no cal signal (data.no_cal on ports 9" in summary["notes"][-1]


@pytest.mark.parametrize(
    ("scan", "lacking"),
    [
        ({"XL_on_integs": 0, "YR_on_integs": 0}, "XL_on_integs or YR_on_integs, above 0"),
        ({"cal_off_integs": 0}, "a cal cycle with cal_off_integs"),
        ({"cal_off_integs": 1000}, "with XL or YR alone; all ports had none"),
        ({"diodes": ("dead", "dead too")}, "The XL diode makes no step"),
        ({"selftest": True}, "test pattern"),
    ],
)
def test_a_scan_without_steps_says_what_it_lacks(tmp_path, scan, lacking):
    assert lacking in notes_without_kelvin(sky_scan(tmp_path, 2, **scan))


def test_what_the_files_around_it_lack(tmp_path):
    path = sky_scan(tmp_path, 2)
    named = cal_path(path).rename(tmp_path / "cal.fits")
    assert "name it with --cal-file" in notes_without_kelvin(path)
    assert "Tsys/K" in run("inspect", path, "--cal-file", named).stdout
    assert "not a receiver's cal file" in run("inspect", path, "--cal-file", path).stderr

    cal_path(path).write_bytes(named.read_bytes()[:4000])
    assert f"ignored {cal_path(path)}: the file is truncated" in notes_without_kelvin(path)
    other_devices.receiver_cal()[::5].writeto(tmp_path / "stale.fits")
    assert "no Tcal for feed 2 L" in notes_without_kelvin(path, cal_path=tmp_path / "stale.fits")
    fits.setval(named, "RECEIVER", value="Rcvr40_52")
    assert "is for Rcvr40_52" in notes_without_kelvin(path, cal_path=named)
    shutil.rmtree(tmp_path / "TEST" / "IF")
    assert "need the feed and band of all ports" in notes_without_kelvin(path)


def test_the_cal_file_is_the_last_from_before_the_scan(tmp_path):
    folder = cal_path(path := sky_scan(tmp_path, 2)).parent
    for date in ("2005-10-01", "2026-06-01"):
        other_devices.receiver_cal(date, 2).writeto(
            folder / f"{date.replace('-', '_')}_00:00:00.fits"
        )
    other_devices.note_4_primary("Rcvr26_40").writeto(folder / path.name)  # one for each scan
    assert ccbmgr.summarize(path)["cal_file"] == str(cal_path(path))


def test_the_observatory_s_if_file_and_cal_file_give_each_diode_its_own_feed_s_tcal(tmp_path):
    path = sky_scan(tmp_path, 2, both_on_integs=0, YR_on_integs=0)
    files = [observatory_file(f"gbt-data/{name}.fits") for name in ("if-with-ccb-rows", "rcvr-cal")]
    summary = ccbmgr.summarize(path, *files)
    tcal_k = np.abs(figure(summary, "cal_xl_sig_ref")) / figure(summary, "counts_per_k")
    assert tcal_k == pytest.approx([11.52, 12.29, 13.85, 8.31] * 2, abs=0.005)


@pytest.mark.parametrize(
    "source", [blank, nod(25), nod(25, slew_s=4)], ids=["blank", "nod", "slew"]
)
@pytest.mark.parametrize("switches", ["Both", "None"])
def test_a_lone_step_is_right_or_is_doubted(tmp_path, source, switches):
    cycle = {"cal_off_integs": 3000, "XL_on_integs": 500, "both_on_integs": 0, "YR_on_integs": 400}
    timing = {"active_switches": switches, "integ_period": 10 if switches == "Both" else 40}
    summary = ccbmgr.summarize(sky_scan(tmp_path, 20, source=source, **cycle, **timing))
    wrong = ~(np.abs(figure(summary, "counts_per_k") / COUNTS_PER_K - 1) < 0.01)
    doubted = "changed during the few cal steps" in " ".join(summary["notes"])
    assert wrong.any() == doubted == (source is not blank)


def test_an_integrat_that_the_other_keywords_deny_is_noted(tmp_path):
    fits.setval(path := sky_scan(tmp_path, 2), "INTEGRAT", value=12500)
    (note,) = ccbmgr.summarize(path)["notes"]
    assert "INTEGRAT is 12500, but the figures use the 10000 samples" in note
