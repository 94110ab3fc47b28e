"""Faults planted in known rows: `clean` finds those rows, and the figures leave them out."""

import pickle

import numpy as np
import pytest
from astropy.io import fits

import ccbmgr
from ccbmgr.analysis import scan_rows
from ccbmgr.fits import reading
from ccbmgr.instrument.setup import Setup
from ccbmgr.sim import signal_model
from tests.support.figures import plotted, words_of
from tests.support.known_scans import COUNTS_PER_K, NOD_CAL, OFFSET, TSYS_K, nod, sky_scan
from tests.support.scans import make_plan, simulated_backend, write_scan
from tests.support.sky import simulator_s_cal
from tests.support.tools import run

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ROWS, SAMPLES = 2000, 10_000


def plant(batch, fault, port, rows):
    words = batch["words"][rows, 4 * port - 4 : 4 * port]
    match fault:
        case "dead":
            words[:] = 0
        case "unplugged":
            words[:] = np.random.default_rng(0).normal(8206 * SAMPLES, 300, words.shape)
        case "inverted":
            words[:] = 16383 * SAMPLES - words
        case "stuck":
            words[:] = words[0]
        case "one phase stuck":
            words[:, 1] = words[0, 1]
        case "overflow":
            words[:, 2] = 2**32 - 1


def assert_masks(scan, planted):
    """`planted` has pairs of a port and a slice of rows. Each edge may be one row out."""
    must, may = np.zeros((2, *scan.clean.shape), bool)
    for port, rows in planted:
        must[rows.start + 1 : rows.stop - 1, port - 9] = True
        may[max(0, rows.start - 1) : rows.stop + 1, port - 9] = True
    assert np.argwhere(must & scan.clean).tolist() == []
    assert np.argwhere(~may & scan.good & ~scan.clean).tolist() == []


FAULTS = ["dead", "unplugged", "inverted", "stuck", "one phase stuck", "overflow"]
PLANTED = {
    **{f"{f}, twice": [(f, 10, slice(307, 607)), (f, 10, slice(1411, 1500))] for f in FAULTS},
    "at both ends": [("stuck", 9, slice(0, 300)), ("dead", 16, slice(1700, ROWS))],
    "two ports in turn": [("dead", 9, slice(100, 200)), ("dead", 13, slice(1500, 1800))],
    "overlapping": [("stuck", 11, slice(500, 1200)), ("inverted", 14, slice(900, 1600))],
    "one after the other": [("dead", 12, slice(500, 800)), ("stuck", 12, slice(800, 1100))],
}


@pytest.mark.parametrize("name", PLANTED)
def test_clean_finds_the_planted_rows_and_the_figures_leave_them_out(tmp_path, monkeypatch, name):
    def spoil(batch):
        for fault in PLANTED[name]:
            plant(batch, *fault)
        return batch

    path = sky_scan(tmp_path, 10, source=nod(3, dwell_s=2), drift=0.005, spoil=spoil)
    monkeypatch.setattr(reading, "CHUNK_BYTES", 100_000)
    scan, calibrated = ccbmgr.read_scan(path), ccbmgr.calibrate(path)
    assert_masks(scan, [(port, rows) for _, port, rows in PLANTED[name]])
    assert np.array_equal(calibrated.kelvin.mask, ~scan.clean | (scan.cal_a | scan.cal_b)[:, None])
    assert calibrated.tsys_k == pytest.approx(TSYS_K, rel=0.02)
    assert calibrated.counts_per_k == pytest.approx(COUNTS_PER_K, rel=0.02)
    assert calibrated.left_out == pytest.approx(1 - scan.clean.mean(axis=0))


@pytest.mark.parametrize("fault", ["dead", "unplugged", "inverted", "stuck", "saturated"])
def test_the_same_holds_for_the_simulator_s_faults(tmp_path, fault):
    plan, faults = make_plan(ROWS, setup=Setup(**NOD_CAL)), {}
    backend = simulated_backend(plan, faults)
    before = backend.take(611)
    faults[fault] = [11]
    during = backend.take(700)
    faults.clear()
    batch = np.concatenate([before, during, backend.take(ROWS - 1311)])
    path = write_scan(tmp_path, plan, batch, standalone=True)
    simulator_s_cal().writeto(tmp_path / "cal.fits")

    assert_masks(ccbmgr.read_scan(path), [(11, slice(611, 1311))])
    true_tsys_k = signal_model.SKY_COUNTS / signal_model.COUNTS_PER_K
    tsys_k = ccbmgr.calibrate(path, cal_path=tmp_path / "cal.fits").tsys_k
    assert tsys_k == pytest.approx(np.full(8, true_tsys_k), rel=0.02)


def test_inspect_and_the_noise_figures_say_what_they_left_out(tmp_path):
    def spoil(batch):
        plant(batch, "dead", 9, slice(500, 1500))
        plant(batch, "dead", 12, slice(0, ROWS))
        plant(batch, "overflow", 16, slice(7, 8))
        return batch

    path = sky_scan(tmp_path, 10, spoil=spoil)
    shares = [0.5, 0, 0, 1, 0, 0, 0, 0.0005]
    ports = ccbmgr.summarize(path)["ports"]
    assert [port["left_out"] for port in ports] == shares
    assert (ports[0]["noise_ratio"], ports[3]["level"]) == (pytest.approx(1, rel=0.1), None)
    said = run("inspect", path).stdout
    assert "were left out: 50% on port 9; 100% on port 12; <0.1% on port 16." in said
    assert "Tsys/K  Left out" in said

    noise = ccbmgr.measure_noise(path)
    assert [port.not_clean for port in noise] == shares
    assert noise[0].density.mean() == pytest.approx(noise[0].radiometer_density, rel=0.2)
    assert len(noise[3].density) == 0


@pytest.mark.parametrize(
    ("card", "masked"),
    [
        ("ygor.unconfirmed all 0.500 0.750", range(100, 150)),
        ("scan.gaps all 0.500 0.750", []),
        ("scan.number all 0.000 1.000", []),
        ("ygor.late all 0.000 0.500", []),
    ],
)
def test_a_trouble_of_the_whole_scan_masks_its_span_or_nothing(tmp_path, card, masked):
    with fits.open(path := sky_scan(tmp_path, 1), "update") as hdus:
        hdus["DATA"].header.update(NTROUBLE=1, TROUB1=card)
    scan = ccbmgr.read_scan(path)
    assert scan.good.all()
    assert_masks(scan, [(port, slice(masked[0], masked[-1] + 1)) for port in scan.ports if masked])


def test_counts_and_sig_ref_are_signed_floats_masked_by_clean(tmp_path):
    def spoil(batch):
        plant(batch, "dead", 13, slice(50, 100))
        return batch

    scan = ccbmgr.read_scan(sky_scan(tmp_path, 1, spoil=spoil))
    assert (scan.good.all(), scan.data.mask.any(), scan.data.dtype) == (True, False, np.uint32)
    assert np.array_equal(scan.sig_ref.mask, ~scan.clean)
    assert np.array_equal(scan.counts.mask, np.stack([~scan.clean] * 4, axis=1))
    off = ~scan.cal_a & ~scan.cal_b
    assert scan.sig_ref[off].mean(axis=0).tolist() == pytest.approx(OFFSET, abs=0.5)
    levels = scan.counts[off].mean(axis=(0, 1)).tolist()
    assert levels == pytest.approx(COUNTS_PER_K * TSYS_K, rel=0.001)


def test_one_phase_has_counts_but_no_sig_ref(tmp_path):
    scan = ccbmgr.read_scan(sky_scan(tmp_path, 1, active_switches="None"))
    assert (scan.counts.mask.any(), scan.sig_ref.mask.all()) == (False, True)


def test_clean_is_worked_out_only_when_used_and_needs_the_file_no_more(tmp_path, monkeypatch):
    def spoil(batch):
        plant(batch, "stuck", 9, slice(50, 150))
        return batch

    path = sky_scan(tmp_path, 1, spoil=spoil)
    with monkeypatch.context() as patch:
        patch.delattr(scan_rows, "CleanRows")
        scan = ccbmgr.read_scan(path)
    path.unlink()
    assert_masks(pickle.loads(pickle.dumps(scan)), [(9, slice(50, 150))])


def test_a_diode_that_dies_costs_no_rows_and_does_not_bias_the_gain(tmp_path):
    def spoil(batch):
        dark = np.flatnonzero(batch["cal_b"] & (batch["number"] >= 800))
        batch["words"][dark] = batch["words"][dark - np.where(batch["cal_a"][dark], 2, 6)] + 999
        return batch

    path = sky_scan(tmp_path, 10, spoil=spoil)
    scan, summary = ccbmgr.calibrate(path), ccbmgr.summarize(path)
    assert list(scan.troubles) == ["data.no_cal"]
    assert scan.left_out == pytest.approx(np.zeros(8))
    assert [port["left_out"] for port in summary["ports"]] == list(scan.left_out)
    assert scan.counts_per_k == pytest.approx(COUNTS_PER_K, rel=0.01)


def test_a_damaged_start_time_is_named_when_it_is_first_needed(tmp_path):
    fits.setval(path := sky_scan(tmp_path, 1), "UTDSTART", value="soon", extname="DATA")
    scan = ccbmgr.read_scan(path)
    with pytest.raises(ccbmgr.FileError, match="UTDSTART or UTCSTART is not a number"):
        _ = scan.seconds


@pytest.mark.parametrize(("layout", "slave"), [("spec", 4), ("archive", 200)])
def test_an_impossible_slave_is_named_and_the_raw_data_can_still_be_read(tmp_path, layout, slave):
    path = write_scan(tmp_path, layout=layout, standalone=True)
    with fits.open(path, mode="update") as hdus:
        hdus["PORT"].data["SLAVE"][1] = slave
    cause = f"puts port 10 on SLAVE {slave}, but a CCB has only slaves 0 to 3"

    scan = ccbmgr.read_scan(path)
    assert scan.data.shape == (100, 4, 8)
    for name in ("good", "clean", "sig_ref"):
        with pytest.raises(ccbmgr.FileError, match=cause):
            getattr(scan, name)
    for command in (
        ["inspect"],
        ["plot", "-o", tmp_path / "a.png"],
        ["export", "-o", tmp_path / "a.csv"],
    ):
        result = run(*command, path)
        assert (result.exit_code, cause in result.stderr) == (1, True)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [("PORT", "PORT", 99), ("PORT", "PORT", 10), ("CCBSTATE", "PHIA", 1)],
)
def test_figures_from_a_damaged_table_come_with_a_warning(
    tmp_path, monkeypatch, table, column, value
):
    path = sky_scan(tmp_path, 1)
    assert ccbmgr.calibrate(path).notes == []
    with fits.open(path, mode="update") as hdus:
        hdus[table].data[column][0] = value
    warning = ccbmgr.calibrate(path).notes[-1]
    assert warning.startswith(f"The {table} table")
    assert warning in run("inspect", path).stdout
    assert warning in words_of(plotted(monkeypatch, path))
