"""One scan against time."""

import numpy as np
import pytest
from astropy.io import fits

from ccbmgr.analysis.ccb_scan import open_scan
from ccbmgr.fits import reading
from ccbmgr.instrument.setup import Setup
from ccbmgr.plot.binning import BINS
from ccbmgr.plot.time_bins import TimeBins
from tests.support import other_devices
from tests.support.figures import legend_of, panel, plotted, shaded, words_of
from tests.support.known_scans import COUNTS_PER_K, cal_path, nod, peak, sky_scan
from tests.support.scans import make_batch, make_plan, write_scan
from tests.support.tools import run

ROW_S = 0.005
PORT_9, PORT_10 = slice(32, 36), slice(36, 40)  # their words


def binned(path):
    with open_scan(path) as scan:
        return TimeBins(scan)


def test_a_long_scan_keeps_a_spike_a_gap_and_an_overflow(tmp_path):
    samples = Setup().samples
    batch = make_batch(np.delete(np.arange(10 * BINS), 5003))
    batch["words"] = 2000 * samples + np.arange(len(batch))[:, None]  # so that no port is stuck
    batch["words"][1234, [32, 35]] += 500 * samples
    batch["words"][9999, 63] = 2**32 - 1
    bins = binned(write_scan(tmp_path, make_plan(10 * BINS), batch))
    cal_off = bins.clean[0]
    assert cal_off.mean.shape == (BINS, 8)
    assert np.argwhere(cal_off.high > 1e-6).tolist() == [[123, 0]]
    assert (cal_off.high[123, 0], cal_off.mean[123, 0]) == pytest.approx((500, 50))
    assert np.argwhere(bins.marks["overflow"]).tolist() == [[1000, 7]]
    assert bins.gaps() == [pytest.approx((25, 0.05))]


@pytest.mark.parametrize("rows", [1400, 14_000])
def test_exactly_the_bad_rows_are_shaded_and_they_do_not_set_the_scale(tmp_path, monkeypatch, rows):
    stretches = [(203, 407), (901, 1156)]

    def spoil(batch):
        batch["usable"][20::26] = False  # a diode settles
        for first, end in stretches:
            batch["words"][first:end, PORT_9] = 0
        batch["words"][600, PORT_10] = 2**32 - 1
        return batch

    monkeypatch.setattr(reading, "CHUNK_BYTES", 2**16)
    figure = plotted(monkeypatch, sky_scan(tmp_path, rows * ROW_S, spoil=spoil))
    spans = {port: shaded(panel(figure, f"Port {port}:"), "bad rows") for port in (9, 10, 11)}
    assert np.array(spans[9]) / ROW_S == pytest.approx(np.array(stretches))
    assert np.array(spans[10]) / ROW_S == pytest.approx(np.array([(600, 601)]))
    assert spans[11] == []
    assert panel(figure, "Port 9:").get_ylim()[0] > 5  # the dead rows are at 0, and the rest at 17


def test_a_port_with_no_clean_rows_is_still_drawn(tmp_path, monkeypatch):
    def spoil(batch):
        batch["words"][:, PORT_9] = 0
        batch["words"][:, PORT_10] = 2**32 - 1
        return batch

    figure = plotted(monkeypatch, sky_scan(tmp_path, 2, spoil=spoil))
    dead = panel(figure, "Port 9:")
    assert (set(dead.lines[0].get_ydata()), shaded(dead, "bad rows")) == ({0}, [(0, 2)])
    assert words_of(panel(figure, "Port 10:")).count("no good rows") == 1
    assert "Troubles: data." in words_of(figure)


def test_a_faint_source_fills_its_panel_and_the_cal_steps_are_stated(tmp_path, monkeypatch):
    figure = plotted(monkeypatch, sky_scan(tmp_path, 4, source=peak(0.5, 2)), "--kelvin")
    axes = panel(figure, "Port 9:")
    assert 0.5 < np.ptp(axes.get_ylim()) < 1.2
    xl_k, yr_k = (other_devices.tcal_k(feed, 38.25) for feed in (2, 1))
    steps = axes.get_title("right").replace("−", "-").replace(",", "").split()
    assert steps[1::2] == ["XL", "YR", "both"]
    assert list(map(float, steps[2::2])) == pytest.approx([-xl_k, yr_k, yr_k - xl_k], abs=0.1)
    assert "off the scale" in words_of(figure)
    faults = ["gap", "bad rows", "overflow", "slave not OK"]
    assert legend_of(figure) == ["cal off", "XL on", "YR on", "both on", *faults]


@pytest.mark.parametrize("wild_dmjd", [0.0, 61046.0, 1e300, np.nan])
@pytest.mark.parametrize("ours", [True, False])
def test_a_wild_last_time_does_not_stretch_the_axis(tmp_path, ours, wild_dmjd):
    path = write_scan(tmp_path, make_plan(100), make_batch([*range(40), *range(50, 100)]))
    with fits.open(path, "update") as hdus:
        hdus["DATA"].data["DMJD"][-1] = wild_dmjd
        if not ours:
            del hdus["DATA"].header["NMISSING"]
    bins = binned(path)
    assert (bins.length_s, bins.wrong_times) == (pytest.approx(0.5), 1)
    assert bins.gaps() == [pytest.approx((0.2, 0.05))]


def test_rows_after_a_step_of_the_clock_are_drawn_in_order(tmp_path, monkeypatch):
    def spoil(batch):
        batch["time_ns"][150:] += 3600 * 10**9
        return batch

    figure = plotted(monkeypatch, sky_scan(tmp_path, 1, spoil=spoil))
    assert (figure.axes[0].get_xlim(), shaded(figure.axes[0], "gap")) == ((0, 1), [])
    assert "drawn in file order: 50." in words_of(figure)


def test_plot_draws_in_kelvin_or_says_why_not(tmp_path, monkeypatch):
    path = sky_scan(tmp_path, 4, source=nod(5, dwell_s=1))
    in_counts, in_kelvin = plotted(monkeypatch, path), plotted(monkeypatch, path, "--kelvin")
    assert "SIG − REF, K" in words_of(in_kelvin)
    for figure, gains in ((in_counts, COUNTS_PER_K), (in_kelvin, np.ones(8))):
        swings = [np.ptp(panel(figure, f"Port {n}:").lines[0].get_ydata()) for n in range(9, 17)]
        assert swings / gains == pytest.approx([10] * 8, abs=0.4)
    cal_path(path).unlink()
    result = run("plot", path, "--kelvin", "-o", tmp_path / "look.png")
    assert (result.exit_code, "--cal-file" in result.stderr) == (1, True)


@pytest.mark.parametrize("options", [[], ["--noise"]])
def test_the_troubles_are_listed(tmp_path, monkeypatch, options):
    path = write_scan(tmp_path, make_plan(ports=[9, 10]))
    with fits.open(path, "update") as hdus:
        del hdus["DATA"].header["TROUB*"]
        hdus["DATA"].header.update(
            NTROUBLE=2, TROUB1="data.level 9-10 0.100 0.300", TROUB2="sensor.x all 0 0"
        )
    listed = "Troubles: data.level on ports 9, 10 from 0.1 to 0.3 s; sensor.x at 0 s"
    assert listed in words_of(plotted(monkeypatch, path, *options))
