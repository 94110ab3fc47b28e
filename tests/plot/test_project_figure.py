"""Tsys and gain through a project."""

import gzip
from pathlib import Path

import numpy as np
import pytest

from ccbmgr.instrument.setup import Setup
from ccbmgr.plot import project_panels
from tests.support.figures import legend_of, plotted, words_of
from tests.support.known_scans import COUNTS_PER_K, NOD_CAL, TSYS_K, cal_path, sky_scan
from tests.support.scans import START_S, make_plan, write_scan
from tests.support.tools import run


@pytest.fixture
def project(tmp_path):
    """Three scans. The gain is 10% higher in the second, and port 9 dies during the third."""
    batches = []
    first = sky_scan(tmp_path, 2, spoil=lambda batch: batches.append(batch.copy()) or batch)
    for number, gain in ((8, 1.1), (9, 1.0)):
        batch, later_s = batches[0].copy(), 600 * (number - 7)
        batch["time_ns"] += later_s * 10**9
        batch["words"] = batch["words"] * gain
        if number == 9:
            batch["words"][200:, 32:36] = 0
        plan = make_plan(400, setup=Setup(**NOD_CAL), number=number, start_s=START_S + later_s)
        write_scan(tmp_path, plan, batch, standalone=True)
    return first.parent.parent


def port_lines(axes):
    return [line for line in axes.lines if line.get_label().startswith("Port")]


def test_each_port_s_tsys_and_gain_are_drawn_at_each_scan_s_time(project, monkeypatch):
    figure = plotted(monkeypatch, project)
    tsys, gain = (np.array([line.get_ydata() for line in port_lines(a)]) for a in figure.axes)
    assert tsys == pytest.approx(np.outer(TSYS_K, [1, 1, 1]), rel=0.01)
    assert gain == pytest.approx(np.outer(COUNTS_PER_K, [1, 1.1, 1]), rel=0.01)
    times = np.array([f"2026-01-05T03:{minute}0" for minute in "012"], "datetime64[us]")
    assert np.array_equal(port_lines(figure.axes[0])[0].get_xdata(), times)
    hollow = [line.get_xdata().tolist() for line in figure.axes[0].lines[1::2]]
    assert hollow == [times[2:].tolist()] + [[]] * 7
    assert "3 of 3 scans calibrated, SIMULATED" in words_of(figure)
    named = [label.split(":")[0] for label in legend_of(figure)]
    assert named == [*(f"Port {port}" for port in range(9, 17)), "hollow"]


def test_what_cannot_be_drawn_is_named(project, monkeypatch):
    first = min((project / "CCB26_40").iterdir())
    Path(f"{first}.gz").write_bytes(gzip.compress(first.read_bytes()))
    first.with_name("cut.fits").write_bytes(first.read_bytes()[:20_000])
    for number, setup in ((10, Setup()), (11, Setup(selftest=True))):
        plan = make_plan(setup=setup, number=number, start_s=START_S + 600 * number)
        write_scan(project.parent, plan, standalone=True)
    said = words_of(plotted(monkeypatch, project))
    assert all(words in said for words in ("3 of 4 scans", "Scan 10: ", "unreadable: 1."))

    monkeypatch.chdir(project)
    result = run("plot", ".")
    assert (result.stdout, "cut.fits: the file is truncated" in result.stderr) == (
        "TEST.png\n",
        True,
    )
    assert (project / "TEST.png").read_bytes().startswith(b"\x89PNG")


def test_a_folder_with_nothing_to_draw_says_why(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = sky_scan(tmp_path, 1)
    moved = cal_path(path).rename(tmp_path / "cal.fits")
    for arguments, status, why in (
        (["TEST"], 1, "Tsys cannot be worked out for any of its scans. Scan 7: "),
        (["TEST/IF"], 1, "it has no CCB scan or monitor log"),
        (["TEST/Rcvr26_40"], 1, "there is no FITS file in it"),
        (["TEST", "--noise"], 2, "--noise draws one scan"),
    ):
        result = run("plot", *arguments)
        assert (result.exit_code, why in result.stderr) == (status, True), result.stderr
    assert not list(tmp_path.glob("*.png"))
    assert "1 of 1 scans" in words_of(plotted(monkeypatch, "TEST", "--cal-file", moved))


def test_the_notes_that_do_not_fit_are_left_to_a_command_that_can_be_pasted(tmp_path, monkeypatch):
    monkeypatch.setattr(project_panels, "MAX_NOTES", 0)
    path = sky_scan(tmp_path / "my data", 1, diodes=("dead", "YR"))
    words = words_of(plotted(monkeypatch, path.parent.parent))
    assert "".join(f"`ccbmgr inspect '{path}'`".split()) in "".join(words.split())
