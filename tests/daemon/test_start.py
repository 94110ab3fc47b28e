"""`start` with its parameters, and the second that it takes."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from astropy.io import fits

from ccbmgr import CallRefused
from ccbmgr.archive.data_folder import DataFolder
from ccbmgr.base.times import from_iso, iso
from ccbmgr.daemon.config import Config


def skip_to_fraction(rig, fraction):
    rig.clock.skipped += (fraction - rig.clock.now()) % 1
    return int(rig.clock.now())


def test_parameters_are_set_with_the_scan(rig):
    scan = rig.scan(source="M87", tint=0.01, ports=[9])
    assert (fits.getval(scan["path"], "OBJECT"), scan["rows"]) == ("M87", 25)
    assert {
        "source": "M87",
        "ports": [9],
        "scanNumber": 2,
    }.items() <= rig.client.get_param().items()


def test_once_changes_nothing_and_uses_no_number(rig):
    before = rig.client.get_param()
    with rig.clock.held():
        status = rig.client.start(None, {"selftest": True, "scanLength": 0.1}, once=True)
        assert (status["selftest"], rig.client.get_param()) == (True, before)
    assert fits.getval(rig.finish()["path"], "SELFTEST") == 1
    assert (rig.status()["selftest"], rig.client.get_param()) == (False, before)


@pytest.mark.parametrize(
    ("fault", "arguments", "said"),
    [
        (None, [None, {"source": "new", "tint": -1}], "tint cannot be -1"),
        (None, [None, {"source": "new", "ports": [1]}], "port 1 with no receiver"),
        (None, ["2020-01-01", {"source": "new"}], "starttime cannot be"),
        (None, [None, ["source"]], "parameters must be an object"),
        (None, [None, {"source": "new"}, "yes"], "once must be true or false"),
        ("refuse=start-scan", [None, {"source": "new", "tint": 0.2}], "refused StartScan"),
    ],
)
def test_a_refused_start_changes_nothing(rig, fault, arguments, said):
    rig.inject(*filter(None, [fault]))
    before = rig.client.get_param()
    with pytest.raises(CallRefused, match=said):
        rig.client.call("start", *arguments)
    status = rig.status()
    assert (rig.client.get_param(), status["state"], status["status"]) == (before, "Ready", "clear")


def test_commands_at_once_never_get_each_other_s_parameters(site):
    site.start()
    commands = {
        source: site.spawn(
            "scan",
            "--url",
            site.url,
            "--json",
            f"source={source}",
            "scanLength=0.2",
        )
        for source in "ABCDE"
    }
    scans = {source: command.communicate()[0] for source, command in commands.items()}
    scans = {source: json.loads(output) for source, output in scans.items() if output}
    assert len(scans) == len(site.client.get_scans()) > 0
    for source, scan in scans.items():
        assert fits.getval(scan["path"], "OBJECT") == source
    assert site.client.get_param("source") == site.client.get_scans()[-1]["source"]


@pytest.mark.parametrize(("lead", "fraction", "ahead"), [(0.3, 0.1, 1), (0.3, 0.8, 2), (3, 0.1, 4)])
def test_with_no_time_the_first_second_that_can_be_armed_is_taken(make_rig, lead, fraction, ahead):
    rig = make_rig(f"server.start_lead = {lead}")
    with rig.clock.held():
        second = skip_to_fraction(rig, fraction)
        assert from_iso(rig.client.start()["scan"]["start"]) == second + ahead


def test_the_second_is_chosen_after_the_slow_checks(rig, monkeypatch):
    check = DataFolder.check

    def slow(*arguments):
        rig.clock.skipped += 1.5
        return check(*arguments)

    monkeypatch.setattr(DataFolder, "check", slow)
    with rig.clock.held():
        rig.client.start(None, {"scanLength": 0.1})
    assert "troubles" not in rig.finish()


def test_a_second_whose_name_is_taken_is_passed_over(rig):
    folder = rig.folder / "data" / "JUNK" / "CCB26_40"
    folder.mkdir(parents=True)
    with rig.clock.held():
        second = int(rig.clock.now())
        for taken in range(second, second + 6):
            (folder / f"{iso(taken).replace('-', '_').replace('T', '_')}.fits").touch()
        assert from_iso(rig.client.start()["scan"]["start"]) == second + 6


def test_ports_cannot_change_under_a_scan_that_began_while_the_cabling_was_read(rig, monkeypatch):
    read, reading, go_on = Config.read_cabling, threading.Event(), threading.Event()

    def held(config):
        reading.set()
        assert go_on.wait(20)
        return read(config)

    def set_ports():
        with rig.new_client() as other, pytest.raises(CallRefused, match="in state Activating"):
            other.set_param(ports=[9])

    monkeypatch.setattr(Config, "read_cabling", held)
    with ThreadPoolExecutor() as pool, rig.new_client() as starter:
        setting = pool.submit(set_ports)
        assert reading.wait(20)
        starting = pool.submit(starter.start, iso(rig.clock.now() + 3600))
        rig.wait_state("Activating")
        go_on.set()
        setting.result()
        assert len(starting.result()["ports"]) == len(rig.client.get_param("ports")) == 8


def test_the_log_says_who_asked_for_what(rig, caplog):
    caplog.set_level("INFO")
    rig.client.set_param(source="M87")
    caller = rig.client.start(iso(rig.clock.now() + 60), {"tint": 0.01})["scan"]["started_by"]
    rig.client.abort()
    rig.start(scanLength=600)
    rig.client.stop()
    said = [line.partition(": /")[0] for line in caplog.messages if f" by {caller}" in line]
    assert said[:2] == [
        f"Set by {caller}: source='M87'",
        f"Set by {caller}: integ_period=20 tint=0.01",
    ]
    assert [" ".join(line.split()[:4]) for line in said[2:] if not line.startswith("Set")] == [
        "Scan 1 is armed",
        "Told to abort scan",
        "Scan 2 is armed",
        "Told to stop scan",
    ]
