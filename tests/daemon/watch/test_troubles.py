"""A scan is called clean exactly when its data are: in the messages, the record and the file."""

import shutil
from pathlib import Path

import pytest
from astropy.io import fits

import ccbmgr
from ccbmgr.archive.recovery import recover
from ccbmgr.base.times import from_iso, iso
from ccbmgr.link import codec
from ccbmgr.verify.checker import verify_file
from tests.support.scans import check_pattern_scan
from tests.support.tools import fitsverify, wait_until

SKY = {"selftest": False, "cal_off_integs": 12, "XL_on_integs": 4, "YR_on_integs": 4}
ALL = list(range(9, 17))


def ports_in_file(path):
    return {name: list(t.ports) for name, t in ccbmgr.read_scan(path).troubles.items()}


@pytest.mark.parametrize(
    ("fault", "name", "ports", "verifies"),
    [
        ("clock=-0.3@200", "data.time", [], False),
        ("ignore=set-timing", "data.time", [], False),
        ("ignore=set-cal-diode", "data.cal_flags", [], False),
        ("unusable@20", "data.unusable", [], True),
        ("stuck=9,10@20", "data.stuck", [9, 10], True),
        ("dropouts=11@20", "data.no_signal", [11], True),
        ("unplugged=13@20", "data.no_signal", [13], True),
        ("jitter=1e-4@20", "data.time", [], False),
        ("hot-load=12@20", "data.level", [12], True),
        ("saturated=16@20", "data.overflow", [16], True),
        ("swapped-diodes@20", "data.swapped", ALL, True),
        ("swapped-cable=10,14@20", "data.swapped", [10, 14], True),
        ("stopped-switch=A@20", "data.no_switching", ALL, True),
        ("no-cal=15@20", "data.no_cal", [15], True),
        ("monitor=pps_ok:0@20", "sensor.pps_ok", [], True),
        ("drop=3@20", "scan.gaps", [], True),
    ],
)
def test_each_fault_is_said_and_is_in_the_file_however_the_scan_ends(
    rig, tmp_path, fault, name, ports, verifies
):
    rig.inject(fault)
    path = rig.start(scanLength=600, tint=0.01, **SKY)["path"]
    wait_until(lambda: name in rig.status()["scan"].get("troubles", {}))
    wait_until(lambda: rig.wait_message(name).get("ports", []) == ports)
    wait_until(lambda: Path(path).exists() and ports_in_file(path).get(name) == ports)
    state = rig.folder / "data" / ".ccbmgr" / "CCB26_40" / "state.json"
    wait_until(lambda: f'"{name}"' in state.read_text())
    killed = Path(shutil.copy(path, tmp_path / "killed.fits"))
    rig.remove(fault.partition("=")[0].partition("@")[0])

    scan = rig.client.stop()["last_scan"]
    recover(killed)
    fitsverify(path)
    assert scan["end"] == "stopped"
    assert scan["troubles"] == ports_in_file(path)
    assert scan["troubles"][name] == ports_in_file(killed)[name] == ports
    assert verify_file(Path(path)).ok == verifies
    assert name in rig.messages()["scan.troubles"]["text"]
    assert scan["missing"] == 3 * (name == "scan.gaps")  # a trouble drops no row


def test_a_healthy_scan_is_clean_everywhere(rig):
    scan = rig.scan(scanLength=1, **SKY)
    assert ("troubles" in scan, rig.status()["status"]) == (False, "clear")
    assert fits.getval(scan["path"], "NTROUBLE", "DATA") == 0


def test_the_site_s_limits_hold_in_the_daemon_and_in_its_file(make_rig):
    rig = make_rig("[quality]\noff = ['data.stuck']\ntime_tolerance = 1e-4")
    rig.inject("stuck=9", "jitter=1e-4")
    scan = rig.scan(selftest=False)
    assert ("troubles" in scan, rig.status()["status"]) == (False, "clear")
    header = fits.getheader(scan["path"])
    assert (header["CHKOFF1"], header["CHKTIME"]) == ("data.stuck", 1e-4)
    assert verify_file(Path(scan["path"])).ok


def test_a_fault_that_has_cleared_is_still_on_the_record_with_its_times(rig):
    rig.inject("dead=9@100")
    rig.start(scanLength=600, **SKY)
    rig.wait_message("data.no_signal")
    rig.remove("dead")
    rig.wait_cleared("data.no_signal")
    scan = rig.client.stop()["last_scan"]
    first_s, last_s = scan["trouble_times"]["data.no_signal"]
    assert first_s == 0.5 < last_s < scan["rows"] * 0.005 - 0.5
    assert rig.status()["status"] == "Warning"
    rig.check_next_scan()
    assert rig.status()["status"] == "clear"


def test_the_very_last_row_is_judged(rig):
    rig.inject("dead=9@49")
    scan = rig.scan(**SKY)
    assert ccbmgr.read_scan(scan["path"]).troubles["data.no_signal"].first_s == 0.245


def test_clocks_that_disagree_and_a_cut_link_leave_a_trace(rig):
    rig.start(scanLength=600)
    rig.wait_rows(1)
    rig.clock.stepped += 5
    rig.wait_message("server.clock")
    rig.clock.stepped -= 5
    rig.wait_cleared("server.clock")
    rig.inject("cut=0.2")
    wait_until(lambda: rig.status()["scan"]["missing"])
    assert list(ports_in_file(rig.client.stop()["last_scan"]["path"])) == [
        "server.clock",
        "link",
        "scan.gaps",
    ]


def test_a_scan_of_the_sky_that_was_to_be_the_test_pattern(rig):
    rig.inject("ignore=set-sample-type")
    assert rig.scan()["troubles"] == {"data.pattern": ALL}


def test_what_was_mended_before_the_start_is_no_trouble(rig):
    rig.inject("saturated=9", "monitor=pps_ok:0")
    rig.wait_message("data.overflow"), rig.wait_message("sensor.pps_ok")
    start_s = int(rig.clock.now()) + 60
    rig.client.start(iso(start_s), {"tint": 0.2, "scanLength": 0.6})
    rig.remove("saturated"), rig.remove("monitor")
    wait_until(lambda: rig.client.get_sensors()["pps_ok"]["value"] == 1)
    rig.skip_to(start_s)
    assert "troubles" not in rig.finish()


def test_a_point_that_the_server_no_longer_has_is_forgotten_by_off_and_on(rig):
    rig.inject("monitor=fan:nan")
    rig.wait_message("sensor.fan")
    rig.remove("monitor")
    rig.client.off()
    assert rig.client.on()["status"] == "clear"
    assert "fan" not in wait_until(rig.client.get_sensors)


def test_a_scan_that_is_armed_again_on_a_simulator_says_so(make_rig, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(codec.Greeting, "to_wire", lambda _: (b"CCB1", 1, False))
        rig = make_rig()
        start_s = int(rig.clock.now()) + 60
        assert not rig.client.start(iso(start_s), {"scanLength": 0.1})["simulated"]
    rig.inject("reboot=0")
    assert "now a simulator answers" in rig.wait_message("scan.other_server")["text"]
    rig.wait_armed()
    rig.skip_to(start_s)
    scan = rig.finish()
    assert fits.getval(scan["path"], "SIMULATE") == 1
    assert ports_in_file(scan["path"]) == {"scan.other_server": []}


def test_a_scan_number_that_a_project_already_has_is_warned_of(rig):
    def scan(**parameters):
        rig.start(selftest=False, scanLength=600, **parameters)
        rig.wait_rows(1)
        return rig.client.stop()["last_scan"]

    clean = [scan(projectId="A"), scan(), scan(projectId="B", scanNumber=1)]
    assert [each.get("troubles") for each in clean] == [None] * 3
    rig.start(selftest=False, scanLength=600, projectId="A")
    assert Path(clean[1]["path"]).name in rig.wait_message("scan.number")["text"]
    rig.wait_rows(1)
    again = rig.client.stop()["last_scan"]
    assert (again["number"], ports_in_file(again["path"])) == (2, {"scan.number": []})


def test_a_wrong_number_at_1_khz_costs_one_row(rig):
    rig.inject("jump=64@390")
    scan = rig.scan(tint=0.001, scanLength=0.6)
    assert check_pattern_scan(scan) == [n for n in range(600) if n != 390]


def test_slow_acknowledgements_lose_nothing_at_a_stop(rig):
    start_s = from_iso(rig.start(scanLength=600, tint=0.1)["start"])
    rig.inject("slow-acks=0.03")
    rig.wait_rows(1)
    wait_until(lambda: (rig.clock.now() - start_s) % 0.1 < 0.03)
    scan = rig.client.stop()["last_scan"]
    assert (scan["missing"], "troubles" in scan) == (0, False)


def test_odd_frames_of_both_kinds_make_one_message_in_plain_words(rig, caplog):
    rig.inject(*["unknown-frame", "malformed-frame"] * 100)
    wait_until(lambda: rig.status()["counters"]["skipped_frames"] == 200)
    message = rig.messages()["server.frames"]
    assert (message["level"], "8 bytes long, where 20 are" in message["text"]) == (
        "Warning",
        True,
    )
    assert sum("[server.frames]" in line for line in caplog.messages) == 1


def test_unknown_frames_do_not_keep_up_the_warning_of_a_malformed_one(rig):
    rig.inject("malformed-frame")
    rig.wait_message("server.frames")
    for count, level in ((2, "Warning"), (3, "Notice")):
        rig.skip_to(rig.clock.now() + 40)
        rig.inject("unknown-frame")
        wait_until(lambda count=count: rig.status()["counters"]["skipped_frames"] == count)
        assert rig.messages()["server.frames"]["level"] == level


def test_a_row_that_was_in_doubt_and_is_kept_is_not_said_to_be_left_out(rig):
    rig.inject("drop=1@2", "clock=0.3@3")
    scan = rig.scan(tint=0.2, scanLength=1.4)
    assert (scan["rows"], "data.time" in scan["troubles"]) == (6, True)
    assert "scan.rejected" not in rig.messages()
