"""`fit_nod`, `ccbmgr nod` and `plot --nod`. tests/bench/nods.py has the full campaign."""

import csv
import json
import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import ccbmgr
from ccbmgr.instrument.setup import Setup
from ccbmgr.sim import signal_model
from tests.bench import nods
from tests.support.figures import panel, plotted, words_of
from tests.support.known_scans import (
    COUNTS_PER_K,
    FEED,
    NOD_CAL,
    TSYS_K,
    cal_path,
    nod,
    real_nod,
    sky_scan,
)
from tests.support.scans import START_S, make_plan, simulated_backend, write_scan
from tests.support.sky import simulator_s_cal
from tests.support.tools import fitsverify, run

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SLOW_ROWS = {"integ_period": 50}  # 25 ms, which makes the files small
SKY = np.where(FEED == 1, 1, -1)
PORT_9 = np.arange(8) == 0


def nod_scan(folder, kelvin, seconds=70, number=1, name="3C48", **options):
    plan = {"number": number, "start_s": START_S + 100 * (number - 1), "source": name}
    options = SLOW_ROWS | {"source": real_nod(kelvin), "seed": number, "plan": plan} | options
    return sky_scan(folder, seconds, **options)


def assert_right(fit, kelvin, ports=slice(None)):
    assert (np.abs(fit.kelvin - kelvin)[ports] < 4 * fit.error_k[ports]).all(), fit.kelvin


def test_a_small_campaign_meets_the_targets():
    assert nods.run(nods.REPORTING_SEED, good=12, per_fault=3)


@pytest.mark.parametrize("kelvin", [0, 0.005, 3.7])
@pytest.mark.parametrize("switches", ["Both", "A"])
def test_the_source_is_positive_on_both_feeds_despite_a_slope(tmp_path, kelvin, switches):
    def slope(seconds):
        return np.outer(seconds, np.linspace(-1, 1, 8)) / 1000

    fit = ccbmgr.fit_nod(nod_scan(tmp_path, kelvin, offset_k=slope, active_switches=switches))
    assert_right(fit, kelvin)
    assert fit.error_k.max() < 0.002 + 0.001 * kelvin
    assert (fit.steady, fit.notes) == (True, [])
    assert fit.chi2.mean() == pytest.approx(1 if kelvin < 1 else 0, abs=0.25)
    assert fit.tsys_k == pytest.approx(TSYS_K, rel=0.01)
    assert [band.frequency_hz / 1e9 for band in fit.bands] == pytest.approx(
        [27.75, 31.25, 34.75, 38.25]
    )
    assert fit.bands[0].error_k < fit.error_k[[3, 7]].min()


@pytest.mark.parametrize(
    ("spoiler", "why"),
    [
        (lambda s: np.outer(0.03 * np.sin(s / 2), SKY), "the bins of all ports scatter"),
        (lambda s: np.outer(0.1 * (abs(s - 41) < 0.3), PORT_9), "the bins of port 9 scatter"),
        (lambda s: np.outer(1.2e-5 * (s - 40) ** 2, SKY), "the baseline of all ports bends"),
        (lambda s: np.outer(0.018 * (s > 25), PORT_9), "feeds' ports, on ports 9, 13"),
    ],
    ids=["cloud", "burst", "faint bend", "jump in a slew"],
)
def test_a_spoiled_nod_is_not_steady_and_says_why(tmp_path, spoiler, why):
    fit = ccbmgr.fit_nod(nod_scan(tmp_path, 0.005, offset_k=spoiler))
    assert fit.steady is False
    assert why in fit.notes[0]


@pytest.mark.parametrize(("waver", "steady"), [(0.008, True), (0.05, False)])
def test_a_bright_source_may_waver_by_one_percent(tmp_path, waver, steady):
    def windy(seconds):
        return [beam * (1 + waver * np.sin(seconds / 5)) for beam in real_nod(3.7)(seconds)]

    fit = ccbmgr.fit_nod(nod_scan(tmp_path, 0, source=windy))
    assert fit.steady is steady
    assert_right(fit, 3.7)


def test_the_timing_counts_from_the_scheduled_start_even_if_the_ccb_began_late(tmp_path):
    def late(batch):
        batch["time_ns"] += 6 * 10**9
        return batch

    path = nod_scan(tmp_path, 0, 64, source=lambda s: real_nod(1)(s + 6), spoil=late)
    fit = ccbmgr.fit_nod(path)
    assert (fit.steady, fit.seconds[0]) == (True, 6.25)
    assert_right(fit, 1)


@pytest.mark.parametrize("step_s", [10, -30, 3600])
def test_a_step_of_the_clock_does_not_move_the_times_on_source(tmp_path, step_s):
    def spoil(batch):
        batch["time_ns"][1000:] += step_s * 10**9
        return np.delete(batch, slice(1500, 1700))

    fit = ccbmgr.fit_nod(nod_scan(tmp_path, 3.7, spoil=spoil))
    assert (fit.steady, fit.kelvin) == (True, pytest.approx([3.7] * 8, rel=0.001))
    assert "wrong time stamps" in " ".join(fit.notes)
    assert ccbmgr.summarize(fit.path)["gaps"] == [{"first": 1500, "missing": 200}]


def test_another_timing(tmp_path):
    path = nod_scan(tmp_path, 0, 52, source=nod(0.5, slew_s=2))
    assert not ccbmgr.fit_nod(path).steady
    for timing in ("2:19-33, 1:2-16,1:36-50", [(1, 2, 16), (2, 19, 33), (1, 36, 50)]):
        fit = ccbmgr.fit_nod(path, timing=timing)
        assert (fit.steady, fit.notes) == (True, [])
        assert_right(fit, 0.5)
    notes = " ".join(ccbmgr.fit_nod(path, timing="2:2-16,1:19-33").notes)
    assert "source is negative" in notes
    assert "goes on well after the nod" in notes


@pytest.mark.parametrize(
    ("timing", "why"),
    [
        ("", "must give a feed, a start and an end"),
        ("1:10-20,2:30", "must give a feed, a start and an end"),
        ("1:10-20", "feeds 1 and 2"),
        ("1:10-20,2:30-50,3:60-70", "no other feed"),
        ("1:20-10,2:30-50", "before its end"),
        ("1:10-20,2:30-nan", "before its end"),
        ("1:10-31,2:30-50", "overlap"),
    ],
)
def test_a_wrong_timing_is_refused(timing, why):
    with pytest.raises(ccbmgr.CcbError, match=why):
        ccbmgr.fit_nod("unread.fits", timing=timing)
    result = run("nod", "unread.fits", "--timing", timing)
    assert (result.exit_code, why in result.stderr) == (2, True)


@pytest.mark.parametrize(("seconds", "feeds"), [(5, "1 or 2"), (31, "2")])
def test_a_scan_without_both_feeds_is_refused(tmp_path, seconds, feeds):
    with pytest.raises(ccbmgr.FileError, match=f"in feed {feeds}. .* from 0 to {seconds} s"):
        ccbmgr.fit_nod(nod_scan(tmp_path, 1, seconds))


def test_a_further_part_of_a_scan_needs_its_own_timing(tmp_path):
    path = nod_scan(tmp_path, 0, 58, source=lambda s: real_nod(1)(s + 12), plan={"part": 2})
    with pytest.raises(ccbmgr.FileError, match="began in mid-nod"):
        ccbmgr.fit_nod(path)
    assert_right(ccbmgr.fit_nod(path, timing="1:0-8,2:18-38,1:48-58"), 1)


def test_ports_that_die_are_fitted_from_their_clean_rows_or_left_out(tmp_path):
    def die(batch):
        batch["words"][25 * 40 :, 32:36] = batch["words"][45 * 40 :, 36:40] = 0
        return batch

    fit = ccbmgr.fit_nod(nod_scan(tmp_path, 0.01, spoil=die))
    assert np.isnan(fit.kelvin).tolist() == PORT_9.tolist()
    assert_right(fit, 0.01, ~PORT_9)
    assert fit.steady
    assert fit.error_k[1] > 2 * fit.error_k[5]
    assert fit.bands[-1].kelvin == pytest.approx(fit.kelvin[4])
    assert "leaves out port 9" in fit.notes[0]
    assert "no clean data on port 10" in fit.notes[1]


def dead_for_a_while(batch):
    batch["words"][2400:7000, 32:36] = 0
    return batch


@pytest.mark.parametrize(
    ("kelvin", "faults"), [(0.6, {}), (25, {"spoil": dead_for_a_while}), (2, {"hum": [(60, 1.5)]})]
)
def test_a_drifting_gain_with_another_fault(tmp_path, kelvin, faults):
    fit = ccbmgr.fit_nod(sky_scan(tmp_path, source=real_nod(kelvin), drift=0.01, **faults))
    assert fit.kelvin == pytest.approx([kelvin] * 8, rel=0.02)
    assert_right(fit, kelvin)


def test_the_simulator_s_nod_has_the_observatory_s_timing_and_slews(tmp_path):
    plan = make_plan(6000, setup=Setup(**NOD_CAL, **SLOW_ROWS))
    path = write_scan(tmp_path, plan, simulated_backend(plan).take(6000), standalone=True)
    cal_path(path).parent.mkdir()
    simulator_s_cal().writeto(cal_path(path))
    kelvin = signal_model.Scene().source_counts / signal_model.COUNTS_PER_K
    for timing in ("1:10-20,2:30-50,1:60-70", "1:80-90,2:100-120,1:130-140"):
        fit = ccbmgr.fit_nod(path, timing=timing)
        assert fit.steady
        assert fit.kelvin == pytest.approx([kelvin] * 8, rel=0.01)
    port_9 = np.interp([2, 15, 22, 25, 40], fit.seconds, fit.bins_k[:, 0])
    assert (port_9 - port_9[0]) / kelvin == pytest.approx([0, 1, 0.4, 0, -1], abs=0.06)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nods")
    nod_scan(folder, 0.008, name="=1+1,x")
    nod_scan(folder, 0, number=2, offset_k=lambda s: np.outer(0.05 * np.sin(s), SKY))
    nod_scan(folder, 1, 15, number=3)
    return folder / "TEST"


def scan_of(project, number):
    return sorted(project.glob("CCB26_40/*"))[number - 1]


def test_a_project_gets_a_line_for_each_scan(project):
    result = run("nod", project)
    assert result.exit_code == 0, result.output
    heading, faint, cloudy, short = (line.split() for line in result.stdout.splitlines()[1:5])
    assert heading[2:10:2] == ["27.75", "31.25", "34.75", "38.25"]
    assert list(map(float, faint[2:14:3])) == pytest.approx([8] * 4, abs=1.5)
    assert list(map(float, faint[14:18])) == pytest.approx([45, 53.5, 60, 72.5], abs=0.6)
    assert faint[18:] == ["yes"]
    assert (cloudy[-1], short[-2:]) == ("NO", ["not", "fitted"])
    assert "feed 1 at 10-20 s, feed 2 at 30-50 s, feed 1 at 60-70 s" in result.stdout
    assert "Scan 2: It is not steady" in result.stdout
    assert "with the source in feed 2" in result.stderr


def test_each_tsys_stays_in_its_place_when_a_band_is_dead(tmp_path):
    def spoil(batch):
        batch["words"][:, 44:48] = batch["words"][:, 60:64] = 0
        return batch

    paths = nod_scan(tmp_path, 0.01), nod_scan(tmp_path, 0.01, number=2, spoil=spoil)
    dead, *tsys_k = run("nod", *paths).stdout.splitlines()[3].split()[-5:-1]
    assert (dead, list(map(float, tsys_k))) == ("-", pytest.approx([53.5, 60, 72.5], abs=0.6))


def test_a_ccb_scan_in_a_folder_is_fitted_whatever_its_device_is_called(tmp_path):
    path = nod_scan(tmp_path, 0.01)
    fits.setval(path, "BACKEND", value="Spare")
    with fits.open(tmp_path / "TEST" / "IF" / path.name, "update") as hdus:
        hdus["IF"].data["BACKEND"][:] = "Spare"
    assert [each["steady"] for each in json.loads(run("nod", tmp_path, "--json").stdout)] == [True]


def test_what_was_named_but_cannot_be_fitted_is_an_error(project, tmp_path):
    (tmp_path / "broken.fits").write_text("no")
    for path, why in (
        (scan_of(project, 3), "in feed 2"),
        (project / "ScanLog.fits", "not a CCB file"),
        (tmp_path, "broken.fits"),
    ):
        result = run("nod", scan_of(project, 1), path)
        assert (result.exit_code, result.stderr.count(why)) == (1, 1), result.stderr
        assert "yes" in result.stdout
    assert "no CCB scan could be fitted" in run("nod", project / "IF").stderr


def test_json_agrees_with_python(project):
    faint, cloudy, short = json.loads(run("nod", project, "--json").stdout)
    fit = ccbmgr.fit_nod(scan_of(project, 1))
    assert [port["kelvin"] for port in faint["ports"]] == fit.kelvin.tolist()
    assert (faint["steady"], cloudy["steady"], short["number"]) == (True, False, 3)
    assert faint["timing"] == "1:10-20,2:30-50,1:60-70"
    assert "feed 2" in short["error"]


@pytest.mark.parametrize("name", ["nods.fits", "nods.csv"])
def test_the_table_has_a_row_for_each_band_and_records_the_choices(project, tmp_path, name):
    output, first = tmp_path / name, scan_of(project, 1)
    options = ["--ignore", "data.level", "--cal-a", "XL", "--gain-from", first, "-o", output]
    assert run("nod", project, *options).exit_code == 0
    table = Table.read(output)
    assert table["SCAN"].tolist() == [1] * 4 + [2] * 4
    assert table["STEADY"].tolist() == [True] * 4 + [False] * 4
    assert table["KELVIN"][:4].tolist() == pytest.approx([0.008] * 4, abs=0.0015)
    assert [table[c][0] for c in ("IGNORE", "CAL_A", "GAIN_FROM")] == [
        "data.level",
        "XL",
        str(first),
    ]
    if name == "nods.fits":
        fitsverify(output)
        assert (table["SOURCE"][0], table["KELVIN"].unit) == ("=1+1,x", "K")
        assert run("verify", output).exit_code == 0
    else:
        lines = output.read_text().splitlines()
        assert {line.count(",") for line in lines} == {len(table.columns) - 1}
        assert next(csv.DictReader(lines))["SOURCE"] == "'=1+1;x"
    assert "already exists" in run("nod", first, "-o", output).stderr
    assert run("nod", first, "-o", output, "--overwrite").exit_code == 0


def test_the_table_never_replaces_a_scan(project, tmp_path):
    first = scan_of(project, 1)
    copy = shutil.copy(first, tmp_path / "scan.fits")
    assert "telescope's own files" in run("nod", first, "-o", copy, "--overwrite").stderr
    assert copy.read_bytes() == first.read_bytes()


def test_the_overrides_rescue_a_nod(tmp_path, monkeypatch):
    good = nod_scan(tmp_path, 0)
    no_cycle = nod_scan(tmp_path, 1, number=2, XL_on_integs=0, both_on_integs=0, YR_on_integs=0)
    swapped = nod_scan(tmp_path, 1, number=3, diodes=("YR", "XL"))
    for path, name, value in ((no_cycle, "gain_from", good), (swapped, "cal_a", "YR")):
        with pytest.raises(ccbmgr.FileError, match="cannot be calibrated"):
            ccbmgr.fit_nod(path)
        assert_right(ccbmgr.fit_nod(path, **{name: value}), 1)
        option = ["--" + name.replace("_", "-"), value]
        assert ", steady" in words_of(plotted(monkeypatch, path, "--nod", *option))
        assert ", K" in words_of(plotted(monkeypatch, path, "--kelvin", *option))


def test_a_trouble_that_is_ignored_masks_nothing(tmp_path):
    def weak_port(batch):
        batch["words"][:, 32:36] //= 4
        return batch

    path = nod_scan(tmp_path, 1, spoil=weak_port)
    assert np.isnan(ccbmgr.fit_nod(path).kelvin[0])
    assert_right(ccbmgr.fit_nod(path, ignore=["data.level"]), 1)


def test_plot_draws_the_bins_and_the_fit(project, monkeypatch):
    on_source, slewing, fit = panel(
        plotted(monkeypatch, scan_of(project, 1), "--nod"), "Port 13"
    ).lines
    assert (len(on_source.get_xdata()), len(slewing.get_xdata())) == (80, 60)
    assert np.interp([15, 40, 65], *fit.get_data()) == pytest.approx([-8, 8, -8], abs=2)
    assert "NOT STEADY" in words_of(plotted(monkeypatch, scan_of(project, 2), "--nod"))


def test_plot_average_lets_a_faint_source_be_seen(project, monkeypatch):
    figure = plotted(monkeypatch, scan_of(project, 1), "--average", 10)
    axes = panel(figure, "Port 12")
    seconds, counts = axes.lines[0].get_data()
    assert seconds == pytest.approx(np.arange(5, 70, 10))
    swing = 2 * 0.008 * COUNTS_PER_K[3]
    assert counts[1] - counts[3] == pytest.approx(swing, rel=0.2)
    assert np.ptp(axes.get_ylim()) < 2 * swing
    assert "mean of the rows in 10 s" in words_of(figure)


@pytest.mark.parametrize(
    "options",
    [["--nod", "--noise"], ["--nod", "--average=1"], ["--average=0"], ["--timing=1:0-5,2:5-9"]],
)
def test_plot_options_that_make_no_sense_are_refused(project, options):
    assert run("plot", scan_of(project, 1), *options).exit_code == 2
    assert run("plot", project, "--nod").exit_code == 2
