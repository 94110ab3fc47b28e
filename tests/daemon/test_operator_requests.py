"""Changes that wait for the scan to end, and the set-up in the status."""

import numpy as np
import pytest

from ccbmgr import CallRefused, read_scan


def test_a_change_in_a_scan_is_refused_with_a_hint(rig):
    rig.start(scanLength=600)
    for call in (lambda: rig.client.set_param(tint=0.05), rig.client.standby):
        with pytest.raises(CallRefused, match="add --next"):
            call()
    assert rig.status()["next"] is None


def test_queued_changes_are_checked_at_once_and_made_in_order_when_the_scan_ends(rig):
    rig.start(scanLength=600)
    assert rig.client.set_param(next=True, tint=0.05)["tint"] == 0.05
    rig.client.configure("swtype = 'none'\nxfer = 'cross'", next=True)
    for illegal in ({"ports": [1]}, {"tint": -1}, {"next": "yes"}):
        with pytest.raises(CallRefused):
            rig.client.call("set_param", **{"next": True} | illegal)
    status = rig.status()
    assert (status["setup"]["tint"], status["next"]["parameters"]["tint"]) == (0.005, 0.05)
    status = rig.client.stop()
    setup = status["setup"]
    assert (setup["tint"], setup["swtype"], setup["closed_switches"]) == (0.05, "none", "A")
    assert (status["next"], rig.client.get_param("scanNumber")) == (None, 2)


def test_between_scans_next_means_now(rig):
    rig.client.set_param(next=True, tint=0.05)
    status = rig.client.standby(next=True)
    assert (status["state"], status["setup"]["tint"], status["next"]) == ("Standby", 0.05, None)


def test_what_is_waiting_can_be_withdrawn(rig):
    rig.start(scanLength=600)
    rig.client.set_param(next=True, tint=0.05)
    assert rig.client.standby(next=True)["next"]["standby"]
    with pytest.raises(CallRefused, match="ccbmgr withdraw"):
        rig.client.on()
    assert rig.client.withdraw()["next"] is None
    status = rig.client.stop()
    assert (status["state"], status["setup"]["tint"]) == ("Ready", 0.005)


@pytest.mark.parametrize("signal", ["kill", "terminate"])
def test_what_is_waiting_survives_a_restart(site, signal):
    site.start()
    site.start_scan(scanLength=600)
    site.client.set_param(next=True, scanNumber=50)
    waiting = site.client.standby(next=True)["next"]
    getattr(site.daemon, signal)()
    site.daemon.wait()
    site.start_daemon(state=None)
    if signal == "kill":  # a clean shutdown ends a scan of our own
        assert site.client.get_status()["next"] == waiting
        site.client.stop()
    site.wait_state("Standby")
    assert site.client.get_param("scanNumber") == 50


def test_scans_started_with_once_do_not_share_a_number(rig):
    rig.client.set_param(scanLength=0.05)
    numbers = []
    for once in (True, True, False):
        numbers.append(rig.client.start(once=once)["scan"]["number"])
        rig.clock.skipped += 1
        assert "troubles" not in rig.finish()
    assert (numbers, rig.client.get_param("scanNumber")) == ([1, 2, 3], 4)


@pytest.mark.parametrize("tint", [0.001, 0.05])
@pytest.mark.parametrize(
    ("key", "fault", "hint"),
    [("start", "stamp-end", "end"), ("end", None, "start"), ("end", "stamp-end", None)],
)
def test_the_edge_that_the_server_stamps(make_rig, tint, key, fault, hint):
    rig = make_rig(f'server.stamp = "{key}"')
    rig.inject(*filter(None, [fault]))
    scan = rig.scan(tint=tint)
    if hint:
        assert f'set server.stamp = "{hint}"' in rig.messages()["scan.late"]["text"]
    else:
        assert "troubles" not in scan
        assert read_scan(scan["path"]).times[0] == np.datetime64(scan["start"])
