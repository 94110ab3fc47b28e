"""A daemon and a simulator in this process, on real sockets, with a clock that can skip ahead."""

import contextlib
import math
import shutil

from ccbmgr import Client
from ccbmgr.base.times import iso
from ccbmgr.cli.local_daemon import LocalDaemon
from ccbmgr.daemon.config import load_config
from ccbmgr.sim.server import Simulator
from tests.support.clocks import SkippingClock
from tests.support.scans import check_pattern_scan
from tests.support.tools import REPO, connected, latest_scan, wait_until


class Rig:
    def __init__(self, folder, toml="", now=None, client=None, **simulator):
        self.folder = folder
        self.cabling = folder / "site.cabling"
        if not self.cabling.exists():
            shutil.copy(REPO / "cabling" / "ccb26_40.cabling", self.cabling)
        self.config = folder / "rig.toml"
        # Or a skip of the clock would race the next reading. A test of this limit sets its own.
        patience = "" if "stale_after" in toml else "monitor.stale_after = 3600\n"
        self.config.write_text(f'cabling = "site.cabling"\n{patience}{toml}')
        self.clock = SkippingClock(now)
        self._simulator = Simulator(clock=self.clock, **simulator)
        self._client_options = client or {}
        self._stack = contextlib.ExitStack()

    def __enter__(self):
        lab = LocalDaemon(load_config(self.config), self._simulator, self.clock)
        self._lab = self._stack.enter_context(lab)
        self.url = lab.url
        self.client = connected(self._stack.enter_context(self.new_client()))
        self.wait_state("Ready")
        return self

    def __exit__(self, *_):
        self._stack.close()

    def new_client(self):
        return Client(self.url, timeout=20, **self._client_options)

    def inject(self, *faults):
        for fault in faults:
            self._lab.call(self._simulator.inject, fault)

    def remove(self, kind):
        self._lab.call(self._simulator.remove, kind)

    def status(self):
        return self.client.get_status()

    def next_status(self):
        """A status from after the daemon's next look at its deadlines."""
        with self.client.subscribe("status") as statuses:
            return statuses.receive(20).data

    def messages(self):
        return {message["id"]: message for message in self.status()["messages"]}

    def wait_paced(self, condition):
        """Wait while the clock moves 25 ms at each look, so that a starved test loses no time."""
        with self.clock.held():
            return wait_until(lambda: condition() or self.clock.run_to(self.clock.now() + 0.025))

    def wait_state(self, state):
        wait_until(lambda: self.status()["state"] == state)

    def wait_message(self, message_id):
        return wait_until(lambda: self.messages().get(message_id))

    def wait_cleared(self, message_id):
        wait_until(lambda: message_id not in self.messages())

    def wait_armed(self):
        wait_until(lambda: self._simulator._backend._armed)

    def skip_to(self, time_s):
        """Skip ahead in two steps, so that new monitor readings come before the old go stale."""
        self.clock.skipped += time_s - 3 - self.clock.now()
        leapt = iso(self.clock.now())
        wait_until(lambda: self.client.get_sensors().get("pps_ok", {}).get("time", "") >= leapt)
        self.clock.skipped += max(0, time_s - self.clock.now())

    def wait_rows(self, rows):
        wait_until(lambda: latest_scan(self.status())["rows"] >= rows)

    def start(self, **parameters):
        """Arm a scan, of the test pattern unless told otherwise, and skip to its second."""
        parameters = {"selftest": True, "scanLength": 0.25} | parameters
        with self.clock.held(after_s=0.5):  # so the second cannot come before the scan is armed
            start_s = math.ceil(self.clock.now() + 1)
            status = self.client.start(iso(start_s), parameters)
        self.clock.skipped += max(0, start_s - self.clock.now())
        return status["scan"]

    def finish(self):
        return self.client.wait_for_scan(timeout=60)

    def scan(self, **parameters):
        self.start(**parameters)
        return self.finish()

    def check_next_scan(self):
        """Check that, whatever has happened, the next scan is complete and correct."""
        self.wait_state("Ready")
        scan = self.scan(tint=0.005)
        assert (scan["end"], scan["missing"]) == ("complete", 0)
        assert check_pattern_scan(scan) == list(range(50))
