"""Commands for setting up a site."""

from pathlib import Path

import click
import msgspec

from ccbmgr.archive.cal_file import read_cal_file
from ccbmgr.base.shipped import SHIPPED
from ccbmgr.base.text import printable
from ccbmgr.cli import show
from ccbmgr.cli.options import PATH, echo_json, json_option
from ccbmgr.control.keys import make_keys
from ccbmgr.daemon.config import YgorConfig, load_config
from ccbmgr.daemon.service import load_access, load_endpoints


@click.command("check-config")
@click.argument("file", type=PATH)
@json_option
def check_config(file: Path, as_json: bool) -> None:
    """Check a configuration and its cabling, and show the ports."""
    config = load_config(file)
    load_access(config.control)
    endpoints = load_endpoints(config.ygor)
    if config.cal_file:
        read_cal_file(Path(config.cal_file))
    ports = [
        {
            "port": port.number,
            "slave": port.slave,
            "receiver": port.receiver,
            "output": port.output,
            "label": port.label,
            "diode": port.signal.diode if port.signal else None,
        }
        for port in config.read_cabling()
    ]
    if as_json:
        echo_json({**msgspec.to_builtins(config), "ports": ports})
        return
    server, control, fits = config.server, config.control, config.fits
    guards = ["CURVE keys"] * bool(control.secret_key) + list(control.allow)
    facts = {
        "Device": config.device,
        "Server": f"{server.host}, ports {server.control_port} and {server.telemetry_port}",
        "Calls": control.requests,
        "Events": control.events,
        "Access": ", ".join(guards) or "this host only",
        "Ygor": _describe_ygor(config.ygor, endpoints.request) if endpoints else "none",
        "Data": f"{fits.data_dir} ({fits.layout} layout{', standalone' * fits.standalone})",
        "Logs": fits.log_dir,
        "Console": config.console.url or "none",
        "Cal file": config.cal_file or "none",
        "Cal A": f"the {config.cal_a} diode",
    }
    rows = [
        (p["port"], p["slave"], f"{p['receiver']}:{p['output']}", p["label"], p["diode"])
        for p in ports
    ]
    click.echo(show.table(facts.items()) + "\n")
    click.echo(show.table([("Port", "Slave", "From", "Signal", "Cal"), *rows], right=(0, 1)))


def _describe_ygor(ygor: YgorConfig, directory: str) -> str:
    facts = [f"directory at {directory}"]
    if ygor.follow:
        facts.append(f"follows scans with {', '.join(ygor.receivers) or 'any receiver'}")
    if ygor.publish:
        facts.append(f"publishes on {ygor.address} to {', '.join(ygor.allow) or 'this host only'}")
    return "; ".join(facts)


@click.command()
@click.argument("name", default="server")
@click.option("--folder", type=PATH, default="keys", show_default=True, help="Where to write.")
def keygen(name: str, folder: Path) -> None:
    """Make a CURVE key pair, for the manager or for a client.

    It writes NAME.key, which is public, and NAME.key_secret, which only its owner can read.
    """
    for path in make_keys(folder, name):
        click.echo(printable(str(path)))


@click.command()
def shipped() -> None:
    """Print the folder of the shipped config, cabling and unit."""
    click.echo(SHIPPED)
