"""`ccbmgr demo`."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click

from ccbmgr.analysis.summary import summarize
from ccbmgr.base.text import printable
from ccbmgr.cli import show
from ccbmgr.cli.inspect import ccb_port_table
from ccbmgr.cli.lab import LOOPBACK, Lab
from ccbmgr.cli.options import PATH, import_extra
from ccbmgr.cli.scan import run_scan
from ccbmgr.cli.web import serve_page
from ccbmgr.control.client import Client, ScanStatus
from ccbmgr.daemon.config import Config, FitsConfig
from ccbmgr.daemon.systemd import log_to_stderr
from ccbmgr.sim.server import Simulator

PARAMETERS = {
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


@click.command()
@click.option("--folder", type=PATH, default="ccb-demo", show_default=True, help="Where to write.")
@click.option("--web", is_flag=True, help="Keep scanning, and serve the page, until Ctrl-C.")
def demo(folder: Path, web: bool) -> None:
    """Run a simulator and a manager, and take one scan."""
    if web:
        import_extra("ccbmgr.web.server", "web")  # before anything is started
    log_to_stderr(logging.WARNING)
    folder = folder.resolve()
    fits = FitsConfig(str(folder / "data"), str(folder / "logs"), standalone=True)
    with Lab(Config(fits=fits), Simulator()) as lab, Client(lab.url) as client:
        client.on()
        client.set_param(**PARAMETERS, scanLength=WEB_SCAN_S if web else SCAN_S)
        click.echo(f"A simulated CCB and its manager are running; calls go to {lab.url}", err=True)
        if web:
            _show_off(lab.url, client)
        else:
            _summarize(run_scan(client))


def _show_off(url: str, client: Client) -> None:
    """Serve the page from this thread, while another starts a scan whenever there is none."""
    done = threading.Event()

    def keep_scanning() -> None:
        while not done.wait(0.2):
            if client.get_status()["state"] == "Ready":
                client.start()

    with ThreadPoolExecutor(1) as pool, Client(url) as viewer:
        scanning = pool.submit(keep_scanning)
        try:
            serve_page(viewer, LOOPBACK, 0, lambda page: click.echo(f"Until Ctrl-C, see {page}"))
        finally:
            done.set()
        scanning.result()


def _summarize(scan: ScanStatus) -> None:
    click.echo(f"Scan {show.describe_scan(scan)}")
    if scan["path"]:
        click.echo(f"\n{ccb_port_table(summarize(Path(scan['path'])))}\n")
        click.echo(printable(scan["path"]))
    if scan.get("end") not in ("complete", "stopped"):
        raise SystemExit(1)
