import pytest

import ccbmgr
from ccbmgr.archive.cal_file import read_cal_file
from ccbmgr.instrument.setup import Setup
from ccbmgr.sim.cal_file import write_cal_file
from ccbmgr.verify.checker import verify_file
from tests.support.known_scans import NOD_CAL
from tests.support.scans import make_plan, write_scan
from tests.support.tools import fitsverify

PLAN = make_plan(4000, setup=Setup(**NOD_CAL))


def test_it_holds_the_ka_diodes_published_temperatures(tmp_path):
    path = write_cal_file(tmp_path / "DEMO", PLAN.cabled)
    fitsverify(path)
    assert verify_file(path).ok
    published = {(1, "R"): (8.76, 13.49, 11.05, 10.61), (2, "L"): (8.31, 13.85, 12.29, 11.52)}
    for feed, kelvin in published.items():
        bands_hz = (27.75e9, 31.25e9, 34.75e9, 38.25e9)
        found = [read_cal_file(path).tcal_k(*feed, hz, 3.5e9) for hz in bands_hz]
        assert found == pytest.approx(kelvin, rel=1e-4)


def test_a_scan_in_the_same_project_is_calibrated_with_it(tmp_path):
    scan = write_scan(tmp_path, PLAN, standalone=True)
    write_cal_file(scan.parents[1], PLAN.cabled)
    assert ccbmgr.calibrate(scan).tsys_k == pytest.approx(2250 / 34.4, rel=0.005)


def test_a_file_that_is_already_there_is_kept(tmp_path):
    path = write_cal_file(tmp_path / "DEMO", PLAN.cabled)
    path.write_text("the observatory's own")
    assert write_cal_file(tmp_path / "DEMO", PLAN.cabled).read_text() == "the observatory's own"


@pytest.mark.parametrize("simulated", [True, False])
def test_using_it_on_a_real_scan_gives_a_warning(tmp_path, simulated):
    plan = make_plan(200, setup=PLAN.setup, simulated=simulated)
    scan = write_scan(tmp_path, plan, standalone=True)
    write_cal_file(scan.parents[1], plan.cabled)
    notes = " ".join(ccbmgr.calibrate(scan).notes)
    assert ("the cal file is a simulator's" in notes) == (not simulated)
