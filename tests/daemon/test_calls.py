from pathlib import Path

import pytest
from astropy.io import fits

from ccbmgr import CallRefused
from ccbmgr.base.times import from_iso, iso
from tests.support.scans import check_pattern_scan
from tests.support.tools import wait_until


def refused(kind, text):
    return pytest.raises(CallRefused, match=text, check=lambda error: error.kind == kind)


def test_scans_run_back_to_back_with_their_own_set_ups(rig):
    first = rig.scan(source="one", projectId="P1", scanNumber=41)
    second = rig.scan(source="two", tint=0.001, ports=[16, 10])
    assert check_pattern_scan(first) == list(range(50))
    assert check_pattern_scan(second) == list(range(250))
    assert [fits.getval(scan["path"], "OBJECT") for scan in (first, second)] == ["one", "two"]
    assert fits.getdata(second["path"], "PORT")["PORT"].tolist() == [10, 16]
    assert (second["number"], rig.client.get_param("scanNumber")) == (42, 43)
    name = first["start"].replace("-", "_").replace("T", "_")
    assert first["path"] == f"{rig.folder}/data/P1/CCB26_40/{name}.fits"
    assert rig.client.get_scans() == [first, second]


def test_a_refused_set_changes_nothing(rig):
    before = rig.client.get_param()
    with refused("ParameterError", "samp_per_state cannot be 3"):
        rig.client.set_param(source="new", samp_per_state=3)
    with refused("ParameterError", "names port 1 with no receiver cabled; choose from ports 9, "):
        rig.client.set_param(source="new", ports=[1, 9])
    with refused("ConfigError", "my.conf, line 2: phase_switch_dt"):
        rig.client.configure("ccb.source = 'new'\nccb.bswfreq = 20\ntint = 0.01", "my.conf")
    with refused("ParameterError", "starttime cannot be"):
        rig.client.start("2020-01-01T00:00:00")
    assert rig.client.get_param() == before
    assert (rig.status()["state"], rig.status()["last_scan"]) == ("Ready", None)


def test_help_covers_every_parameter_and_call(rig):
    assert rig.client.help_param().keys() == rig.client.get_param().keys()
    assert "from 250 up to 65535" in rig.client.help_param("samp_per_state")
    methods = rig.client.list_methods()
    assert all(text and hasattr(rig.client, name) for name, text in methods.items())


@pytest.mark.parametrize(("call", "end"), [("stop", "stopped"), ("abort", "aborted")])
def test_a_committed_scan_is_frozen_and_leaves_no_file_if_called_off(rig, call, end):
    status = rig.client.start(iso(rig.clock.now() + 3600))
    assert (status["state"], status["scan"]["expected"]) == ("Committed", 2000)
    for proc in ("set_param", "start", "prepare", "on", "off", "standby"):
        with refused("StateError", f"{proc} is not possible in state Committed"):
            rig.client.call(proc)
    status = rig.client.call(call)
    assert (status["state"], status["scan"]) == ("Ready", None)
    assert [status["last_scan"][key] for key in ("end", "rows", "path")] == [end, 0, None]
    assert not (rig.folder / "data" / "JUNK").exists()
    assert rig.client.call(call)["last_scan"] == status["last_scan"]
    rig.check_next_scan()


def test_stop_keeps_every_integration_that_had_ended(rig):
    start_s = from_iso(rig.start(scanLength=600, tint=0.001)["start"])
    rig.wait_rows(1)
    ended = int((rig.clock.now() - start_s) / 0.001)
    scan = rig.client.stop()["last_scan"]
    assert (scan["end"], scan["missing"]) == ("stopped", 0)
    assert len(check_pattern_scan(scan)) >= ended - 1


def test_stop_does_not_wait_out_a_long_integration(rig, monkeypatch):
    monkeypatch.setattr("ccbmgr.scan.machine.DRAIN_S", 3600)
    rig.start(scanLength=3600, bswfreq=0.1, tint=1000)
    rig.client.stop()
    rig.start(scanLength=600, bswfreq=4, tint=0.005)
    rig.wait_rows(1)
    assert rig.client.stop()["last_scan"]["end"] == "stopped"
    rig.client.set_param(bswfreq=0.1, tint=1000)
    rig.client.prepare()
    with rig.client.subscribe("quicklook") as looks:
        assert looks.receive(20) is not None


def test_standby_off_and_on(rig):
    def received():
        return rig.status()["counters"]["received"]

    assert rig.client.standby()["state"] == "Standby"
    with refused("StateError", "start is not possible in state Standby; it needs Ready"):
        rig.client.start()
    rig.inject("cut=0")
    wait_until(lambda: rig.status()["counters"]["reconnects"] == 1)
    with rig.client.subscribe("monitor") as readings:
        counts = [(readings.receive(20), received())[1] for _ in range(2)]
    assert (counts[0], rig.status()["state"]) == (counts[1], "Standby")

    status = rig.client.off()
    assert (status["state"], status["status"]) == ("Off", "clear")
    assert rig.client.set_param(source="set while off")["source"] == "set while off"
    assert rig.client.standby()["state"] == "Standby"
    assert rig.client.on()["state"] == "Ready"
    wait_until(lambda: received() > counts[1])
    rig.check_next_scan()


def test_recabling_needs_no_restart(rig):
    rig.cabling.write_text("Rcvr26_40:J9 -> CCB26_40:J2\nRcvr26_40:J13 -> CCB26_40:J3\n")
    assert [port["port"] for port in rig.client.prepare()["ports"]] == [2, 3]
    rig.cabling.write_text("Rcvr26_40:J9 -> CCB26_40:J4\n")
    assert fits.getdata(rig.scan()["path"], "PORT")["PORT"].tolist() == [4]

    rig.client.set_param(ports=[4])
    rig.cabling.write_text("Rcvr26_40:J9 -> CCB26_40:J5\n")
    with refused("ParameterError", "port 4 with no receiver cabled"):
        rig.client.start()
    assert rig.client.set_param(ports=[5])["ports"] == [5]
    rig.cabling.write_text("Rcvr26_40:J9 -> CCB26_40:J17\n")
    with refused("ConfigError", "site.cabling, line 1"):
        rig.client.prepare()
    assert (rig.status()["state"], rig.client.get_param("ports")) == ("Ready", [5])


def test_set_up_warnings_come_and_go(rig):
    assert rig.status()["status"] == "clear"
    rig.client.set_param(tint=0.2)
    assert (rig.status()["status"], list(rig.messages())) == ("Warning", ["setup.overflow"])
    rig.client.set_param(tint=0.005)
    assert rig.status()["status"] == "clear"


def test_events(rig):
    events = []

    def heard(condition):
        while not any(map(condition, events)):
            events.append(subscription.receive(20))

    with rig.client.subscribe() as subscription:
        heard(lambda event: event.topic == "status")  # a late subscriber catches up
        heard(lambda event: event.topic == "quicklook")
        rig.client.set_param(tint=0.2)
        scan = rig.scan(tint=0.005)
        heard(lambda event: event.data.get("last_scan") and event.data["state"] == "Ready")
        heard(lambda event: event.topic == "monitor" and event.data["sensors"])

    def of(topic):
        return [event.data for event in events if event.topic == topic]

    numbers = [event.data["seq"] for event in events]
    assert numbers == list(range(numbers[0], numbers[0] + len(events)))
    states = list(dict.fromkeys(status["state"] for status in of("status")))
    assert states == ["Ready", "Activating", "Committed", "Running", "Stopping"]
    assert [(e["event"], e["path"]) for e in of("scan")] == [
        (e, scan["path"]) for e in ("begin", "end")
    ]
    assert [(e["id"], e["active"]) for e in of("message")] == [
        ("setup.overflow", a) for a in (1, 0)
    ]
    assert all(2000 < power < 2500 for power in of("quicklook")[0]["power"])
    assert Path(scan["path"]).is_absolute()


def test_faults_in_the_data_are_seen_between_scans_and_during_them(rig):
    rig.inject("dead=9", "dead=10")
    wait_until(lambda: rig.wait_message("data.no_signal")["ports"] == [9, 10])
    rig.client.set_param(ports=[10, 11, 12])
    wait_until(lambda: rig.messages()["data.no_signal"]["ports"] == [10])
    rig.remove("dead")
    rig.inject("no-cal=11")
    rig.start(selftest=False, scanLength=600, YR_on_integs=4)
    assert rig.wait_message("data.no_cal")["ports"] == [11]
    # The message can come from the integrations before the start, so wait for the scan's own.
    wait_until(lambda: "data.no_cal" in rig.status()["scan"].get("troubles", {}))
    rig.remove("no-cal")
    wait_until(lambda: rig.status()["status"] == "clear")
    assert rig.client.stop()["last_scan"]["troubles"]["data.no_cal"] == [11]


def test_sensors_follow_the_configured_limits(make_rig):
    rig = make_rig("monitor.stale_after = 1.5\n[sensors.fan]\nunit = 'rpm'\nerror_below = 500")
    rig.inject("monitor=fan:100")
    assert "fan reads 100 rpm, under its limit of 500" in rig.wait_message("sensor.fan")["text"]
    rig.inject("no-monitor")
    rig.wait_message("monitor.stale")
    assert {sensor["status"] for sensor in rig.client.get_sensors().values()} == {"Error"}


def test_the_server_s_log_lines_are_relayed_within_a_limit(rig, caplog):
    with rig.client.subscribe("log", "status") as events:
        events.receive(20)
        rig.inject("log-flood=500")
        lines = []
        while not any("dropped" in line for line in lines):
            if (event := events.receive(20)).topic == "log":
                lines.append(event.data["text"])
    dropped = rig.status()["counters"]["server_lines_dropped"]
    assert len([line for line in lines if line.startswith("flood")]) + dropped == 500
    assert dropped > 400
    assert "Server: flood line 1 of 500" in caplog.messages
