"""The daemon as a service: starting, being stopped, being killed, and systemd."""

import json
import os
import re
import signal
import socket
import subprocess
import sys

import psutil
import pytest
from astropy.io import fits

from ccbmgr import Client
from tests.support.scans import check_pattern_scan
from tests.support.site import CCBMGR
from tests.support.tools import REPO, program, wait_until

UNIT = REPO / "systemd" / "ccbmgr@.service"


def test_sigterm_stops_the_scan_and_parameters_survive(site):
    site.start()
    site.start_scan(scanLength=600, source="M87", scanNumber=30, ports=[9, 14])
    site.wait_rows(1)
    before = site.client.get_param()
    site.daemon.terminate()
    assert site.daemon.wait(30) == 0
    site.start_daemon()
    scan = site.client.get_status()["last_scan"]
    assert (scan["end"], scan["missing"]) == ("stopped", 0)
    assert check_pattern_scan(scan) == list(range(scan["rows"]))
    assert fits.getval(scan["path"], "ENDCAUSE", "DATA") == "the manager was shut down"
    assert site.client.get_param() == before | {"scanNumber": 31}
    assert "Traceback" not in site.log.read_text()


def test_those_who_wait_on_a_scan_learn_that_sigterm_has_stopped_it(site):
    site.start()
    command = site.spawn("scan", "--url", site.url, "--json", "scanLength=600")
    site.wait_state("Running")
    site.wait_rows(1)
    site.daemon.terminate()
    scan = site.client.wait_for_scan(30)
    assert json.loads(command.communicate(timeout=30)[0]) == scan
    assert (scan["end"], command.returncode, site.daemon.wait(30)) == ("stopped", 0, 0)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_start_that_hangs_on_the_disk_can_be_ended(site, number):
    folder = site.folder / "data" / ".ccbmgr" / "CCB26_40"
    folder.mkdir(parents=True)
    os.mkfifo(folder / "state.json")
    site.configure()
    daemon = site.spawn("serve", "--config", site.config)
    wait_until((folder / "lock").exists)
    daemon.send_signal(number)
    assert daemon.wait(30) == -number


def test_the_daemon_needs_no_standard_output(site):
    site.requests = f"ipc://{site.folder}/requests"
    site.configure()
    site.spawn("serve", "--config", site.config, program=["sh", "-c", 'exec "$@" >&-', "", *CCBMGR])
    wait_until((site.folder / "requests").exists)
    with Client(site.requests, timeout=20) as client:
        assert client.get_status()["state"] == "Off"


def test_a_parameter_is_safe_once_its_reply_has_come(site):
    site.start().set_param(source="kept")
    site.kill_daemon()
    site.start_daemon()
    assert site.client.get_param("source") == "kept"


def refusal(site, *options, status=1):
    process = site.spawn("serve", "--config", site.config, *options, stderr=subprocess.PIPE)
    _, errors = process.communicate(timeout=60)
    errors = re.sub(r"\A.* Starting ccbmgr \S+\n", "", errors)
    assert (process.returncode, len(errors.splitlines())) == (status, 1), errors
    return errors


def test_what_keeps_a_daemon_from_starting_is_said_in_one_line(site):
    site.start()
    assert f"another manager (process {site.daemon.pid}) is already running" in refusal(site)
    site.requests = site.url
    site.configure("fits.data_dir = 'other'")
    assert f"cannot listen on {site.url}: Address already in use" in refusal(site)
    site.configure("fits.data_dir = 'site.toml'")
    assert "cannot write" in refusal(site)
    assert site.client.get_status()["state"] == "Ready"


def test_only_what_needs_a_person_gets_the_status_that_ends_restarts(site):
    option = ("--config-error-status", 78)
    assert "cannot read" in refusal(site, *option, status=78)
    site.configure("wrong = 1")
    assert "unknown key" in refusal(site)
    assert "unknown key" in refusal(site, *option, status=78)

    site.configure(all_ports=True)
    cabling = site.folder / "all.cabling"
    cabling.write_text("Rcvr26_40:J1 -> CCB26_40:J17")
    assert "J17" in refusal(site, *option, status=78)
    cabling.unlink()
    assert "cannot read" in refusal(site, *option)

    site.configure("fits.data_dir = 'site.toml'")
    assert "cannot write" in refusal(site, *option)
    site.configure("control.secret_key = 's'\ncontrol.client_keys = 'clients'")
    assert "cannot read" in refusal(site, *option)
    (site.folder / "clients").mkdir()
    assert "holds no .key file" in refusal(site, *option, status=78)
    site.requests = f"ipc://{site.folder}/not/yet"
    site.configure()
    assert "cannot listen" in refusal(site, *option)


def test_the_watchdog_s_signal_leaves_a_traceback(site):
    site.start()
    site.daemon.send_signal(signal.SIGABRT)
    assert site.daemon.wait(30) == -signal.SIGABRT
    assert re.search(r'cli/serve.py", line \d+ in serve', site.log.read_text())


def test_the_daemon_starts_with_the_server_down_and_finds_it_later(site):
    site.start_daemon(state="Off")
    (message,) = wait_until(lambda: site.client.get_status()["messages"])
    assert (message["level"], "Connection refused" in message["text"]) == ("Error", True)
    site.start_sim()
    site.wait_state("Ready")
    assert site.client.get_status()["status"] == "clear"


def test_systemd_hears_ready_watchdog_and_stopping_and_the_journal_gets_priorities(site):
    site.log.touch()
    journal = f"{site.log.stat().st_dev}:{site.log.stat().st_ino}"
    name = f"ccbmgr-test-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notify:
        notify.bind(f"\0{name}")
        notify.settimeout(30)
        systemd = {
            "NOTIFY_SOCKET": f"@{name}",
            "WATCHDOG_USEC": "600000",
            "JOURNAL_STREAM": journal,
        }
        site.start_daemon(state="Off", env=os.environ | systemd)
        assert notify.recv(4096) == b"READY=1"
        assert [notify.recv(4096).split(b"\n")[0] for _ in range(2)] == [b"WATCHDOG=1"] * 2
        wait_until(lambda: site.client.get_status()["messages"])  # an error, as there is no server
        site.daemon.terminate()
        wait_until(lambda: notify.recv(4096) == b"STOPPING=1")
    assert site.daemon.wait(30) == 0
    assert {line[:3] for line in site.log.read_text().splitlines()} == {"<6>", "<3>"}


@pytest.mark.parametrize(
    "unit", [UNIT, UNIT.with_name("ccbmgr-web@.service")], ids=["daemon", "page"]
)
def test_the_units_are_valid_and_sandboxed(unit):
    analyze = program("systemd-analyze")
    verified = subprocess.run([analyze, "verify", unit], capture_output=True, text=True)
    assert (verified.returncode, verified.stderr) == (0, "")
    rating = subprocess.check_output([analyze, "security", "--offline=true", unit], text=True)
    assert float(re.search(r"Overall exposure level for .*: ([\d.]+)", rating)[1]) <= 2.5


def test_the_sandbox_allows_every_system_call_that_the_daemon_makes(site):
    def calls_in(name):
        if not name.startswith("@"):
            return {name}
        listing = subprocess.check_output(
            [program("systemd-analyze"), "syscall-filter", name], text=True
        )
        return set().union(*map(calls_in, re.findall(r"(?m)^ +([@\w-]+)$", listing)))

    allowed = set()
    for deny, names in re.findall(r"(?m)^SystemCallFilter=(~?)(.*)", UNIT.read_text()):
        named = set().union(*map(calls_in, names.split()))
        allowed = allowed - named if deny else allowed | named

    trace = site.folder / "trace"
    traced = [program("strace"), "-f", "-o", trace, *CCBMGR]
    site.start(f"console.url = '{site.folder}/tty'", sim=("--console", "tty"), program=traced)
    try:
        assert site.scan()["end"] == "complete"
    finally:
        psutil.Process(site.daemon.pid).children()[0].terminate()
    assert site.daemon.wait(30) == 0
    made = set(re.findall(r"(?m)^\d+ +(\w+)\(", trace.read_text()))
    assert "fdatasync" in made
    assert made - allowed == set()


def test_the_daemon_loads_no_extra():
    code = "import sys, ccbmgr.cli.serve; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert loaded & {"fitsio", "matplotlib", "aiohttp", "astropy", "rich"} == {"fitsio"}
