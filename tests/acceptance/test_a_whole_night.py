"""A night under the stand-in coordinator, with real processes, and the report on it."""

import json

import ccbmgr
from tests.support.followed import start_stand_in, tell_stand_in
from tests.support.tools import run, wait_until


def test_the_report_accounts_for_every_scan(site):
    site.start(start_stand_in(site))

    def status():
        return site.client.get_status()

    def counted(outcome):
        return status()["counters"][f"scans_{outcome}"]

    def begin(length_s):
        """The clock stands still until the scan is armed, so it cannot be joined late."""
        with site.clock.held():
            tell_stand_in(site, f"scan scanLength={length_s} lead=0.4")
            wait_until(lambda: status()["scan"])
        site.first_line(site.stand_in)

    def wait_for_the_end():
        scan = site.client.wait_for_scan(timeout=60)
        wait_until(lambda: status()["following"]["state"] == "Ready")
        return scan

    wait_until(lambda: status()["following"]["reachable"])
    begin(0.5)  # 1: clean
    wait_for_the_end()

    site.tell_sim("dead=10")  # 2: a dead port
    wait_until(lambda: "data.no_signal" in [message["id"] for message in status()["messages"]])
    begin(0.5)
    wait_for_the_end()
    site.tell_sim("clear dead")
    wait_until(lambda: "data.no_signal" not in [message["id"] for message in status()["messages"]])

    site.client.standby()  # 3: in Standby
    tell_stand_in(site, "scan scanLength=0.3 lead=0.2")
    site.first_line(site.stand_in)
    wait_until(lambda: counted("missed") == 1)
    assert "ygor.missed" not in [message["id"] for message in status()["messages"]]
    site.client.on()

    begin(600)  # 4: a queued change, and the first kill
    site.wait_rows(1)
    site.client.set_param(next=True, tint=0.01)
    site.kill_daemon()
    site.start_daemon("Running")
    site.wait_rows(status()["scan"]["rows"] + 1)
    wait_until(lambda: status()["following"]["state"] == "Running")
    tell_stand_in(site, "stop")
    wait_for_the_end()

    site.kill_daemon()  # 5 and 6: while the daemon is down. 7 is joined late.
    for length_s in (0.3, 0.3, 600):
        tell_stand_in(site, f"scan scanLength={length_s} lead=0")
        site.first_line(site.stand_in)
    site.start_daemon("Running")
    site.wait_rows(1)
    tell_stand_in(site, "stop")
    wait_for_the_end()

    begin(0.5)  # 8: clean, with the new integration time
    wait_for_the_end()

    report = json.loads(run("report", "--json", "--url", site.url).stdout)
    scans = report["scans"]
    assert [(scan["number"], scan["outcome"]) for scan in scans] == list(
        enumerate(
            ["clean", "troubled", "missed", "troubled", "missed", "missed", "troubled", "clean"], 1
        )
    )
    assert [scans[at]["troubles"] for at in (1, 3, 6)] == [
        {"data.no_signal": [10]},
        {"scan.resumed": []},
        {"ygor.late": []},
    ]
    assert [scans[at]["reason"] for at in (2, 4, 5)] == [
        "an operator had put the manager in Standby",
        "the manager was not running",
        "the manager was not running",
    ]
    assert [scans[at]["tint"] for at in (3, 6, 7)] == [0.005, 0.01, 0.01]
    assert [down["shut_down"] for down in report["summary"]["down"]] == [False, False]
    (missed,) = [message for message in report["messages"] if message["id"] == "ygor.missed"]
    assert "scans 5, 6 of 'STANDIN'" in missed["text"]
    for scan in scans:
        if scan.get("path"):
            assert set(ccbmgr.read_scan(scan["path"]).troubles) == set(scan.get("troubles", {}))
    print(run("report", "--url", site.url).stdout)
