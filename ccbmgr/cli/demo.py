"""`ccbmgr demo`: runs a simulator and a manager in one process, with nothing to set up."""

import contextlib
import functools
import logging
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import click

from ccbmgr.analysis.summary import summarize
from ccbmgr.base.optional_imports import import_extra
from ccbmgr.base.text import printable
from ccbmgr.cli import show
from ccbmgr.cli.inspect import ccb_port_table
from ccbmgr.cli.local_daemon import LOOPBACK, LocalDaemon
from ccbmgr.cli.options import PATH
from ccbmgr.cli.scan import POLL_S, run_scan
from ccbmgr.control.client import Client
from ccbmgr.control.status import parsed
from ccbmgr.daemon.config import Config, FitsConfig, YgorConfig
from ccbmgr.daemon.log import log_to_stderr
from ccbmgr.daemon.service import TaskDied
from ccbmgr.history.record import ScanRecord
from ccbmgr.sim.cal_file import write_cal_file
from ccbmgr.sim.coordinator_orders import Order
from ccbmgr.sim.server import Simulator

PARAMETERS: dict[str, Any] = {
    "projectId": "DEMO",
    "source": "simulated point source",
    "scanId": "nod",
    "tint": 0.005,
    "cal_off_integs": 40,
    "XL_on_integs": 5,
    "both_on_integs": 0,
    "YR_on_integs": 5,
}
SCAN_S, WEB_SCAN_S = 3, 30
FOLLOWED_PROJECT = "DEMO_FOLLOWED"
FOLLOWED_SOURCES = ("3C48", "3C147", "3C286")
FOLLOWED_SCAN_S, FOLLOWING_PATIENCE_S = 2.0, 60.0


@click.command()
@click.option(
    "--folder", type=PATH, default="ccb-demo", show_default=True, help="Write the files here."
)
@click.option("--web", is_flag=True, help="Keep scanning, and serve the page, until Ctrl-C.")
@click.option("--follow", is_flag=True, help="Take three scans from a stand-in coordinator.")
def demo(folder: Path, web: bool, follow: bool) -> None:
    """Run a simulator and a manager, and take one scan.

    This prints each port's figures, and then the path of the scan's file. It also puts a cal file
    for the simulated receiver into the project's folder, so that the scan can be calibrated.
    """
    if web and follow:
        raise click.UsageError("give --web or --follow, not both")
    # A missing extra is reported before anything is started or written.
    if web:
        import_extra("ccbmgr.web.server", "web")
    if follow:
        coordinator = import_extra("ccbmgr.sim.coordinator", "ygor")
    log_to_stderr(logging.WARNING)
    folder = folder.resolve()
    fits = FitsConfig(str(folder / "data"), str(folder / "logs"), standalone=True)
    project = FOLLOWED_PROJECT if follow else PARAMETERS["projectId"]
    cal_file = write_cal_file(folder / "data" / project, Config().read_cabling())
    with contextlib.ExitStack() as stack:
        ygor = YgorConfig()
        if follow:
            endpoints = Path(stack.enter_context(tempfile.TemporaryDirectory()), "endpoints")
            stand_in = stack.enter_context(coordinator.StandIn(endpoints, on_commit=_echo_commit))
            ygor = YgorConfig(str(endpoints))
        config = Config(cal_file=str(cal_file), fits=fits, ygor=ygor)
        url = stack.enter_context(_local_daemon(config))
        client = stack.enter_context(Client(url))
        client.on()
        client.set_param(**PARAMETERS, scanLength=WEB_SCAN_S if web else SCAN_S)
        click.echo(f"A simulated CCB and its manager are running; calls go to {url}", err=True)
        if follow:
            _follow(stand_in.tell, client)
        elif web:
            _scan_and_serve_page(url, client)
        else:
            _echo_summary(parsed(run_scan(client), ScanRecord))


@contextlib.contextmanager
def _local_daemon(config: Config) -> Iterator[str]:
    """Run the simulator and the manager, and give the address for calls.

    If either dies, a signal breaks off the block. A client would wait for it to be restarted.
    """
    break_off = functools.partial(signal.raise_signal, signal.SIGUSR1)
    # SystemExit, because the web page's event loop would catch any ordinary exception.
    old_handler = signal.signal(signal.SIGUSR1, lambda *_: sys.exit(1))
    try:
        with LocalDaemon(config, Simulator(), on_death=break_off) as daemon:
            yield daemon.url
    except TaskDied as death:
        raise click.ClickException(f"the manager died of {death.__cause__!r}") from None
    finally:
        signal.signal(signal.SIGUSR1, old_handler)


def _echo_commit(line: str) -> None:
    click.echo(f"The stand-in coordinator: {line}", err=True)


def _follow(tell: Callable[[Order], None], client: Client) -> None:
    """Order three scans from the stand-in, and print each one as the manager finishes it."""
    shown = client.get_scans()
    # Continue from any earlier demo in this folder, so that no scan number is used twice.
    first = 1 + max((scan["number"] for scan in shown), default=0)
    for number, source in enumerate(FOLLOWED_SOURCES, first):
        labels = {"projectId": FOLLOWED_PROJECT, "source": source, "scanNumber": number}
        tell(Order("scan", {**labels, "scanLength": FOLLOWED_SCAN_S}))
    for _ in FOLLOWED_SOURCES:
        give_up_at = time.monotonic() + FOLLOWING_PATIENCE_S
        while not (ended := [scan for scan in client.get_scans() if scan not in shown]):
            if time.monotonic() > give_up_at:
                raise click.ClickException("the manager took no scan from the stand-in")
            time.sleep(POLL_S)
        shown.append(ended[0])
        scan = parsed(ended[0], ScanRecord)
        click.echo(f"Scan {show.describe_scan(scan)}\n{printable(scan.path or 'No file')}")
        if scan.end != "complete":
            raise SystemExit(1)


def _scan_and_serve_page(url: str, client: Client) -> None:
    """Serve the page from this thread, while another starts a scan whenever there is none."""
    from ccbmgr.web.server import serve  # which needs the web extra

    done = threading.Event()

    def keep_scanning() -> None:
        while not done.wait(0.2):
            if client.get_status()["state"] == "Ready":
                client.start()

    with ThreadPoolExecutor(1) as pool, Client(url) as viewer:
        scanning = pool.submit(keep_scanning)
        try:
            serve(viewer, LOOPBACK, 0, lambda page: click.echo(f"Until Ctrl-C, see {page}"))
        finally:
            done.set()
        scanning.result()


def _echo_summary(scan: ScanRecord) -> None:
    click.echo(f"Scan {show.describe_scan(scan)}")
    if scan.path:
        click.echo(f"\n{ccb_port_table(summarize(Path(scan.path)))}\n")
        click.echo(printable(scan.path))
    if scan.end not in ("complete", "stopped"):
        raise SystemExit(1)
