"""A scan that was recorded in two files."""

import json
from dataclasses import replace

import pytest
from astropy.io import fits

import ccbmgr
from ccbmgr.instrument.plan import End
from ccbmgr.instrument.setup import Setup
from tests.support.figures import plotted, words_of
from tests.support.known_scans import NOD_CAL
from tests.support.scans import START_S, make_plan, open_scan, write_scan
from tests.support.sky import simulator_s_cal
from tests.support.tools import fitsverify, run

FIRST = make_plan(200, setup=Setup(**NOD_CAL), simulated=False)


def later(seconds, **fields):
    return replace(FIRST, start_s=START_S + seconds, tick_s=START_S + seconds, **fields)


@pytest.fixture(params=["standalone", "at the observatory"])
def parts(tmp_path, request):
    """At the observatory, only the scan's start has an IF file and rows in the ScanLog."""
    write_scan(tmp_path, later(-60, number=6), standalone=True)
    first = write_scan(tmp_path, FIRST, standalone=True, end=End.FAULT)
    second = write_scan(tmp_path, later(9, part=2), standalone=request.param == "standalone")
    write_scan(tmp_path, later(60, number=8), standalone=True)
    simulator_s_cal().writeto(tmp_path / "cal.fits")
    return first, second


def test_the_files_are_sound(parts):
    assert [fits.getheader(path).get("PART") for path in parts] == [None, 2]
    fitsverify(parts[1])
    result = run("verify", parts[0].parents[1])
    assert result.exit_code == 0, result.output


@pytest.mark.parametrize("part", [1, 2])
def test_a_number_that_really_is_repeated_is_still_found(tmp_path, parts, part):
    write_scan(tmp_path, later(120, part=part))
    assert f"also the number of {parts[part - 1].name}" in run("verify", tmp_path / "TEST").stdout


def test_the_daemon_does_not_hold_a_part_against_its_own_scan(tmp_path, parts):
    folder = open_scan(tmp_path, FIRST).folder
    assert folder.same_number(later(20, part=3)) is None
    assert folder.same_number(later(120)) == parts[0]


def test_inspect_shows_the_part(tmp_path, parts):
    lines = run("inspect", tmp_path / "TEST").stdout.splitlines()
    assert [line.split("  2026")[0].strip() for line in lines[1:-1]] == ["6", "7", "7 part 2", "8"]
    assert lines[-1].startswith("3 scans and 1 further part, and ")
    listed = json.loads(run("inspect", "--json", tmp_path / "TEST").stdout)
    assert [line["part"] for line in listed] == [1, 1, 2, 1]
    assert "\nTEST scan 7 part 2: 3C286, " in run("inspect", parts[1]).stdout


def test_a_further_part_finds_its_labels_even_if_the_first_has_no_file(tmp_path, parts):
    parts[0].unlink()
    scan = ccbmgr.calibrate(parts[1], cal_path=tmp_path / "cal.fits")
    assert fits.getval(scan.if_file, "SCAN") == 7
    assert not any("label" in note for note in scan.notes)
    for if_file in (parts[0].name, parts[1].name):
        (tmp_path / "TEST" / "IF" / if_file).unlink(missing_ok=True)
    assert ccbmgr.summarize(parts[1])["if_file"] is None


def test_plot_shows_the_part(tmp_path, parts, monkeypatch):
    assert "TEST scan 7 part 2: 3C286" in words_of(plotted(monkeypatch, parts[1]))
    fits.setval(tmp_path / "cal.fits", "SIMULATE", value=1)  # so that each scan has a note
    project = plotted(monkeypatch, tmp_path / "TEST", "--cal-file", tmp_path / "cal.fits")
    assert len(project.axes[0].lines[0].get_xdata()) == 4
    assert "Scans 6, 7, 7 part 2, 8: " in words_of(project)
