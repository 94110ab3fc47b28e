import json
import subprocess
from pathlib import Path

import pytest

from ccbmgr.base.times import from_iso
from ccbmgr.cli.main import MODULES
from ccbmgr.instrument.setup import Setup
from tests.support.other_devices import receiver_cal
from tests.support.scans import make_plan, write_scan
from tests.support.site import free_port
from tests.support.tools import REPO, run, wait_until, without


@pytest.fixture
def ask(rig):
    return lambda *arguments: run(*arguments, "--url", rig.url)


def words(text):
    return [" ".join(line.split()) for line in text.splitlines()]


@pytest.mark.parametrize("name", MODULES)
def test_every_command_has_help(name):
    assert f"  {name} " in run("--help").stdout
    assert run(name, "--help").stdout.startswith(f"Usage: cli {name}")


def test_set_says_what_was_reached_and_what_followed(ask):
    assert words(ask("set", "tint=0.0102", "source=1234", "ports=10,9").stdout) == [
        "tint 0.01 (asked for 0.0102)",
        "source 1234",
        "ports 9,10",
        "integ_period 20 (follows; was 10)",
    ]
    assert ask("get", "source").stdout == "1234\n"
    assert json.loads(ask("get", "--json").stdout)["ports"] == [9, 10]
    assert "Legal: " in ask("get", "tint", "--describe").stdout
    assert "Warning: samp_per_state × integ_period" in ask("set", "tint=1").stderr


def test_configure(ask, tmp_path):
    path = tmp_path / "my.conf"
    path.write_bytes("receiver = 'Rcvr26_40'\r\ntint = 0.0203\r\n".encode("utf-16"))
    assert words(ask("configure", path).stdout) == [
        "tint 0.0205 (asked for 0.0203)",
        "integ_period 41 (follows; was 10)",
        "Keywords that set nothing in the CCB: receiver",
    ]
    path.write_text("\ntint = 0,005\n")
    assert ask("configure", path).stderr.startswith(
        f"Error: {path}, line 2: tint cannot be '0,005'"
    )


def test_states_and_exit_statuses(rig, ask):
    assert ask("status").stdout.startswith("CCB26_40  Ready  clear  [SIMULATED]\n")
    for command, state in [
        ("standby", "Standby"),
        ("off", "Off"),
        ("on", "Ready"),
        ("stop", "Ready"),
    ]:
        assert json.loads(ask(command, "--json").stdout)["state"] == state
    for arguments, status, said in [
        (["set", "tint=fast"], 1, "tint cannot be 'fast'"),
        (["set", "tint"], 2, "NAME=VALUE"),
        (["set", "tint=1", "tint=2"], 2, "given twice"),
        (["get", "tnit"], 1, "did you mean tint"),
        (["scan", "source=x", "tint=0.02", "--start", "noon"], 1, "starttime cannot be 'noon'"),
        (["configure", "/no/such/file"], 1, "No such file"),
        (["console"], 1, "has no console"),
        (["stats"], 2, "No such command"),
    ]:
        result = ask(*arguments)
        assert (result.exit_code, result.stdout) == (status, "")
        assert said in result.stderr
    assert [rig.client.get_param(name) for name in ("source", "tint")] == ["unknown", 0.005]
    rig.inject("cut=60")
    rig.wait_state("Off")
    result = ask("on")
    assert (result.exit_code, "No link to the CCB server" in result.stdout) == (1, True)


def test_a_command_that_calls_the_daemon_needs_only_the_control_section(rig, tmp_path, monkeypatch):
    path = tmp_path / "edited.toml"
    monkeypatch.setenv("CCBMGR_CONFIG", str(path))
    mistakes = "devcie = 'x'\n[console]\nbaud = 'fast'\n[qualty]\n"
    path.write_text(f"{mistakes}[control]\nrequests = '{rig.url}'\n")
    assert [run(name).exit_code for name in ("status", "report", "abort")] == [0, 0, 0]
    for section in ("[contrl]\nrequests", "[CONTROL]\nrequests", "[control]\nrequest"):
        path.write_text(f"{mistakes}{section} = '{rig.url}'\n")
        assert "unknown key" in run("status").stderr


@pytest.mark.parametrize("command", ["status", "watch"])
def test_no_daemon(command, monkeypatch):
    monkeypatch.setattr("ccbmgr.control.client.CONNECT_TIMEOUT_S", 0.1)
    result = run(command, "--url", f"tcp://127.0.0.1:{free_port()}")
    assert (result.exit_code, "no manager answers" in result.stderr) == (1, True)


def test_scan_prints_the_path_and_fails_if_the_scan_does(rig, ask):
    result = ask("scan", "scanLength=0.1")
    assert (result.exit_code, Path(result.stdout.strip()).exists()) == (0, True)
    rig.inject("reboot=0@5")
    result = ask("scan", "scanLength=60", "--json")
    assert (result.exit_code, json.loads(result.stdout)["end"]) == (1, "fault")
    assert "Fault: Scan 2 failed" in result.stderr


def test_a_selftest_of_a_simulator_says_so(rig, ask):
    assert words(ask("selftest", "--length", 0.1).stdout)[1].endswith("0 missing [SIMULATED]")
    assert json.loads(ask("selftest", "--length", 0.1, "--json").stdout)["simulated"] is True


def test_selftest_checks_every_cell_and_restores_the_parameters(rig, ask, monkeypatch):
    before = rig.client.set_param(source="3C48", scanNumber=12, swtype="bswCcbAonly")
    result = ask("selftest", "--length", 0.1)
    assert (result.exit_code, words(result.stdout)[0]) == (
        0,
        "Self-test passed: 0 of 320 cells are wrong",
    )

    from ccbmgr.sim.backend import pattern_words

    def stuck_bit(numbers):
        return pattern_words(numbers) ^ ((numbers[:, None] == 3) * ([0] * 42 + [1] + [0] * 21))

    monkeypatch.setattr("ccbmgr.sim.backend.pattern_words", stuck_bit)
    result = ask("selftest", "--length", 0.1)
    assert result.exit_code == 1
    assert "FAILED: 1 of 320 cells are wrong, on port 11" in result.stdout
    rig.inject("slave=2")
    assert "; slave 2 was not OK" in ask("selftest", "--length", 0.1).stdout
    assert rig.client.get_param() == before


def test_watch_shows_ports_sensors_and_messages_with_text_as_text(rig, ask, monkeypatch):
    monkeypatch.setenv("COLUMNS", "160")
    monkeypatch.setenv("LINES", "40")
    rig.inject("dead=10")
    rig.start(selftest=False, scanLength=600, source="[bold]x[/bold] :star:")
    rig.wait_message("data.no_signal")
    screen = words(ask("watch").stdout)
    assert screen[0].startswith("CCB26_40 Running Error [SIMULATED]")
    assert screen[1].startswith("1 ALARM")
    assert any(line.startswith("[bold]x[/bold] :star: for JUNK") for line in screen)
    assert any(
        line.startswith("10 feed 1 R 34.75 GHz 3.0") and "no signal" in line for line in screen
    )
    assert any(line.startswith("Error") and "No signal on port 10" in line for line in screen)
    assert any("supply_5v 5.0" in line for line in screen)


def test_watch_as_json(rig, ask):
    wait_until(rig.client.get_sensors)
    view = json.loads(ask("watch", "--json").stdout)
    assert (view["lost"], view["status"]["state"]) == (None, "Ready")
    assert view["sensors"]["pps_ok"]["value"] == 1


def test_watch_can_feed_a_pipe_until_it_is_ended(site):
    site.start()
    watch = site.spawn("watch", "--url", site.url, "--json", "--follow")
    wait_until(lambda: json.loads(watch.stdout.readline())["quicklook"])
    site.kill_daemon()
    wait_until(lambda: json.loads(watch.stdout.readline())["lost"])
    watch.terminate()
    assert watch.wait(30) == 0


def test_sensors_and_recent_scans(rig, ask):
    assert ask("scans").stdout == "No scan yet\n"
    rig.inject("dead=9", "drop=1@3", "monitor=temp_master:60")
    scan = rig.scan(selftest=False, source="M87")
    said = {"data.no_signal": "no signal on port 9", "scan.gaps": "integrations lost on the link"}
    assert words(ask("scans").stdout)[1] == (
        f"1 {scan['start']} JUNK M87 49 1 complete "
        + "; ".join(said[name] for name in scan["troubles"])
    )
    assert json.loads(ask("scans", "--json").stdout) == [scan]
    rig.wait_message("sensor.temp_master")
    assert words(ask("sensors").stdout)[1].startswith("temp_master 60 degC Warning 2")
    assert json.loads(ask("sensors", "--json").stdout).keys() == rig.client.get_sensors().keys()


def test_a_scan_as_people_type_it(rig, ask):
    typed = ["ports=9-12", "tint=20ms", "scanLength=2min", "--start", "+30", "--no-wait", "--json"]
    before_s = rig.clock.now()
    scan = json.loads(ask("scan", *typed).stdout)
    assert (scan["expected"], rig.client.get_param("ports")) == (6000, [9, 10, 11, 12])
    assert before_s + 30 <= from_iso(scan["start"]) <= rig.clock.now() + 31
    assert f"started by {scan['started_by']}" in ask("status").stdout


@pytest.mark.parametrize(
    ("tables", "problem"),
    [
        (slice(None), ""),
        (slice(3), "ports 13, 14, 15, 16"),  # only feed 1 was measured
    ],
)
def test_check_config_reports_a_cal_file_with_no_usable_tcal(tmp_path, tables, problem):
    receiver_cal()[tables].writeto(tmp_path / "cal.fits")
    (tmp_path / "site.toml").write_text("cal_file = 'cal.fits'")
    for options in ([], ["--json"]):
        result = run("check-config", tmp_path / "site.toml", *options)
        assert result.exit_code == bool(problem)
        assert result.stderr.partition("no usable Tcal for ")[2].strip() == problem


def test_check_config_prints_the_ports():
    path = REPO / "config" / "lab.toml"
    assert "13 3 Rcvr26_40:J13 feed 2 L 38.25 GHz XL" in words(run("check-config", path).stdout)
    assert "supply_5v V <4.75 or >5.25 <4.5 or >5.5" in words(run("check-config", path).stdout)
    assert "Stamps the start of each integration" in words(run("check-config", path).stdout)
    assert len(json.loads(run("check-config", path, "--json").stdout)["ports"]) == 8


@pytest.mark.parametrize(
    ("suffix", "magic", "ports", "switches"),
    [("png", b"\x89PNG", range(1, 8), "Both"), ("pdf", b"%PDF", [3], "None")],
)
def test_plot(tmp_path, suffix, magic, ports, switches):
    plan = make_plan(ports=ports, setup=Setup(active_switches=switches), source=r"$\frac{$")
    result = run("plot", write_scan(tmp_path, plan), "-o", tmp_path / f"look.{suffix}")
    assert Path(result.stdout.strip()).read_bytes().startswith(magic)


def test_plot_refuses_what_it_cannot_do(tmp_path):
    path = write_scan(tmp_path, make_plan(ports=[3]), standalone=True)
    assert run("plot", path, "-o", path).exit_code == 2
    assert "No such file" in run("plot", path, "-o", tmp_path / "no" / "look.png").stderr
    assert "not a CCB file" in run("plot", tmp_path / "TEST" / "ScanLog.fits").stderr


@pytest.mark.parametrize(
    ("arguments", "library", "extra"),
    [
        (["plot", "x.fits"], "matplotlib", "plot"),
        (["web", "--url", "ipc://nowhere"], "aiohttp", "web"),
        (["demo", "--web"], "aiohttp", "web"),
        (["demo", "--follow"], "google", "ygor"),
    ],
)
def test_a_missing_extra_says_how_to_install_it(tmp_path, arguments, library, extra):
    command = [*without(library), *arguments]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (result.returncode, f"pip install '.[{extra}]'" in result.stderr) == (1, True)
    assert list(tmp_path.iterdir()) == []


def test_recover_reports_each_file(tmp_path):
    path = write_scan(tmp_path)
    assert run("recover", tmp_path).stdout == f"{path}: already finished\n"
    result = run("recover", tmp_path / "absent.fits", path, "--json")
    assert result.exit_code == 1
    assert [sorted(entry) for entry in json.loads(result.stdout)] == [
        ["error", "path"],
        ["outcome", "path"],
    ]


def test_text_from_a_file_cannot_steer_the_terminal(tmp_path):
    path = write_scan(tmp_path / "\x1b[2J")
    path.write_bytes(path.read_bytes().replace(b"3C286", b"\x1b[31m"))
    for command in ("inspect", "verify", "recover"):
        assert "\\x1b[2J" in (output := run(command, path).output)
        assert "\x1b" not in output


def test_a_hot_point_of_another_name_is_noticed_and_then_given_limits(make_rig):
    rig = make_rig("[sensors.slave0_temp]\nunit = 'degC'\nerror_above = 70")
    rig.inject("renamed-monitor", "monitor=temp_master:95", "monitor=temp_slave0:95")
    notice = rig.wait_message("monitor.no_limits")
    assert (notice["level"], "master_temp, slave1_temp" in notice["text"]) == ("Notice", True)
    assert rig.wait_message("sensor.slave0_temp")["level"] == "Error"
    shown = {line.split()[0]: line for line in words(run("sensors", "--url", rig.url).stdout)}
    assert shown["master_temp"].endswith("no limit no limit")
    assert shown["slave0_temp"].endswith("no limit >70")
    checked = json.loads(run("check-config", rig.config, "--json").stdout)
    assert checked["sensor_limits"]["slave0_temp"] == {"error_above": 70}


def test_a_configuration_on_the_command_line_overrides_the_url_in_the_environment(
    rig, tmp_path, monkeypatch
):
    (config := tmp_path / "other.toml").write_text(f"control.requests = '{rig.url}'")
    monkeypatch.setenv("CCBMGR_URL", f"ipc://{tmp_path}/another-ccb")
    assert run("status", "--config", config).exit_code == 0
