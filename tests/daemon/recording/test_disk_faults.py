import dataclasses
import errno
import os
import threading
from pathlib import Path

import msgspec
import pytest

from ccbmgr import CallRefused
from ccbmgr.base.times import iso
from ccbmgr.daemon.recording.state_file import SavedState
from ccbmgr.daemon.service import TaskDied
from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.troubles import Trouble
from ccbmgr.scan.account import Account
from tests.support.disks import cut_short, failing, stalled
from tests.support.rig import Rig
from tests.support.scans import check_pattern_scan, make_plan
from tests.support.tools import wait_until


def let_pass(rig, seconds):
    """Skip through a 1 kHz scan, as fast as the daemon takes its integrations in."""
    before = rig.status()["counters"]["received"]
    for goal in range(before + 2000, before + 1000 * seconds + 1, 2000):
        rig.clock.skipped += 2
        wait_until(lambda goal=goal: rig.status()["counters"]["received"] >= goal)


def test_a_stall_of_30_s_at_1_khz_loses_nothing_and_holds_up_no_reply(rig):
    rig.start(scanLength=600, tint=0.001)
    rig.wait_rows(1)
    with stalled():
        assert "waited" in rig.wait_message("scan.disk_slow")["text"]
        let_pass(rig, 30)
        status = rig.status()
        assert status["counters"]["buffered"] >= 30_000 > status["scan"]["rows"]
    scan = rig.client.stop()["last_scan"]
    assert len(check_pattern_scan(scan)) > 30_000
    assert (scan["missing"], rig.status()["status"]) == (0, "clear")
    rig.check_next_scan()


def test_past_the_buffer_the_loss_is_counted_as_a_fault(make_rig):
    rig = make_rig("fits.buffer_integrations = 1000")
    rig.start(scanLength=600, tint=0.001)
    rig.wait_rows(1)
    with stalled():
        let_pass(rig, 2)
        assert rig.wait_message("scan.buffer_full")["level"] == "Fault"
        assert rig.status()["counters"]["buffered"] <= 1000
    rig.wait_rows(1500)
    scan = rig.client.stop()["last_scan"]
    assert check_pattern_scan(scan)[-1] + 1 == scan["rows"] + scan["missing"]
    assert scan["missing"] == rig.status()["counters"]["dropped"] >= 1000
    assert f"lost {scan['missing']} integrations" in rig.messages()["scan.buffer_full"]["text"]
    rig.check_next_scan()


def test_a_stop_that_waits_for_the_disk_holds_up_no_other_client(rig):
    rig.start(scanLength=600)
    rig.wait_rows(1)
    with rig.new_client() as other:
        stopping = threading.Thread(target=other.stop)
        with stalled():
            stopping.start()
            rig.wait_state("Stopping")
            assert stopping.is_alive()
        stopping.join()
    assert rig.status()["last_scan"]["end"] == "stopped"


def test_parameters_can_be_set_while_the_disk_stalls(rig):
    with stalled():
        assert rig.client.set_param(source="patient")["source"] == "patient"
    state = rig.folder / "data" / ".ccbmgr" / "CCB26_40" / "state.json"
    wait_until(lambda: state.exists() and "patient" in state.read_text())


def test_a_disk_that_dies_in_mid_scan_is_a_fault_and_the_file_is_mended_later(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("ccbmgr.daemon.recording.row_buffer.RETRY_S", 0.01)
    with Rig(tmp_path) as rig:
        rig.start(scanLength=600)
        rig.wait_rows(1)
        with failing("pwrite", errno.EIO):
            scan = rig.finish()
            assert rig.wait_message("disk.state")["level"] == "Error"
        assert (scan["end"], rig.status()["status"]) == ("fault", "Fault")
        assert f"output error; `ccbmgr recover {scan['path']}` will finish" in scan["reason"]
        assert scan["missing"] > 0
        rig.check_next_scan()
    with Rig(tmp_path):
        mended = scan | {"end": "recovered", "missing": 0}
        assert check_pattern_scan(mended) == list(range(scan["rows"]))


def test_a_file_that_cannot_be_created_is_a_fault(rig):
    with failing("link", errno.ENOSPC):
        scan = rig.scan()
    assert (scan["end"], scan["rows"], scan["path"]) == ("fault", 0, None)
    assert "No space left" in scan["reason"]
    assert scan["missing"] > 0
    rig.check_next_scan()


def test_a_scan_that_will_not_fit_is_refused(make_rig):
    rig = make_rig(f"fits.keep_free_mb = {10**12}")
    with pytest.raises(CallRefused, match=r"the scan needs 15,206\.\d\d MB, but .* has .* MB free"):
        rig.start(scanLength=86400, tint=0.001)
    assert (rig.status()["state"], rig.status()["last_scan"]) == ("Ready", None)
    assert not (rig.folder / "data" / "JUNK").exists()


def test_a_folder_that_cannot_be_written_is_refused(rig):
    (rig.folder / "data" / "JUNK").write_text("a file in the folder's place")
    with pytest.raises(CallRefused, match=r"cannot write .*JUNK.*: Not a directory"):
        rig.start()
    rig.client.set_param(projectId="OTHER")
    rig.check_next_scan()


def test_a_name_that_is_taken_is_refused(rig):
    scan = rig.client.start(iso(rig.clock.now() + 3600))["scan"]
    rig.client.abort()
    Path(scan["path"]).parent.mkdir(parents=True)
    Path(scan["path"]).write_text("precious")
    with pytest.raises(CallRefused, match="exists and is never overwritten"):
        rig.client.start(scan["start"])
    assert Path(scan["path"]).read_text() == "precious"


def test_an_awkward_data_dir(make_rig):
    rig = make_rig("fits.data_dir = 'my data [1] ($HOME)'\nfits.standalone = true")
    rig.check_next_scan()
    assert len(list((rig.folder / "my data [1] ($HOME)").rglob("*.fits"))) == 3


@pytest.mark.parametrize("log_dir", ["rig.toml", "x" * 300])  # even a look at the second fails
def test_a_log_folder_that_cannot_be_written_costs_no_scan(make_rig, log_dir):
    rig = make_rig(f"fits.log_dir = '{log_dir}'")
    assert "monitor readings were not logged" in rig.wait_message("disk.log")["text"]
    rig.check_next_scan()
    wait_until(lambda: not list(rig.folder.glob("data/.ccbmgr/*/open/*")))


def test_a_file_that_is_deleted_in_mid_scan_is_a_fault(rig, tmp_path):
    path = rig.start(scanLength=600)["path"]
    rig.wait_rows(1)
    os.rename(path, tmp_path / ".nfs0001")  # as NFS deletes a file that is open
    wait_until(lambda: list(rig.folder.glob("logs/*/*.fits")))[0].unlink()
    scan = rig.finish()
    assert (scan["end"], scan["rows"], scan["path"]) == ("fault", 0, None)
    assert scan["reason"].endswith("it has been deleted")
    wait_until(lambda: list(rig.folder.glob("logs/*/*.fits")))
    rig.check_next_scan()


@pytest.mark.parametrize(
    "text",
    ['{"parameters": {"projectId": "../../etc"}}', '{"format": 2}', '{"form', '{"scans": 1}'],
)
def test_a_saved_state_that_cannot_be_read_is_kept_and_reported(tmp_path, make_rig, text):
    folder = tmp_path / "data" / ".ccbmgr" / "CCB26_40"
    folder.mkdir(parents=True)
    (folder / "state.json").write_text(text)
    rig = make_rig()
    assert "state.unreadable.1.json" in rig.messages()["setup.saved_state"]["text"]
    assert text == (folder / "state.unreadable.1.json").read_text()
    assert rig.client.get_param("projectId") == "JUNK"


def test_a_task_that_dies_takes_the_daemon_down_loudly(tmp_path, monkeypatch, caplog):
    def crash():
        with Rig(tmp_path):
            monkeypatch.setattr("ccbmgr.scan.machine.Machine.integrations", lambda *_: 1 / 0)
            wait_until(lambda: "A task died, so the manager exits: ZeroDivision" in caplog.text)

    with pytest.raises(TaskDied):
        crash()


@pytest.mark.parametrize("left", [None, 0, 7])
def test_a_file_that_is_cut_short_in_mid_scan_is_a_fault_with_the_rows_that_it_has(rig, left):
    path = rig.start(scanLength=600)["path"]
    rig.wait_rows(20)
    with stalled(path) as waiting:
        assert waiting.wait(20)
        cut_short(path, left)
    scan = rig.finish()
    assert (scan["end"], scan["rows"]) == ("fault", left or 0)
    assert scan["reason"].endswith("cut it short")
    if left is None:
        assert (scan["path"], os.path.getsize(path)) == (None, 0)
    else:
        assert (check_pattern_scan(scan), scan["missing"] >= 20 - left) == (list(range(left)), True)
    rig.check_next_scan()


@pytest.mark.parametrize(
    ("plan", "troubles"),
    [
        ({"ports": ()}, {}),
        ({"ports": (Port(91, 0, "Rx", "J1"),)}, {}),
        ({"ports": (Port(1, 9, "Rx", "J1"),)}, {}),
        ({"tag": 2**32}, {}),
        ({"expected": -1}, {}),
        ({"source": "é"}, {}),
        ({"obsid": "x" * 99}, {}),
        ({}, {"é": Trouble((), 0, 1)}),
    ],
)
def test_a_saved_scan_that_could_not_be_written_is_set_aside(tmp_path, make_rig, plan, troubles):
    folder = tmp_path / "data" / ".ccbmgr" / "CCB26_40"
    folder.mkdir(parents=True)
    account = Account(dataclasses.replace(make_plan(), **plan), troubles=troubles)
    (folder / "state.json").write_bytes(msgspec.json.encode(SavedState(account=account)))
    assert list(make_rig().messages()) == ["setup.saved_state"]
