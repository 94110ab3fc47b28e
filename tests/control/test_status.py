"""The status struct, against what the daemons of released versions really sent."""

import json

import pytest

from ccbmgr import NoReply
from ccbmgr.cli import show
from ccbmgr.cli.watch_screen import Screen, View
from ccbmgr.control.status import Status, parsed
from tests.support.tools import REPO


def released(release):
    """From a daemon in its second scan, with a board at 95 °C."""
    return json.loads((REPO / "tests/fixtures" / release / "status.json").read_text())


@pytest.mark.parametrize("release", ["1.0", "1.1", "1.2"])
def test_the_screens_show_the_status_of_an_older_daemon(release):
    status = parsed(released(release), Status)
    watched = "\n".join(line.plain for line in Screen(120, 40).draw(View(status, None, {}, {}, 0)))
    printed = "\n".join(show.status_lines(status))
    assert "Last scan 1 complete: 200 of 200 rows" in printed
    for text in (printed, watched):
        assert "Scan 2: " in text
        assert "temp_master reads 95" in text


def test_the_json_keeps_every_key_of_release_1_2(rig):
    rig.inject("monitor=temp_master:95")
    rig.wait_message("sensor.temp_master")
    rig.scan()
    rig.start(scanLength=600)
    rig.wait_rows(1)
    rig.client.set_param(next=True, tint=0.02)
    old, new = released("1.2"), rig.status()
    assert new.keys() >= old.keys()
    for key in ("scan", "last_scan", "counters", "setup", "next"):
        assert new[key].keys() >= old[key].keys()
    for key in ("messages", "ports"):
        assert new[key][0].keys() == old[key][0].keys()
    assert (new["following"], new["requested"], new["checks_off"]) == (None, None, [])


def test_a_later_release_may_add_keys_but_a_wrong_type_is_named():
    assert parsed(released("1.2") | {"later": 1}, Status).state == "Running"
    with pytest.raises(NoReply, match=r"cannot be understood.*messages"):
        parsed(released("1.2") | {"messages": 3}, Status)
