"""Files that released versions wrote. Every later version must open them as they are."""

import json
import shutil

import msgspec
import numpy as np
import pytest
from astropy.io import fits

import ccbmgr
from ccbmgr.analysis.summary import summarize
from ccbmgr.base.times import from_iso, iso
from ccbmgr.daemon.recording.state_file import SavedState
from ccbmgr.link import codec
from ccbmgr.sim.coordinator import StandIn
from ccbmgr.sim.coordinator_orders import parse_order
from ccbmgr.verify.checker import verify_file
from tests.support.followed import ENDPOINTS
from tests.support.rig import Rig
from tests.support.scans import check_pattern_scan, pattern
from tests.support.tools import FIXTURES, wait_until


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


def with_the_server_still_scanning(folder, release, later_s, toml=""):
    """A rig on the folder that a release left, whose simulator has run that scan meanwhile."""
    data = shutil.copytree(FIXTURES / release / "killed", folder / "data", dirs_exist_ok=True)
    saved = data / ".ccbmgr" / "CCB26_40" / "state.json"
    plan = msgspec.json.decode(saved.read_bytes(), type=SavedState).account.plan
    rig = Rig(folder, f"fits.standalone = true\n{toml}", now=plan.start_s - 60)
    start = codec.StartScan(plan.tag, plan.start_s)
    for command in (*codec.setup_commands(plan.setup, plan.cal_a), start):
        rig._simulator._backend.obey(command, (plan.start_s - 1) * 10**9)
    rig.clock.skipped += 60 + later_s
    rig.wait_state = lambda _: None  # it is never Ready
    return rig, saved


@pytest.mark.usefixtures("no_stalls")  # a stall at the stop puts the last rows in doubt
@pytest.mark.parametrize(
    ("release", "followed"), [("1.1", False), ("1.1", True), ("1.2", True), ("1.3", True)]
)
def test_a_scan_that_an_earlier_release_left_is_resumed(tmp_path, release, followed):
    toml = f'ygor.endpoints = "{ENDPOINTS}"' if followed else ""
    rig, saved = with_the_server_still_scanning(tmp_path, release, 5, toml)
    state = json.loads(saved.read_text())
    plan = state["account"]["plan"]
    if followed:
        plan["started_by"] = "the scan coordinator"
        saved.write_text(json.dumps(state))
    (path,) = tmp_path.glob("data/FIXTURE/CCB26_40/*")
    left = ccbmgr.read_scan(path)
    with StandIn(tmp_path / ENDPOINTS, rig.clock) as stand_in:
        order = f"scan projectId=FIXTURE scanLength=600 start={iso(plan['start_s'])}"
        stand_in.tell(parse_order(f"{order} source={plan['source']} scanId={plan['obsid']}"))
        with rig:
            rig.wait_rows(len(left.dmjd) + 10)
            if followed:
                wait_until(lambda: rig.status()["following"]["state"] == "Running")
                stand_in.tell(parse_order("stop"))
            else:
                rig.client.stop()
            scan = rig.finish()
            tint = rig.client.get_param("tint")
    assert (scan["end"], scan["path"]) == ("stopped", str(path))
    assert set(scan["troubles"]) == {*left.troubles, "scan.resumed"}
    assert len(check_pattern_scan(scan)) == scan["rows"]
    assert np.array_equal(ccbmgr.read_scan(path).data[: len(left.dmjd)], left.data)
    assert verify_file(path, in_project=True).ok
    assert tint == (0.05 if release == "1.2" else state["parameters"]["integ_period"] * 0.0005)


@pytest.mark.parametrize("layout", ["spec", "archive"])
def test_a_ccb_file_of_release_1_2(layout):
    path = FIXTURES / "1.2" / f"{layout}.fits"
    scan = ccbmgr.read_scan(path)
    assert (scan.end, scan.ports.tolist(), len(scan.dmjd)) == ("complete", [9, 14], 20)
    assert {name: trouble.ports for name, trouble in scan.troubles.items()} == {
        "data.no_signal": (9,)
    }
    assert (scan.clean[:, 0].any(), scan.clean[1:, 1].all()) == (False, True)
    assert summarize(path)["checks_off"] == ["data.stuck"]
    assert verify_file(path).ok


def test_a_ccb_file_of_release_1_3_with_a_stopped_phase_switch():
    path = FIXTURES / "1.3" / "spec.fits"
    scan = ccbmgr.read_scan(path)
    assert (scan.end, scan.ports.tolist(), len(scan.dmjd)) == ("complete", [9, 14], 100)
    assert {name: trouble.ports for name, trouble in scan.troubles.items()} == {
        "data.no_switching": (9, 14)
    }
    assert np.array_equal(scan.data, fits.getdata(path, "DATA")["DATA"])
    assert (scan.good.any(), scan.clean.any()) == (True, False)
    assert summarize(path)["setup"]["layout"] == "spec"
    assert verify_file(path).ok


def test_a_further_part_of_release_1_3():
    path = FIXTURES / "1.3" / "archive.fits"
    scan, summary = ccbmgr.read_scan(path), summarize(path)
    assert (scan.end, scan.missing, scan.troubles) == ("complete", 0, {})
    assert np.array_equal(
        scan.data, pattern(np.arange(50))[:, [[32, 52], [33, 53], [34, 54], [35, 55]]]
    )
    assert (summary["scan"]["number"], summary["scan"]["part"]) == (1, 2)
    assert summary["setup"]["layout"] == "archive"
    assert verify_file(path).ok


def test_a_data_folder_that_release_1_3_left_with_alarms(tmp_path):
    data = shutil.copytree(FIXTURES / "1.3" / "killed", tmp_path / "data")
    (path,) = data.glob("FIXTURE/CCB26_40/*")
    left = ccbmgr.read_scan(path)
    now = from_iso(left.header["DATE-OBS"]) + 3600
    with Rig(tmp_path, "fits.standalone = true", now=now) as rig:
        (scan,), status = rig.client.get_scans(), rig.status()
    assert (scan["end"], scan["path"], scan["followed"]) == ("recovered", str(path), True)
    assert check_pattern_scan(scan) == list(range(len(left.dmjd)))
    (alarm,) = (alarm for alarm in status["alarms"] if alarm["id"] == "sensor.temp_master")
    assert (alarm["level"], alarm["count"], alarm["standing"]) == ("Error", 1, False)
    assert [shelved["id"] for shelved in status["shelved"]] == ["console"]
    assert all(verify_file(each, in_project=True).ok for each in data.rglob("*.fits"))
