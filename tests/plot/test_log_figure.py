"""Monitor logs."""

import itertools

import numpy as np
import pytest
from astropy.io import fits

from ccbmgr.archive.log_file import MonitorLog
from ccbmgr.archive.open_files import OpenFiles
from ccbmgr.plot import log_panels
from tests.support import other_devices
from tests.support.figures import panel, plotted, words_of
from tests.support.scans import START_S
from tests.support.tools import run


def their_log(path, dmjd, sampler="power", **columns):
    keywords = {"DATE-OBS": "2026-01-05T03:00:00", "DEVICE": "Rcvr", "SAMPLER": sampler}
    table = other_devices.table(sampler, {"DMJD": ("1D", dmjd), **columns})
    fits.HDUList([other_devices.note_4_primary("sampler2log", **keywords), table]).writeto(path)
    return path


def test_a_log_or_a_folder_of_logs_is_drawn_against_time(tmp_path, monkeypatch):
    log = MonitorLog(tmp_path, "CCB26_40", {"temp": "degC"}, OpenFiles(tmp_path / "open"))
    for second in range(6):  # a new point begins a new file
        readings = {"temp": 30 + second} | ({"fan": 1} if second > 3 else {})
        log.write((START_S + second) * 10**9, readings, simulated=True)
    log.close()
    first, _ = sorted(tmp_path.glob("*/*.fits"))
    assert panel(plotted(monkeypatch, first), "TEMP, Celsius").lines[0].get_ydata().tolist() == [
        *range(30, 34)
    ]
    figure = plotted(monkeypatch, first.parent)
    times, values = panel(figure, "FAN").lines[0].get_data()
    seconds = (times - np.datetime64("2026-01-05T03:00:00")) / np.timedelta64(1, "s")
    assert (seconds, values.tolist()) == (pytest.approx([4, 5], abs=0.01), [1, 1])
    assert "03:00:00 to 2026-01-05T03:00:05 UTC, 6 samples, SIMULATED" in words_of(figure)
    assert run("plot", first, "-o", tmp_path / "log.pdf").exit_code == 0
    assert (tmp_path / "log.pdf").read_bytes().startswith(b"%PDF")


def test_a_spike_survives_and_what_is_left_out_is_said(tmp_path, monkeypatch):
    dmjd = np.append(61045.125 + np.arange(9000) / 86400, [0, np.nan, 99999])
    volts = np.full(len(dmjd), 5.0)
    volts[[100, 200, 300]] = 9, np.inf, np.nan
    columns = dict.fromkeys(("VOLTS", "AMPS"), ("1E", volts))
    columns |= {"STATE": ("4A", ["on"] * len(dmjd)), "PAIR": ("2E", np.ones((len(dmjd), 2)))}
    monkeypatch.setattr(log_panels, "MAX_PANELS", 1)
    figure = plotted(monkeypatch, their_log(tmp_path / "log.fits", dmjd, **columns))
    (axes,) = figure.axes
    assert max(segment[:, 1].max() for segment in axes.collections[0].get_segments()) == 9
    assert np.ptp(axes.get_xlim()) * 86400 == pytest.approx(9000, rel=0.05)
    for note in ("no time: 3.", "not single numbers: PAIR, STATE.", "first 1 of 2 points"):
        assert note in words_of(figure)


def test_logs_that_cannot_be_drawn_say_why(tmp_path):
    power = their_log(tmp_path / "a.fits", [61045.125], VOLTS=("1E", [5]))
    padding = their_log(tmp_path / "b.fits", [0], "cryo", KELVIN=("1E", [0]))
    for arguments, why in (
        ([padding], "it has no readings to draw"),
        ([power, "--noise"], "it is a monitor log"),
        ([tmp_path], "the logs of Rcvr power and Rcvr cryo"),
    ):
        result = run("plot", *arguments, "-o", tmp_path / "look.png")
        assert (result.exit_code, why in result.stderr) == (1, True), result.stderr


def drawn_readings(figure):
    return [axes.lines[0].get_ydata().tolist() for axes in figure.axes]


@pytest.mark.parametrize("boot_s", [5, 946_684_800, START_S + 10**8], ids=["1970", "2000", "ahead"])
def test_setting_the_clock_begins_a_new_log_and_every_reading_is_drawn(
    tmp_path, monkeypatch, boot_s
):
    log = MonitorLog(tmp_path, "CCB26_40", {}, OpenFiles(tmp_path / "open"))
    for reading, second in enumerate([boot_s, boot_s + 1, START_S, START_S + 1, START_S + 600]):
        log.write(second * 10**9, {"temp": reading}, simulated=True)
    log.close()
    logs = list(tmp_path.glob("*/*.fits"))
    assert sorted(len(fits.getdata(path)) for path in logs) == [2, 3]
    figure = plotted(monkeypatch, logs[0].parent)
    assert sorted(drawn_readings(figure)) == [[0, 1], [2, 3, 4]]
    spans_s = sorted(np.ptp(axes.get_xlim()) * 86400 for axes in figure.axes)
    assert spans_s == pytest.approx([1, 600], rel=0.05)


def test_a_log_in_which_the_clock_was_set_is_drawn_whole(tmp_path, monkeypatch):
    dmjd = np.array([61045.125, 61045.126, 61075, 63000, 63000.001])
    figure = plotted(monkeypatch, their_log(tmp_path / "log.fits", dmjd, VOLTS=("1E", range(5))))
    assert drawn_readings(figure) == [[0.5, 2], [3, 4]]  # the first two share a bin
    assert "leap by over a year" in words_of(figure)


def test_a_night_s_times_do_not_run_together_under_narrow_panels(tmp_path, monkeypatch):
    dmjd = 61045.125 + np.linspace(0, 10.5 / 24, 5)
    columns = {f"V{number}": ("1E", [5] * 5) for number in range(17)}
    figure = plotted(monkeypatch, their_log(tmp_path / "log.fits", dmjd, **columns))
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in panel(figure, "V16").get_xticklabels()]
    assert min(right.x0 - left.x1 for left, right in itertools.pairwise(boxes)) > 5
