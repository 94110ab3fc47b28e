"""Each test checks every row, that rows + missing is what the scan spanned, and the next scan."""

import pytest
from astropy.io import fits

from ccbmgr import CallRefused
from ccbmgr.base.times import iso
from ccbmgr.sim.backend import Backend
from ccbmgr.verify.checker import verify_file
from tests.support.scans import START_S, check_pattern_scan
from tests.support.tools import wait_until

MIDNIGHT_S = START_S - 3 * 3600


def checked(rig, scan, end):
    assert scan["end"] == end, scan
    numbers = check_pattern_scan(scan)
    assert verify_file(rig.folder / scan["path"]).ok
    return numbers


@pytest.mark.parametrize(
    ("fault", "lost", "counter"),
    [
        ("drop=3@10", [10, 11, 12], "missing"),
        ("drop=2@0", [0, 1], "missing"),
        ("drop=1@49", [49], "missing"),
        ("repeat@10", [], "rejected"),
        ("swap@10", [10], "rejected"),
        ("misnumber@10", [10], "rejected"),
        ("stragglers=4@10", [], "strays"),
        ("unknown-frame@10", [], "skipped_frames"),
    ],
)
def test_faults_in_the_stream(rig, fault, lost, counter):
    rig.inject(fault)
    numbers = checked(rig, rig.scan(), "complete")
    assert numbers == [number for number in range(50) if number not in lost]
    assert rig.status()["counters"][counter] > 0
    assert ("scan.gaps" in rig.messages()) == bool(lost)
    rig.check_next_scan()
    assert "scan.gaps" not in rig.messages()


@pytest.mark.parametrize(
    ("fault", "said"),
    [("cut=0.3", "closed the"), ("garbage", "framing was lost"), ("silent=600", "1.25 s")],
)
def test_the_scan_goes_on_in_the_same_file_after_the_link_is_lost(make_rig, caplog, fault, said):
    rig = make_rig("server.timeout = 1.25")
    rig.inject(f"{fault}@20")
    rig.start(scanLength=600)
    wait_until(lambda: any("[link]" in line for line in caplog.messages))
    rig.inject("silent=0")
    wait_until(lambda: rig.status()["scan"]["missing"])
    scan = rig.client.stop()["last_scan"]
    numbers = checked(rig, scan, "stopped")
    assert numbers[:20] == list(range(20))
    assert numbers[20:] == list(range(20 + scan["missing"], scan["rows"] + scan["missing"]))
    assert any("[link]" in line and said in line for line in caplog.messages)
    assert "link" not in rig.messages()
    assert rig.status()["counters"]["reconnects"] == 1
    rig.check_next_scan()


def test_a_scan_whose_end_falls_in_a_cut_is_complete(rig):
    rig.inject("cut=0.4@30")
    assert checked(rig, rig.scan(), "complete") == list(range(30))
    rig.check_next_scan()


def test_past_the_grace_time_the_scan_is_a_fault(rig):
    rig.inject("cut=20@20")
    with rig.clock.held():
        rig.start(scanLength=600)
        rig.clock.skipped += 0.2
        rig.wait_message("link")
        rig.clock.skipped += 8
        assert rig.next_status()["state"] == "Running"
    rig.clock.skipped += 2.5
    scan = rig.finish()
    assert checked(rig, scan, "fault") == list(range(20))
    assert scan["missing"] >= 2000
    assert "link to the CCB server" in fits.getval(scan["path"], "ENDCAUSE", "DATA")
    assert (rig.status()["state"], rig.status()["status"]) == ("Off", "Fault")
    rig.clock.skipped += 10
    rig.check_next_scan()


def test_a_server_that_comes_back_without_our_scan(rig):
    rig.inject("reboot=0.1@20")
    scan = rig.scan(scanLength=600)
    assert checked(rig, scan, "fault") == list(range(20))
    assert "no longer running this scan" in rig.messages()["scan.fault"]["text"]
    rig.check_next_scan()


def test_a_server_that_stays_linked_and_sends_no_integrations(rig):
    rig.inject("no-data@20")
    rig.start(scanLength=600)
    rig.wait_rows(20)
    rig.clock.skipped += 10
    scan = rig.finish()
    assert checked(rig, scan, "fault") == list(range(20))
    assert "sent no integration" in scan["reason"]
    rig.remove("no-data")
    rig.check_next_scan()


@pytest.mark.parametrize("command", ["set-timing", "start-scan"])
def test_a_refused_command_refuses_the_start(rig, command):
    rig.inject(f"refuse={command}")
    with pytest.raises(CallRefused, match=r"refused S.* \(bad value\): the simulator was told"):
        rig.start()
    status = rig.status()
    assert (status["state"], status["scan"], status["last_scan"]) == ("Ready", None, None)
    assert rig.client.get_param("scanNumber") == 1
    rig.remove("refuse")
    rig.check_next_scan()
    rig.wait_cleared("server.refused")


def test_a_refused_stop_still_closes_the_file(rig, monkeypatch):
    monkeypatch.setattr("ccbmgr.scan.machine.DRAIN_S", 0.3)
    rig.start(scanLength=600)
    rig.wait_rows(1)
    rig.inject("refuse=stop-scan")
    scan = rig.client.stop()["last_scan"]
    assert checked(rig, scan, "stopped") == list(range(scan["rows"]))
    assert "refused StopScan" in rig.wait_message("server.refused")["text"]
    rig.remove("refuse")
    rig.check_next_scan()


def test_a_busy_server(rig):
    rig.inject("busy", "cut=0")
    wait_until(lambda: "busy with another manager" in rig.wait_message("link")["text"])
    assert rig.client.on()["state"] == "Off"
    rig.remove("busy")
    rig.check_next_scan()


def test_a_late_start_is_noticed_and_recorded(rig):
    rig.inject("late=0.25")
    scan = rig.scan()
    assert checked(rig, scan, "complete") == list(range(50))
    assert "began 0.250 s late" in rig.messages()["scan.late"]["text"]
    assert fits.getval(scan["path"], "UTCSTART", "DATA") % 1 == 0.25
    rig.remove("late")
    rig.check_next_scan()


def test_a_start_that_never_comes(rig):
    rig.inject("never-start")
    rig.start()
    rig.clock.skipped += 10.1
    scan = rig.finish()
    assert (scan["end"], scan["rows"], scan["missing"], scan["path"]) == ("fault", 0, 0, None)
    assert "had not started the scan" in scan["reason"]
    rig.remove("never-start")
    rig.check_next_scan()


@pytest.mark.parametrize(("offset", "said"), [(30, "30.0 s ahead of"), (-1, " s behind")])
def test_a_server_clock_that_disagrees(rig, offset, said):
    rig.inject(f"clock={offset}")
    scan = rig.scan()
    assert checked(rig, scan, "complete") == list(range(50))
    assert ("scan.late" in rig.messages()) == (offset > 0)
    wait_until(lambda: said in rig.wait_message("server.clock")["text"])
    rig.remove("clock")
    rig.check_next_scan()
    rig.wait_cleared("server.clock")


@pytest.mark.parametrize("step_s", [3600, -3600])
def test_a_step_of_the_host_s_clock_does_not_touch_the_scan(rig, step_s):
    rig.start(scanLength=1)
    rig.clock.stepped += step_s
    assert checked(rig, rig.finish(), "complete") == list(range(200))
    rig.clock.stepped -= step_s
    rig.check_next_scan()


def test_midnight(make_rig):
    rig = make_rig(now=MIDNIGHT_S - 20)
    with rig.clock.held():
        rig.clock.skipped += MIDNIGHT_S - 2.5 - rig.clock.now()
        rig.start(scanLength=1.25)
    scan = rig.finish()
    assert checked(rig, scan, "complete") == list(range(250))
    assert scan["path"].endswith("2026_01_04_23:59:59.fits")
    assert fits.getdata(scan["path"], "DATA")["DMJD"][200] == 61045
    rig.check_next_scan()


def test_the_simulator_s_own_midnight(rig):
    rig.inject("midnight=0.1")
    scan = rig.scan()
    assert checked(rig, scan, "complete") == list(range(50))
    assert fits.getdata(scan["path"], "DATA")["DMJD"][20] % 1 == 0


def test_a_server_that_reboots_before_the_start_is_armed_again(rig, caplog):
    caplog.set_level("INFO")
    rig.client.set_param(selftest=True, scanLength=0.25)
    with rig.clock.held():
        start_s = int(rig.clock.now()) + 4
        rig.client.start(iso(start_s))
        rig.inject("reboot=0")
        wait_until(lambda: sum(line.startswith("armed scan") for line in caplog.messages) == 2)
        rig.clock.skipped += start_s - rig.clock.now()
    assert checked(rig, rig.finish(), "complete") == list(range(50))
    rig.check_next_scan()


def test_a_server_that_applies_settings_at_the_command_raises_no_false_alarm(rig, monkeypatch):
    arm = Backend._arm

    def arm_and_apply(backend, tag, start_ns, now_ns):
        backend._begin_intra_scan(now_ns)
        arm(backend, tag, start_ns, now_ns)

    monkeypatch.setattr(Backend, "_arm", arm_and_apply)
    for change in ({"swtype": "none", "tint": 0.002}, {"selftest": True}):
        rig.client.set_param(**change)
        goal = rig.client.start(iso(rig.clock.now() + 3600))["counters"]["received"] + 500
        wait_until(lambda goal=goal: rig.status()["counters"]["received"] > goal)
        assert rig.messages() == {}
        rig.client.abort()
