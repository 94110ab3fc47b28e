"""One round of the crash test: SIGKILL at a seeded moment of a scan, restart, and check."""

import os
import random
import time
from pathlib import Path

from ccbmgr.base.times import from_iso
from ccbmgr.verify.checker import verify_file
from tests.support.scans import check_pattern_scan

MOMENTS = ("any time", "first rows", "commit", "closing")
TINT_S = 0.001
LENGTH_S = 0.9


def kill_round(site, seed):
    """Returns the scan's end, and the seconds of data that the kill cost."""
    chance = random.Random(seed)
    moment = MOMENTS[seed % len(MOMENTS)]
    scan = site.start_scan(tint=TINT_S, scanLength=LENGTH_S)
    start_s, path = from_iso(scan["start"]), Path(scan["path"])
    aim_s = start_s + chance.uniform(0, LENGTH_S + 0.1 if moment == "any time" else LENGTH_S - 0.3)
    reported = 0

    def follow(until):
        nonlocal reported
        while True:
            status = site.client.get_status()
            reported = (status["scan"] or status["last_scan"])["rows"]
            if status["state"] == "Ready" or until(status):
                return

    if moment == "closing":
        follow(lambda status: status["state"] == "Stopping")
    elif moment == "first rows":
        follow(lambda _: any(site.folder.glob("data/.ccbmgr/*/open/.*.part")) or path.exists())
    else:
        follow(lambda _: time.time() >= aim_s)
    if moment == "commit":
        follow(lambda _: path.exists())
        touched, give_up = os.stat(path).st_mtime_ns, time.monotonic() + 0.5
        while os.stat(path).st_mtime_ns == touched and time.monotonic() < give_up:
            pass
    if moment != "any time":
        time.sleep(chance.uniform(0, 0.002))  # this is the aim, not a wait for something
    killed_s = time.time()
    site.kill_daemon()
    dead_s = time.time()

    site.start_daemon()
    found = site.client.get_status()["last_scan"]
    assert (found["number"], found["start"]) == (scan["number"], scan["start"])
    assert found["end"] in ("recovered", "complete")
    assert site.client.get_param("scanNumber") == scan["number"] + 1
    assert reported <= found["rows"] <= max(0, (dead_s - start_s) / TINT_S)
    assert path.exists() == bool(found["path"])
    if found["path"]:
        assert check_pattern_scan(found) == list(range(found["rows"]))
        assert verify_file(path).ok
    assert not list(site.folder.glob("data/JUNK/*/.*.part"))
    return found["end"], min(killed_s - start_s, LENGTH_S) - found["rows"] * TINT_S
