"""Seeing the set-up, and changing it during a scan or for one scan."""

import json
import re

import pytest

from ccbmgr.catalogue import TROUBLES, short_name
from ccbmgr.control import phrases
from ccbmgr.control.status import FollowingStatus, parsed
from ccbmgr.history.record import ScanRecord
from tests.support.tools import run, wait_until


@pytest.fixture
def ask(rig):
    return lambda *arguments: run(*arguments, "--url", rig.url)


def words(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def test_status_shows_the_set_up(ask):
    def setup_after(*assignments):
        ask("set", *assignments)
        return words(ask("status").stdout)[1:3]

    assert setup_after("ports=9,10", "XL_on_integs=2", "YR_on_integs=3") == [
        "Set-up: tint 5 ms; switching bsw at 4 kHz; cal cycle 10 off, 2 XL, 3 YR",
        "on ports 9, 10",
    ]
    no_cal = ["XL_on_integs=0", "YR_on_integs=0"]
    assert setup_after("ports=9", "swtype=none", "closed_switches=A", "tint=2", *no_cal) == [
        "Set-up: tint 2 s; total power, cross (switch A closed); no cal",
        "on port 9",
    ]


def test_changes_wait_for_the_end_of_the_scan(rig, ask, tmp_path):
    (conf := tmp_path / "my.conf").write_text("ccb.XL_on_integs = 4")
    rig.start(scanLength=600)
    queued = ask("set", "--next", "tint=1")
    assert words(queued.stdout) == [
        "tint 1",
        "integ_period 2000 (follows; was 10)",
        "This takes effect when the scan ends. To cancel it, run `ccbmgr withdraw`.",
    ]
    assert re.match("Warning: .*overflow", queued.stderr)
    assert "tint 1 (requested earlier)" in words(ask("configure", "--next", conf).stdout)
    assert ask("set", "--next", "tint=0").exit_code == 1

    shown = ask("standby", "--next")
    assert shown.exit_code == 0
    assert "Set-up: tint 5 ms" in shown.stdout
    assert "Waiting for the scan to end: tint=1 XL_on_integs=4 and Standby (req" in shown.stdout

    ask("stop")
    rig.wait_state("Standby")
    wait_until(lambda: not rig.status()["next"])
    shown = ask("status").stdout
    assert "Set-up: tint 1 s; switching bsw at 4 kHz; cal cycle 10 off, 4 XL" in shown
    assert re.search(r"Standby was requested by .+ at \d{4}-\d\d-\d\dT", shown)
    assert "requested" not in ask("on").stdout


def test_withdraw(rig, ask):
    assert ask("withdraw").stdout == "No change was waiting.\n"
    rig.start(scanLength=600)
    ask("set", "--next", "ports=9-10")
    assert ask("withdraw").stdout == "Withdrawn: ports=9,10\n"
    ask("stop")
    assert len(rig.client.get_param("ports")) == 8


def test_next_between_scans_acts_at_once(rig, ask):
    assert "when the scan ends" not in ask("set", "--next", "tint=0.02").stdout
    assert rig.client.get_param("tint") == 0.02
    assert json.loads(ask("standby", "--next", "--json").stdout)["state"] == "Standby"


@pytest.mark.parametrize(
    ("options", "said", "later_tint"),
    [
        ([], ["tint=0.05 (was 0.005). To change one scan only, add --once."], 0.05),
        (["--once"], [], 0.005),
    ],
)
def test_scan_says_what_it_changes_for_later_scans(rig, ask, options, said, later_tint):
    result = ask("scan", "tint=50ms", "source=unknown", "--no-wait", "--json", *options)
    assert json.loads(result.stdout)["tint"] == 0.05
    assert re.findall("Changed for later scans too: (.*)", result.stderr) == said
    ask("abort")
    assert rig.client.get_param("tint") == later_tint


def test_scans_taken_once_do_not_share_a_number_with_each_other_or_the_next(ask):
    numbers = []
    for options in (["--once"], ["--once"], []):
        numbers.append(json.loads(ask("scan", "--no-wait", "--json", *options).stdout)["number"])
        ask("abort")
    assert numbers == [1, 2, 3]


def test_a_scan_that_never_began_is_shown_as_called_off(ask):
    ask("scan", "--no-wait", "--start", "+600")
    ask("abort")
    assert "Last scan 1 called off: 0 of" in ask("status").stdout
    assert ask("scans").stdout.endswith("called off\n")
    (scan,) = json.loads(ask("scans", "--json").stdout)
    assert phrases.ending(parsed(scan | {"rows": 1}, ScanRecord)) == "aborted"
    assert phrases.ending(parsed(scan | {"end": "fault"}, ScanRecord)) == "fault"


def test_a_byte_of_another_encoding_is_refused_by_the_parameter_s_name(ask):
    assert "source cannot be 'caf\ufffd'" in ask("set", "source=caf\udce9").stderr


@pytest.mark.parametrize(("lasting", "once", "warnings"), [("5ms", "0.5", 1), ("0.5", "5ms", 0)])
def test_a_scan_taken_once_is_warned_of_its_own_set_up(ask, lasting, once, warnings):
    ask("set", f"tint={lasting}")
    result = ask("scan", "--once", "--no-wait", f"tint={once}")
    assert (result.exit_code, result.stderr.count("can overflow")) == (0, warnings)


def test_a_refused_scan_claims_no_change(ask):
    assert "Changed" not in ask("scan", "tint=50ms", "--start", "noon").stderr


def test_configure_goes_to_the_crossed_path_and_back(rig, ask, tmp_path):
    conf = tmp_path / "my.conf"
    for text, switches in [
        ("swtype = 'none'; xfer = 'cross'", ["None", "A"]),
        ("swtype = 'none'; xfer = 'thru'", ["None", "None"]),
        ("swtype = 'none'; xfer = 'cross'", ["None", "A"]),
        ("swtype = 'bsw'; xfer = 'ext'", ["Both", "None"]),
    ]:
        conf.write_text(f"receiver = 'Rcvr26_40'\n{text}")
        assert ask("configure", conf).stderr == ""
        assert [rig.client.get_param(f"{n}_switches") for n in ("active", "closed")] == switches

    conf.write_text("receiver = 'Rcvr68_92'\ntint = 0.01")
    result = ask("configure", conf)
    assert (result.exit_code, rig.client.get_param("tint")) == (0, 0.01)
    assert result.stderr.startswith(f"Warning: {conf} is for the receiver 'Rcvr68_92'")


@pytest.mark.parametrize(
    ("selected", "ending"),
    [({"selected": True}, ", CCB selected"), ({"selected": False}, ", CCB NOT SELECTED"), ({}, "")],
)
def test_whether_the_coordinator_has_selected_us(selected, ending):
    following = {"coordinator": "SC", "reachable": True, "state": "Ready"} | selected
    assert phrases.following(parsed(following, FollowingStatus)) == f"Following SC: Ready{ending}"


def test_every_trouble_has_words():
    assert [name for name in TROUBLES if short_name(name) in ("", name)] == []
