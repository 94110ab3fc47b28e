"""Files that released versions wrote. Every later version must open them as they are."""

import shutil

import numpy as np
import pytest

import ccbmgr
from ccbmgr.analysis.summary import summarize
from ccbmgr.verify.checker import verify_file
from tests.support.scans import pattern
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
