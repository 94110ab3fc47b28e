"""Nothing on the side may hold up the rows, and a network file system may come and go."""

import contextlib
import errno
import fcntl
import os
import re
import shutil
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import fitsio
import pytest
from astropy.io import fits

from ccbmgr.base.times import iso
from ccbmgr.daemon import calls
from ccbmgr.link.driver import Driver
from ccbmgr.verify.checker import verify_file
from tests.support.disks import failing, stalled
from tests.support.rig import Rig
from tests.support.scans import check_pattern_scan
from tests.support.sky import simulator_s_cal
from tests.support.tools import FIXTURES, wait_until


@pytest.fixture
def impatient_shutdown(monkeypatch):
    """Only for a test whose disk is still stalled at its end. Others must not race this."""
    monkeypatch.setattr("ccbmgr.daemon.shutdown.LAST_PATIENCE_S", 0.5)
    monkeypatch.setattr("ccbmgr.daemon.watch.server.CLOSE_PATIENCE_S", 0.5)


@contextlib.contextmanager
def locked(folder):
    folder.mkdir(parents=True, exist_ok=True)
    fd = os.open(folder, os.O_RDONLY)
    fcntl.flock(fd, fcntl.LOCK_EX)
    try:
        yield
    finally:
        os.close(fd)


def logged_scans(folder):
    path = folder / "data" / "JUNK" / "ScanLog.fits"
    rows = fits.getdata(path) if path.exists() else []
    return [(row["SCAN"], row["FILEPATH"][:9]) for row in rows if row["FILEPATH"][:4] == "SCAN"]


def test_a_lock_on_the_scan_log_holds_up_the_log_and_no_row(make_rig, monkeypatch):
    monkeypatch.setattr("ccbmgr.archive.scan_log.LOCK_PATIENCE_S", 100)
    rig = make_rig("fits.standalone = true")
    with locked(rig.folder / "data" / "JUNK"):
        rig.check_next_scan()
        rig.check_next_scan()
        assert logged_scans(rig.folder) == []
    whole = [(n, words) for n in (1, 2) for words in ("SCAN STAR", "SCAN FINI")]
    wait_until(lambda: logged_scans(rig.folder) == whole)


def test_a_lock_that_is_kept_is_reported_and_the_log_is_completed_at_the_next_start(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("ccbmgr.archive.scan_log.LOCK_PATIENCE_S", 0.1)
    with locked(tmp_path / "data" / "JUNK"):
        for scans in (2, 0):
            with Rig(tmp_path, "fits.standalone = true") as rig:
                for _ in range(scans):
                    rig.check_next_scan()
                assert "kept its folder locked" in rig.wait_message("scan.side_files")["text"]
    shutil.rmtree(tmp_path / "data" / "JUNK" / "IF")  # as if their turn had not come
    with Rig(tmp_path, "fits.standalone = true") as rig:
        wait_until(lambda: len(logged_scans(tmp_path)) == 4)
        assert len(list(tmp_path.glob("data/JUNK/IF/*.fits"))) == 2


@pytest.mark.parametrize("python", ["as it is", "without memfd_create"])
def test_fitsio_is_never_given_a_file_that_could_stall(tmp_path, monkeypatch, python):
    opened, real = set(), fitsio.FITS

    def spy(name, *arguments):
        opened.add(name if name == "mem://" else re.split(r" |/[^/]+$", os.readlink(name)[1:])[0])
        return real(name, *arguments)

    monkeypatch.setattr(fitsio, "FITS", spy)
    if python == "without memfd_create":
        monkeypatch.delattr(os, "memfd_create", raising=False)
    shutil.copytree(FIXTURES / "1.0" / "killed", tmp_path, dirs_exist_ok=True)
    simulator_s_cal().writeto(tmp_path / "cal.fits")
    with Rig(tmp_path, "cal_file = 'cal.fits'\nfits.standalone = true") as rig:
        rig.scan()
        wait_until(lambda: len(opened) > 1)  # the cal file is read in the background
    assert opened == {"mem://", "memfd:fits" if hasattr(os, "memfd_create") else "dev/shm"}


@pytest.mark.usefixtures("impatient_shutdown")
@pytest.mark.parametrize(("folder", "said"), [("logs", "log_dir has"), ("data", "data_dir has")])
def test_a_stalled_folder_cannot_hang_the_shutdown_or_put_blame_on_the_server(
    tmp_path, monkeypatch, caplog, folder, said
):
    monkeypatch.setattr("ccbmgr.daemon.shutdown.SCAN_PATIENCE_S", 1.5 if folder == "data" else 60)
    with contextlib.ExitStack() as stall:
        with Rig(tmp_path) as rig:
            rig.start(scanLength=600)
            rig.wait_rows(1)
            waiting = stall.enter_context(stalled(tmp_path / folder))
            assert waiting.wait(20)
            switch_off = Driver.switch_off

            async def then_time_passes(driver):
                await switch_off(driver)
                rig.clock.skipped += 60

            monkeypatch.setattr(Driver, "switch_off", then_time_passes)
        assert f"{said} stalled" in caplog.text
        assert [line for line in caplog.messages if "CCB server" in line] == []


@pytest.mark.usefixtures("impatient_shutdown")
def test_a_stalled_log_folder_does_not_hold_up_the_start(tmp_path, monkeypatch):
    monkeypatch.setattr("ccbmgr.daemon.recording.restart.PATIENCE_S", 0.3)
    shutil.copytree(FIXTURES / "1.0" / "killed", tmp_path, dirs_exist_ok=True)
    with stalled(tmp_path / "logs") as waiting, Rig(tmp_path) as rig:
        assert waiting.wait(20)
        rig.client.set_param(ports="all")
        rig.check_next_scan()


def test_a_stalled_name_service_does_not_keep_a_cut_link_down(rig, monkeypatch):
    released, real = threading.Event(), socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda *a, **k: released.wait() and real(*a, **k))
    try:
        rig.inject("cut=0.2@20")
        scan = rig.scan(scanLength=1)
        assert (scan["end"], check_pattern_scan(scan)[:20]) == ("complete", list(range(20)))
    finally:
        released.set()


def test_a_name_that_cannot_be_looked_up_is_not_blamed_on_the_server(tmp_path, monkeypatch):
    answering, real = threading.Event(), socket.getaddrinfo
    errors = [socket.gaierror(socket.EAI_NONAME, "Name or service not known")]

    def look_up(host, port, **options):
        if port is None and answering.wait(60) and errors:
            raise errors[0]
        return real(host, port, **options)

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    monkeypatch.setattr(Rig, "wait_state", lambda *_: None)
    with Rig(tmp_path, "server.timeout = 1.25") as rig:
        text = rig.wait_message("server.name")["text"]
        assert ("more than 1.25 s" in text, "name service" in text) == (True, True)
        answering.set()
        wait_until(lambda: "service not known" in rig.wait_message("server.name")["text"])
        assert "link" not in rig.messages()
        errors.clear()
        wait_until(lambda: (rig.status()["state"], rig.status()["status"]) == ("Ready", "clear"))


def test_a_long_observer_s_file_is_parsed_off_the_loop(rig, monkeypatch):
    parse, parsing, go_on = calls.parse_observer, threading.Event(), threading.Event()
    monkeypatch.setattr(
        calls, "parse_observer", lambda *a: parsing.set() or (go_on.wait() and parse(*a))
    )
    with ThreadPoolExecutor() as pool, rig.new_client() as other:
        reply = pool.submit(other.configure, "x = 1\n" * 20_000 + "tint = 0.01")
        assert parsing.wait(20)
        assert rig.status()["state"] == "Ready"
        go_on.set()
        assert reply.result()["tint"] == 0.01


def test_a_reboot_of_12_s_does_not_touch_a_scan_that_is_armed_for_later(rig):
    start_s = int(rig.clock.now()) + 60
    rig.client.start(iso(start_s), {"selftest": True, "scanLength": 0.25})
    rig.inject("reboot=14")
    rig.wait_message("link")
    rig.clock.skipped += 12
    with rig.client.subscribe("status") as ticks:
        assert [ticks.receive(20).data["state"] for _ in range(2)] == ["Committed"] * 2
    rig.clock.skipped += 2
    rig.wait_armed()
    rig.skip_to(start_s)
    scan = rig.finish()
    assert (check_pattern_scan(scan), "troubles" in scan) == (list(range(50)), False)


def test_a_server_whose_clock_is_13_s_behind_still_gives_its_scan(rig):
    rig.inject("clock=-13")
    rig.wait_message("server.clock")
    with rig.clock.held():
        rig.start()
        rig.clock.skipped += 11
        assert rig.next_status()["last_scan"] is None
    scan = rig.finish()
    assert (check_pattern_scan(scan), scan["troubles"]) == (list(range(50)), {"server.clock": []})


@pytest.mark.parametrize("call", ["pwrite", "fdatasync"])
@pytest.mark.parametrize("code", [errno.EIO, errno.ESTALE])
def test_a_scan_and_the_monitor_log_ride_out_an_outage(tmp_path, monkeypatch, caplog, call, code):
    monkeypatch.setattr("ccbmgr.daemon.recording.row_buffer.TRIES", 1000)
    monkeypatch.setattr("ccbmgr.daemon.recording.row_buffer.RETRY_S", 0.1)
    with Rig(tmp_path) as rig:
        rig.start(scanLength=600)
        rig.wait_rows(1)
        log = wait_until(lambda: list(tmp_path.glob("logs/*/*.fits")))[0]
        wait_until(lambda: fits.getval(log, "NAXIS2", 1))
        with failing(call, code):
            assert os.strerror(code) in rig.wait_message("scan.disk_slow")["text"]
            rig.wait_message("disk.log")
        rig.wait_cleared("disk.log")
        scan = rig.client.stop()["last_scan"]
    assert (scan["end"], scan["missing"], "troubles" in scan) == ("stopped", 0, False)
    assert len(check_pattern_scan(scan)) > 400
    (reopened,) = (line for line in caplog.messages if "is opened again" in line)
    assert reopened.endswith(os.strerror(code))
    assert list(tmp_path.glob("logs/*/*.fits")) == [log]
    assert verify_file(log).ok
    assert fits.getdata(log)["PPS_OK"].all()


def test_low_disk_space_is_warned_of_beforehand(make_rig, monkeypatch):
    monkeypatch.setattr("ccbmgr.daemon.recording.project_files.SPACE_EVERY_S", 0.01)
    usage = shutil.disk_usage(".")._replace(free=650 * 10**6)
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: usage)
        rig = make_rig("fits.keep_free_mb = 500")
        assert "Only 150 MB is left" in rig.wait_message("disk.space")["text"]
        rig.check_next_scan()
        usage = usage._replace(free=701 * 10**6)
        rig.wait_cleared("disk.space")
