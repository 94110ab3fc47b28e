"""Files that released versions wrote. Every later version must open them as they are."""

import shutil

import numpy as np
import pytest
from astropy.io import fits

import ccbmgr
from ccbmgr.analysis.summary import summarize
from ccbmgr.base.times import from_iso
from ccbmgr.verify.checker import verify_file
from tests.support.rig import Rig
from tests.support.scans import check_pattern_scan, pattern
from tests.support.tools import FIXTURES


@pytest.mark.parametrize("layout", ["spec", "archive"])
def test_a_ccb_file_of_release_1_0(layout):
    path = FIXTURES / "1.0" / f"{layout}.fits"
    scan = ccbmgr.read_scan(path)
    numbers = np.array([*range(5), *range(7, 20)])
    assert (scan.end, scan.missing, scan.ports.tolist()) == ("complete", 2, [9, 14])
    assert np.array_equal(scan.data, pattern(numbers)[:, [[32, 52], [33, 53], [34, 54], [35, 55]]])
    assert np.array_equal(scan.cal_a, numbers % 8 // 2 == 2)
    assert verify_file(path).ok
    assert summarize(path)["setup"]["layout"] == layout


def test_the_saved_state_of_release_1_0(tmp_path, make_rig):
    folder = tmp_path / "data" / ".ccbmgr" / "CCB26_40"
    folder.mkdir(parents=True)
    shutil.copy(FIXTURES / "1.0" / "state.json", folder)
    client = make_rig().client
    saved = {"projectId": "FIXTURE", "scanNumber": 3, "ports": [9, 14], "XL_on_integs": 2}
    assert saved.items() <= client.get_param().items()
    assert [(scan["number"], scan["rows"]) for scan in client.get_scans()] == [(1, 18), (2, 18)]
    assert client.get_status()["status"] == "clear"


def test_a_data_folder_that_release_1_0_left_in_mid_scan(tmp_path):
    shutil.copytree(FIXTURES / "1.0" / "killed", tmp_path, dirs_exist_ok=True)
    unsealed = tmp_path / "data" / "FIXTURE" / "CCB26_40" / "2026_12_20_19:15:55.fits"
    rows = len(ccbmgr.read_scan(unsealed).dmjd)
    with Rig(tmp_path, "fits.standalone = true") as rig:
        first, second = rig.client.get_scans()
        assert (first["rows"], first["troubles"]) == (20, {"data.no_signal": [9]})
        assert (second["end"], second["path"]) == ("recovered", str(unsealed))
        assert check_pattern_scan(second) == [*range(5), *range(7, rows + 2)]
        assert list(rig.messages()) == ["scan.recovered"]
        assert rig.scan()["number"] == 3
    files = list(tmp_path.rglob("*.fits"))
    assert [path for path in files if not verify_file(path, in_project=True).ok] == []
    assert len(files) == 9
    assert fits.getdata(unsealed.parents[1] / "ScanLog.fits")["SCAN"].tolist() == sorted(
        [1, 2, 3] * 4
    )
    assert not list(tmp_path.glob("data/.ccbmgr/*/open/*"))
    assert ccbmgr.read_scan(unsealed).troubles is None


@pytest.mark.parametrize(
    ("later_s", "reason"),
    [(3600, "before it closed the file"), (60, "no longer running this scan")],
)
def test_a_data_folder_that_release_1_1_left_in_mid_scan(tmp_path, later_s, reason):
    data = shutil.copytree(FIXTURES / "1.1" / "killed", tmp_path / "data")
    (path,) = data.glob("FIXTURE/CCB26_40/*")
    left = ccbmgr.read_scan(path)
    now = from_iso(left.header["DATE-OBS"]) + later_s
    with Rig(tmp_path, "fits.standalone = true", now=now) as rig:
        (scan,) = rig.client.get_scans()
    assert (scan["end"], scan["path"], reason in scan["reason"]) == ("recovered", str(path), True)
    assert check_pattern_scan(scan) == [*range(5), *range(7, len(left.dmjd) + 2)]
    assert scan["trouble_times"] == {"scan.gaps": [0.1, 0.14]}
    assert ccbmgr.read_scan(path).troubles == left.troubles
    assert all(verify_file(each, in_project=True).ok for each in data.rglob("*.fits"))
