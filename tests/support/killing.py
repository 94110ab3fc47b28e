"""One round of the crash test: SIGKILLs at seeded moments of a scan, restarts, and the check."""

import os
import random
import time
from pathlib import Path

from ccbmgr.base.times import from_iso
from ccbmgr.verify.checker import verify_file
from tests.support.scans import check_pattern_scan
from tests.support.tools import latest_scan

MOMENTS = ("any time", "first rows", "commit", "closing", "armed")
LATER_MOMENTS = ("starting", "resuming", "any time", "commit")
TINT_S = 0.001


class Round:
    """A scan of the test pattern at 1 kHz, whose daemon is killed `kills` times."""

    def __init__(self, site, seed, kills=1, length_s=3.0):
        self._site, self._chance = site, random.Random(seed)
        self._length_s, self._reported = length_s, 0
        self._scan = site.start_scan(tint=TINT_S, scanLength=length_s)
        self._path, self._start_s = Path(self._scan["path"]), from_iso(self._scan["start"])
        self.moments = [MOMENTS[seed % len(MOMENTS)]]
        self.moments += self._chance.choices(LATER_MOMENTS, k=kills - 1)
        for moment in self.moments:
            self._kill(moment)
        self.record = self._check()

    def _kill(self, moment):
        site = self._site
        if site.daemon.returncode is not None:
            if moment == "starting":  # before it takes its first call
                site.daemon = site.spawn("serve", "--config", site.config)
                state = next(site.folder.glob("data/.ccbmgr/*/state.json"))
                self._spin_until_touched(state, self._chance.uniform(0.2, 1))
            else:
                site.start_daemon(state=None)
        if moment == "closing":
            self._follow(lambda status: status["state"] == "Stopping")
        elif moment == "first rows":
            notes = site.folder / "data" / ".ccbmgr" / "CCB26_40" / "open"
            self._follow(lambda _: any(notes.glob(".*.part")) or self._path.exists())
        elif moment in ("any time", "commit"):
            aim_s = max(self._start_s, time.time()) + self._chance.uniform(0, 0.6)
            self._follow(lambda _: time.time() >= aim_s and self._path.exists())
            if moment == "commit" and self._path.exists():
                self._spin_until_touched(self._path, 0.5)
        # This sleep picks the moment of the kill. It does not wait for anything.
        time.sleep(self._chance.uniform(0, 0.1 if moment == "resuming" else 0.002))
        site.kill_daemon()

    def _spin_until_touched(self, path, patience_s):
        touched, give_up = os.stat(path).st_mtime_ns, time.monotonic() + patience_s
        while os.stat(path).st_mtime_ns == touched and time.monotonic() < give_up:
            time.sleep(0.0005)

    def _follow(self, until):
        while True:
            status = self._site.client.get_status()
            rows = latest_scan(status)["rows"]
            assert rows >= self._reported
            self._reported = rows
            if not status["scan"] or until(status):
                return
            # Poll quickly only near the start and the end, so that sites can share a machine.
            edges_s = (self._start_s + 0.1, self._start_s + self._length_s + 0.05)
            time.sleep(0.001 if any(abs(time.time() - at) < 0.2 for at in edges_s) else 0.02)

    def _check(self):
        site, scan = self._site, self._scan
        site.start_daemon(state=None)
        found = site.client.wait_for_scan(60)
        site.wait_state("Ready")
        assert (found["number"], found["start"]) == (scan["number"], scan["start"])
        assert found["end"] in ("recovered", "complete"), found
        assert site.client.get_param("scanNumber") == scan["number"] + 1
        assert found["rows"] >= self._reported
        assert self._path.exists() == bool(found["path"])
        if found["path"]:
            check_pattern_scan(found)
            assert verify_file(self._path).ok
        assert list(found.get("troubles", {})) == ["scan.resumed"] * bool(found["missing"]), found
        assert not list(site.folder.glob("data/JUNK/*/.*.part"))
        return found
