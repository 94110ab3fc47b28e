"""A scan outlives its daemon."""

import fcntl
import json
import os
import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from astropy.io import fits

import ccbmgr
from ccbmgr.base.times import from_iso, iso
from ccbmgr.verify.checker import verify_file
from tests.support.disks import cut_short
from tests.support.killing import MOMENTS, Round
from tests.support.scans import check_pattern_scan
from tests.support.site import free_port, next_second
from tests.support.tools import fitsverify, wait_until


def rows(site):
    return site.client.get_status()["scan"]["rows"]


def restart(site, state="Running"):
    site.kill_daemon()
    site.start_daemon(state)


@pytest.mark.parametrize("seed", range(len(MOMENTS)), ids=MOMENTS)
def test_sigkill_costs_no_reported_row(site, seed):
    site.start("fits.standalone = true", all_ports=True)
    Round(site, seed, kills=1 + seed % 2, length_s=2)
    assert check_pattern_scan(site.scan(tint=0.005)) == list(range(50))
    site.daemon.terminate()
    assert site.daemon.wait(30) == 0
    assert all(verify_file(path, in_project=True).ok for path in site.folder.rglob("*.fits"))
    for path in site.folder.glob("logs/*/*.fits"):
        fitsverify(path)


def test_the_scan_goes_on_in_the_same_file_with_its_gap_and_its_earlier_troubles(site):
    site.start("fits.standalone = true", sim=("--fault", "drop=2@5"))
    path = site.start_scan(scanLength=600)["path"]
    site.wait_rows(20)
    restart(site)
    site.wait_rows(rows(site) + 1)
    wait_until(lambda: "scan.resumed" in [m["id"] for m in site.client.get_status()["messages"]])
    status = site.client.stop()
    scan = status["last_scan"]
    numbers = check_pattern_scan(scan)
    assert (scan["end"], scan["path"], scan["number"]) == ("stopped", path, 1)
    assert scan["rows"] + scan["missing"] == numbers[-1] + 1
    troubles = ccbmgr.read_scan(path).troubles
    assert list(troubles) == list(scan["troubles"]) == ["scan.gaps", "scan.resumed"]
    gap = troubles["scan.resumed"]
    assert round((gap.last_s - gap.first_s) / 0.005) == scan["missing"] - 2 > 0
    assert status["counters"]["written"] < scan["rows"]
    log = site.folder / "data" / "JUNK" / "ScanLog.fits"
    wait_until(lambda: len(fits.getdata(log)) == 4)


def test_an_armed_scan_is_kept_even_if_the_server_has_forgotten_it(site):
    site.start()
    start_s = next_second(3600)
    scan = site.client.start(iso(start_s))["scan"]
    site.kill_daemon()
    site.tell_sim("reboot=0")
    site.start_daemon("Committed")
    wait_until(lambda: site.log.read_text().count(" armed scan") > 2)
    assert site.client.get_status()["scan"] == scan


@pytest.mark.parametrize("server", ["rebooted", "gone"])
def test_a_scan_that_the_server_no_longer_has_is_recovered(site, server):
    site.start()
    site.start_scan(scanLength=600)
    site.wait_rows(1)
    reported = rows(site)
    site.kill_daemon()
    site.tell_sim("reboot=0" if server == "rebooted" else "cut=600")
    if server == "gone":
        site.configure("server.grace = 0.5")
    wait_until(lambda: "fault injected" in site.log.read_text())
    site.start_daemon(state=None)
    scan = site.client.wait_for_scan(30)
    assert (scan["end"], scan["missing"]) == ("recovered", 0)
    assert check_pattern_scan(scan) == list(range(max(reported, scan["rows"])))
    assert "scan.recovered" in [m["id"] for m in site.client.get_status()["messages"]]


def test_a_scan_whose_end_has_come_is_sealed_before_the_first_call(site):
    site.start("fits.standalone = true")
    site.start_scan(scanLength=600)
    site.wait_rows(1)
    site.kill_daemon()
    state = next(site.folder.glob("data/.ccbmgr/*/state.json"))
    saved = json.loads(state.read_text())
    saved["account"]["host_start_s"] = time.time() - 600  # as if ten minutes had passed
    state.write_text(json.dumps(saved))
    site.start_daemon(state=None)
    status = site.client.get_status()
    assert (status["scan"], status["last_scan"]["end"]) == (None, "recovered")
    assert check_pattern_scan(status["last_scan"])
    site.wait_state("Ready")
    assert check_pattern_scan(site.scan()) == list(range(50))


def test_a_scan_that_keeps_killing_the_daemon_is_given_up(site):
    site.start()
    site.start_scan(scanLength=600)
    site.wait_rows(1)
    for _ in range(3):
        restart(site)
    restart(site, "Ready")
    scan = site.client.get_status()["last_scan"]
    assert (scan["end"], scan["reason"]) == (
        "recovered",
        "the manager ended 4 times in this scan, and gave up",
    )
    assert check_pattern_scan(scan)


def test_a_scan_whose_file_went_while_the_daemon_was_down_is_not_begun_again(site):
    site.start(sim=("--fault", "drop=1@1"))
    path = site.start_scan(scanLength=600)["path"]
    state = next(site.folder.glob("data/.ccbmgr/*/state.json"))
    wait_until(lambda: json.loads(state.read_text())["account"]["committed"])
    site.kill_daemon()
    os.unlink(path)
    site.start_daemon()
    scan = site.client.get_status()["last_scan"]
    assert (scan["end"], scan["path"], scan["rows"]) == ("recovered", None, 0)


def test_a_resumed_scan_keeps_the_cal_a_that_its_header_has(site):
    site.start()
    site.start_scan(selftest=False, scanLength=600, XL_on_integs=4)
    site.wait_rows(1)
    site.configure("cal_a = 'YR'")
    restart(site)
    site.wait_rows(rows(site) + 100)
    assert list(site.client.stop()["last_scan"]["troubles"]) == ["scan.resumed"]


def test_a_reader_s_brief_lock_does_not_cost_the_scan(site):
    site.start()
    path = site.start_scan(scanLength=600)["path"]
    site.wait_rows(1)
    site.kill_daemon()
    state = next(site.folder.glob("data/.ccbmgr/*/state.json"))
    with open(path) as file, ThreadPoolExecutor() as pool:
        fcntl.flock(file, fcntl.LOCK_SH)
        starting = pool.submit(site.start_daemon, "Running")
        wait_until(lambda: json.loads(state.read_text())["account"]["restarts"])
        with pytest.raises(TimeoutError):
            starting.result(0.3)
        fcntl.flock(file, fcntl.LOCK_UN)
        starting.result()


@pytest.mark.parametrize(
    ("damage", "said"), [("state", "setup.saved_state"), ("file", "scan.unrecovered")]
)
def test_damage_to_what_a_scan_left_is_reported_and_does_not_stop_the_start(site, damage, said):
    site.start()
    path = site.start_scan(scanLength=600)["path"]
    site.wait_rows(1)
    site.kill_daemon()
    if damage == "file":
        path, pattern, wild = Path(path), rb"(UTDSTART= +) {3}(\d{5})", rb"\g<1>900\2"
    else:
        path = next(site.folder.glob("data/.ccbmgr/*/state.json"))
        pattern, wild = rb'("start_s":\d+)', rb"\g<1>000"
    path.write_bytes(re.sub(pattern, wild, path.read_bytes()))
    site.start_daemon()
    assert said in [message["id"] for message in site.client.get_status()["messages"]]
    assert check_pattern_scan(site.scan()) == list(range(50))


def test_the_scan_command_and_wait_for_scan_ride_through_a_restart(site):
    site.requests = f"tcp://127.0.0.1:{free_port()}"
    site.start()
    command = site.spawn("scan", "--url", site.url, "--json", "selftest=true", "scanLength=600")
    site.wait_state("Running")
    site.wait_rows(1)
    with ccbmgr.Client(site.url) as other, ThreadPoolExecutor() as pool:
        other.get_status()
        site.kill_daemon()
        waiting = pool.submit(other.wait_for_scan)
        wait_until(lambda: "The manager does not answer" in site.log.read_text())
        site.start_daemon("Running")
        site.wait_rows(rows(site) + 1)
        scan = site.client.stop()["last_scan"]
        assert waiting.result(30) == json.loads(command.communicate(timeout=30)[0]) == scan
    assert (command.returncode, list(scan["troubles"])) == (0, ["scan.resumed"])


@pytest.mark.parametrize("finished", [False, True])
def test_another_scan_s_file_under_our_name_is_neither_written_to_nor_taken_for_ours(
    site, finished
):
    site.start("fits.standalone = true")
    other = Path(site.start_scan(scanLength=600)["path"])
    site.wait_rows(1)
    content = other.read_bytes()
    site.client.stop()
    content = other.read_bytes() if finished else content
    path = Path(site.start_scan(scanLength=600)["path"])
    site.wait_rows(1)
    site.kill_daemon()
    path.write_bytes(content)
    site.start_daemon()
    scan = site.client.get_status()["last_scan"]
    assert (scan["number"], scan["end"], scan["path"], scan["rows"]) == (2, "recovered", None, 0)
    assert scan["reason"] == "the manager ended, and another scan's file has taken this one's name"
    assert path.read_bytes() == content


def test_rows_that_were_cut_off_while_the_daemon_was_down_count_as_missing(site):
    site.start()
    path = site.start_scan(scanLength=600)["path"]
    site.wait_rows(20)
    site.kill_daemon()
    cut_short(path, 7)
    site.start_daemon("Running")
    site.wait_rows(8)
    scan = site.client.stop()["last_scan"]
    numbers = check_pattern_scan(scan)
    assert (scan["end"], numbers[:7], numbers[7] >= 20) == ("stopped", list(range(7)), True)
    assert scan["rows"] + scan["missing"] == numbers[-1] + 1
    assert scan["trouble_times"]["scan.resumed"][0] == 0.035


def test_an_armed_scan_is_kept_while_a_server_whose_clock_is_behind_has_yet_to_start_it(site):
    site.start(sim=("--fault", "clock=-50"))
    wait_until(lambda: "server.clock" in site.messages())
    start_s = from_iso(site.start_scan(scanLength=0.25)["start"])
    wait_until(lambda: time.time() > start_s + 0.25)
    site.kill_daemon()
    site.start_daemon(state=None)
    assert site.client.get_status()["state"] == "Committed"


def test_a_scan_that_a_server_whose_clock_is_ahead_has_begun_is_not_begun_again(site):
    site.start(sim=("--fault", "clock=50"))
    wait_until(lambda: "server.clock" in site.messages())
    with site.clock.held():
        start_s = from_iso(site.start_scan(lead_s=50.1, scanLength=600)["start"])
        site.kill_daemon()
    wait_until(lambda: time.time() > start_s - 50 + 0.1)
    site.start_daemon("Running")
    site.wait_rows(50)
    scan = site.client.stop()["last_scan"]
    assert sorted(scan["troubles"].keys() - {"server.clock"}) == ["scan.resumed"]
    assert check_pattern_scan(scan)[0] == scan["missing"] > 0


def test_a_scan_whose_saved_state_has_gone_is_sealed_and_reported(site):
    site.start()
    path = site.start_scan(scanLength=600)["path"]
    site.wait_rows(1)
    site.kill_daemon()
    next(site.folder.glob("data/.ccbmgr/*/state.json")).unlink()
    site.start_daemon()
    assert path in site.messages()["scan.recovered"]
    assert ccbmgr.read_scan(path).end == "recovered"


def test_damaged_notes_of_open_files_cost_neither_the_start_nor_the_scan(site):
    site.start()
    site.start_scan(scanLength=600)
    site.wait_rows(1)
    site.kill_daemon()
    notes = next(site.folder.glob("data/.ccbmgr/*/open"))
    (notes / "a").write_bytes(bytes(40))
    (notes / "b").write_bytes(b"")
    (notes / "c").mkdir()
    site.start_daemon("Running")
    site.wait_rows(rows(site) + 1)
    assert site.client.stop()["last_scan"]["end"] == "stopped"
    assert "scan.unrecovered" not in site.messages()
    assert [note.name for note in notes.glob("?")] == ["c"]
