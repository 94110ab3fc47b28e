"""Real `sim` and `serve` processes, driven as the scan coordinator would."""

import os
import pty
import resource
import signal
import subprocess
from pathlib import Path

import pytest
import zmq
from astropy.io import fits

from ccbmgr.base.times import from_iso
from ccbmgr.verify.checker import verify_file
from tests.support.scans import check_pattern_scan, pattern_numbers
from tests.support.site import CCBMGR
from tests.support.tools import wait_until


def test_complete_stopped_and_aborted_scans_over_a_bare_req_socket(site):
    site.start()

    def call(proc, *args, **kwargs):
        socket.send_json({"name": "ccb", "proc": proc, "args": args, "kwargs": kwargs})
        return socket.recv_json()

    with zmq.Context.instance().socket(zmq.REQ) as socket:
        socket.connect(site.url)
        assert {"start", "stop", "set_param"} <= dict(call("list_methods")).keys()
        assert call("set_param", tint=0.002, scanLength=0.5, selftest=True)["integ_period"] == 4
        assert call("prepare")["state"] == "Ready"
        with site.clock.held():
            possible, when = call("earliest_start")
            status = call("start", when)
            refusal = call("set_param", tint=1)
        assert (possible, status["state"], status["scan"]["expected"]) == (True, "Committed", 250)
        assert status["scan"]["start"] == "{}-{:02}-{:02}T{:02}:{:02}:{:02}".format(*when)
        assert refusal["EXCEPTION"][::2] == ["StateError", []]
        scan = wait_until(lambda: call("get_status")["last_scan"])
        assert (scan["end"], check_pattern_scan(scan)) == ("complete", list(range(250)))

        call("set_param", scanLength=600)
        for number, (proc, end) in enumerate([("stop", "stopped"), ("abort", "aborted")], start=2):
            with site.clock.held():
                call("start")
            reported = wait_until(lambda: call("get_status")["scan"]["rows"])
            status = call(proc)
            scan = status["last_scan"]
            assert (status["state"], status["scan"]) == ("Ready", None)
            assert (scan["number"], scan["end"], scan["missing"]) == (number, end, 0)
            assert check_pattern_scan(scan) == list(range(max(scan["rows"], reported)))


def test_another_process_can_read_a_1_khz_scan_at_any_moment(site):
    client = site.start(all_ports=True)

    def read_rows(scan):
        with fits.open(scan["path"]) as hdus:
            numbers = pattern_numbers(hdus)
        assert numbers == list(range(max(len(numbers), scan["rows"])))
        return len(numbers)

    with site.clock.held():
        start_s = from_iso(site.start_scan(tint=0.001, scanLength=2)["start"])
        for least_rows in (200, 1000):
            site.clock.run_to(start_s + least_rows / 1000 + 0.3)
            site.wait_rows(1)
            while (rows := read_rows(client.get_status()["scan"])) < least_rows:
                pass
            assert rows < least_rows + 800  # so each round has read the file at a new length
    while scan := client.get_status()["scan"]:
        read_rows(scan)
    assert check_pattern_scan(client.get_status()["last_scan"]) == list(range(2000))


def test_a_source_that_runs_flat_out_is_held_back_and_nothing_is_lost(site):
    site.start("fits.buffer_integrations = 20000", sim=("--speed", "max"), all_ports=True)
    assert check_pattern_scan(site.scan(tint=0.001, scanLength=100)) == list(range(100_000))


def test_a_pause_of_the_whole_daemon_loses_nothing(site):
    client = site.start("server.timeout = 1.25\nserver.grace = 1.25")
    site.start_scan(scanLength=2.5)
    site.wait_rows(1)
    site.daemon.send_signal(signal.SIGSTOP)
    with pytest.raises(subprocess.TimeoutExpired):
        site.daemon.wait(1.8)
    site.daemon.send_signal(signal.SIGCONT)
    scan = client.wait_for_scan(30)
    assert check_pattern_scan(scan) == list(range(500))
    assert client.get_status()["counters"]["reconnects"] == 0


def test_a_write_past_a_size_limit_is_a_fault_with_the_rows_kept(site):
    client = site.start(sim=("--speed", "max"))
    with site.clock.held():
        site.start_scan(tint=0.001, scanLength=100)
        _, hard = resource.prlimit(site.daemon.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(site.daemon.pid, resource.RLIMIT_FSIZE, (10**6, hard))
    scan = client.wait_for_scan(60)
    assert (scan["end"], "File too large" in scan["reason"]) == ("fault", True)
    assert check_pattern_scan(scan) == list(range(max(scan["rows"], 4000)))
    assert verify_file(Path(scan["path"])).ok
    assert fits.getval(scan["path"], "ENDCAUSE", "DATA") == "cannot write this file: File too large"
    assert check_pattern_scan(site.scan(scanLength=1)) == list(range(1000))


def test_ctrl_c_stops_the_scan_under_its_progress_bar(site):
    client = site.start()
    ours, theirs = pty.openpty()
    command = ("scan", "--url", site.url, "scanLength=600", "selftest=true")
    process = site.spawn(*command, stderr=theirs, env=os.environ | {"TERM": "xterm"})
    os.close(theirs)
    with open(ours, "rb", buffering=0) as terminal:
        screen = b""
        while b"Scan 1 Running" not in screen:
            screen += terminal.read(4096)
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0
    scan = client.get_status()["last_scan"]
    assert (scan["end"], scan["path"]) == ("stopped", process.stdout.read().strip())
    assert (b"/120000" in screen, len(check_pattern_scan(scan))) == (True, scan["rows"])


def test_faults_from_the_simulator_s_command_line(site):
    client = site.start(sim=("--fault", "drop=2@5", "--fault", "inverted=12"))
    assert wait_until(lambda: client.get_status()["messages"])[0]["ports"] == [12]
    site.tell_sim("clear inverted")
    wait_until(lambda: client.get_status()["status"] == "clear")
    assert check_pattern_scan(site.scan()) == [*range(5), *range(7, 50)]


def test_the_demo_leaves_a_whole_project_and_nothing_running(tmp_path):
    demo = subprocess.Popen(
        [*CCBMGR, "demo"], cwd=tmp_path, stdout=subprocess.PIPE, start_new_session=True
    )
    output = demo.communicate()[0].decode()
    assert demo.returncode == 0
    with pytest.raises(ProcessLookupError):
        os.killpg(demo.pid, 0)
    assert "Rcvr26_40 feed 2 L 27.75 GHz" in output
    assert fits.getdata(output.splitlines()[-1], "DATA")["CALA"].any()
    reports = [verify_file(path, in_project=True) for path in tmp_path.rglob("*.fits")]
    kinds = ("CCB", "IF", "ScanLog", "log", "other")  # the last is the cal file
    assert {(r.kind, r.ok) for r in reports} == {(kind, True) for kind in kinds}
