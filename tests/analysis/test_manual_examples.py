"""The output shown in docs/checking-files.md agrees with itself, and with what is printed."""

import re

import pytest

from ccbmgr.instrument.plan import End
from ccbmgr.instrument.setup import Setup
from tests.support.known_scans import NOD_CAL
from tests.support.scans import START_S, make_plan, simulated_backend, write_scan
from tests.support.sky import simulator_s_cal
from tests.support.tools import REPO, run

HOW_TO = (REPO / "docs" / "checking-files.md").read_text()
PORTS_SHOWN, LISTING_SHOWN = re.findall(r"(?s)```text\n(.*?)```", HOW_TO)


def inspect_simulated_scan(folder):
    plan = make_plan(14_000, setup=Setup(**NOD_CAL))
    simulator_s_cal().writeto(folder / "cal.fits")
    path = write_scan(folder, plan, standalone=True)
    return run("inspect", path, "--cal-file", folder / "cal.fits").stdout


def inspect_simulated_project(folder):
    def scan(number, source, keep, end):
        names = {"project": "JUNK", "source": source, "simulated": False}
        plan = make_plan(2000, number=number, start_s=START_S + 60 * number, **names)
        batch = simulated_backend(plan).take(2000)[keep]
        write_scan(folder, plan, batch, standalone=True, end=end)

    scan(1, "3C48", slice(None), End.COMPLETE)
    scan(3, "Mars", [*range(840), *range(843, 1500)], End.ABORTED)
    return run("inspect", folder / "JUNK").stdout


def figures(text, port):
    """A port's line of the table, as a number for each heading after Port and Signal."""
    lines = [re.split(r"  +", line.strip()) for line in text.splitlines()]
    headings, cells = (next(each for each in lines if each[0] == first) for first in ("Port", port))
    numbers = (float(cell.rstrip("%")) for cell in cells[2:])
    return dict(zip(headings[2:], numbers, strict=True))


def test_the_ports_of_a_scan(tmp_path):
    printed = inspect_simulated_scan(tmp_path)
    for port in ("9", "13"):
        shown = figures(PORTS_SHOWN, port)
        source_k = 0.3  # as the page says
        tsys_k = shown["Level"] / shown["Counts/K"] - source_k
        assert tsys_k == pytest.approx(shown["Tsys/K"], abs=0.06)
        assert shown == pytest.approx(figures(printed, port), rel=0.03)


def test_the_listing_of_a_project(tmp_path):
    assert inspect_simulated_project(tmp_path) == LISTING_SHOWN
