"""The processes that the benchmark and the soak measure."""

import contextlib
import sys
import tempfile
from pathlib import Path

import psutil
import zmq

from ccbmgr.control.server import QUEUED_EVENTS
from tests.support.followed import start_stand_in
from tests.support.site import CCBMGR, Site
from tests.support.sky import simulator_s_cal

# The hardest scan that the hardware can run: 1 kHz, with a cal cycle.
SCAN = {
    "selftest": False,
    "tint": 0.001,
    "cal_off_integs": 16,
    "XL_on_integs": 3,
    "YR_on_integs": 3,
}
EVENTS_TO_STALL = QUEUED_EVENTS + 400


def whole(scan):
    assert (scan["end"], scan["rows"]) == ("complete", scan["expected"]), scan
    return scan


@contextlib.contextmanager
def scratch_site(flat_out=False, restless=False, as_shipped=True):
    """A Site in a temporary folder, with nothing started yet."""
    with (
        tempfile.TemporaryDirectory(prefix="ccbmgr-bench-") as folder,
        Site(Path(folder), as_shipped) as site,
    ):
        if flat_out:
            script = Path(__file__).with_name("fast_sim.py")
            site.sim_program = ["env", f"RESTLESS={'1' * restless}", sys.executable, script]
        yield site


@contextlib.contextmanager
def full_site(flat_out=False, restless=False, program=CCBMGR, toml=""):
    """Sixteen ports, every feature on, and a subscriber that has stopped reading.

    `program` is the `ccbmgr` that runs the daemon.
    """
    with (
        scratch_site(flat_out, restless) as site,
        zmq.Context.instance().socket(zmq.SUB) as stalled,
    ):
        site.events = f"ipc://{site.folder}/events"  # TCP would take megabytes before it stalled
        simulator_s_cal().writeto(site.folder / "cal.fits")
        toml += "cal_file = 'cal.fits'\nfits.standalone = true\nconsole.url = 'tty'\n"
        toml += start_stand_in(site)
        simulator = ("--console", "tty", "--speed", "max" if flat_out else "real")
        site.start(toml, sim=simulator, all_ports=True, program=program)
        stalled.rcvhwm, stalled.rcvbuf = 1, 1024
        stalled.subscribe("")
        stalled.connect(site.client.get_status()["events"])
        # Each call sends an event. They fill the socket, and then the daemon's queue.
        for _ in range(EVENTS_TO_STALL // 2):
            site.client.standby()
            site.client.on()
        site.stalled = stalled
        site.process = psutil.Process(site.daemon.pid)
        yield site
