"""A daemon that follows the stand-in coordinator: in this process, or as real processes."""

import contextlib

from astropy.io import fits

from ccbmgr.base.times import from_iso, iso
from ccbmgr.sim.coordinator import StandIn
from ccbmgr.sim.coordinator_orders import parse_order
from ccbmgr.ygor.endpoints_file import read_endpoints
from tests.support.rig import Rig
from tests.support.scans import check_pattern_scan
from tests.support.site import next_second
from tests.support.tools import wait_until

ENDPOINTS = "ZMQEndpoints.conf"


class FollowingRig(Rig):
    """All run by one clock, which can skip."""

    def __init__(self, folder, toml="", **options):
        super().__init__(folder, f'ygor.endpoints = "{ENDPOINTS}"\n{toml}', **options)
        self.commits = []
        self.stand_in = StandIn(folder / ENDPOINTS, self.clock, self.commits.append)

    @contextlib.contextmanager
    def running(self):
        with self.stand_in, self:
            wait_until(lambda: (self.status()["following"] or {}).get("reachable", True))
            yield self

    @property
    def endpoints(self):
        return read_endpoints(self.folder / ENDPOINTS)

    def tell(self, *orders):
        for order in orders:
            self.stand_in.tell(parse_order(order))

    def commit(self, values=""):
        """Have a scan committed well ahead, and return its start."""
        count = len(self.commits)
        with self.clock.held():
            self.tell(f"scan lead=4 scanLength=0.5 {values}")
            self.wait_paced(lambda: len(self.commits) > count)
        return from_iso(self.commits[count].split()[-1])

    def skip_to(self, moment):
        self.clock.skipped += max(0, moment - self.clock.now())

    def begin(self, values=""):
        """Have a scan committed and armed, and skip to its start."""
        with self.clock.held():
            start = self.commit(values)
            self.wait_paced(lambda: (self.status()["scan"] or {}).get("start") == iso(int(start)))
        self.skip_to(int(start))
        return start

    def wait_coordinator(self, state):
        wait_until(lambda: self.status()["following"]["state"] == state)

    def ygor_messages(self):
        return {key: value for key, value in self.messages().items() if key.startswith("ygor.")}

    def files(self):
        return sorted(self.folder.rglob("CCB26_40/*.fits"))


def labels_of(path):
    header = fits.getheader(path)
    return [header[key] for key in ("PROJID", "OBJECT", "OBSID", "SCAN", "DATE-OBS")]


def start_stand_in(site):
    """Give a Site an idle stand-in, and return the TOML that follows it and publishes."""
    site.stand_in = site.spawn("coordinator", "--endpoints", ENDPOINTS, "--stdin")
    return f'ygor.endpoints = "{site.first_line(site.stand_in)}"\n'


def tell_stand_in(site, order):
    print(order, file=site.stand_in.stdin, flush=True)


def follow_scans(site, count, lead_s):
    """Check scans in a row, cell by cell. Returns the seconds from each Committed to armed."""
    site.client.set_param(selftest=True, tint=0.005)
    wait_until(lambda: site.client.get_status()["following"]["reachable"])
    delays = []
    with site.client.subscribe("status") as events:
        events.receive()
        for number in range(101, 101 + count):
            labels = f"projectId=P{number % 2} source=S{number} scanId=I{number}"
            with site.clock.held():  # it runs on to the commit, and waits there until we are armed
                start_s = next_second(lead_s + 0.2)
                times = f"start={iso(start_s)} scanLength=0.5 lead={lead_s}"
                tell_stand_in(site, f"scan {labels} scanNumber={number} {times}")
                site.clock.run_to(start_s - lead_s + 0.1)
                committed_at, *_, start = site.first_line(site.stand_in).split()
                while (status := events.receive().data)["state"] != "Committed":
                    pass
            delays.append(from_iso(status["time"]) - from_iso(committed_at))
            while (status := events.receive().data)["state"] != "Ready":
                pass
            scan = status["last_scan"]
            assert scan["number"] == number, site.log.read_text()
            assert check_pattern_scan(scan) == list(range(100)), scan
            project = f"P{number % 2}"
            assert labels_of(scan["path"]) == [project, f"S{number}", f"I{number}", number, start]
            name = start.replace("-", "_").replace("T", "_")
            assert scan["path"].endswith(f"/{project}/CCB26_40/{name}.fits")
    assert len(list(site.folder.glob("data/P?/CCB26_40/*"))) == count
    return delays
