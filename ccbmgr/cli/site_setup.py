"""The commands for installing ccbmgr at a site: `check-config`, `keygen` and `shipped`."""

from pathlib import Path
from typing import Any

import click
import msgspec

from ccbmgr.archive.cal_file import read_cal_file
from ccbmgr.base.errors import ConfigError
from ccbmgr.base.shipped_files import SHIPPED
from ccbmgr.base.text import printable
from ccbmgr.cli import show
from ccbmgr.cli.options import PATH, echo_json, json_option
from ccbmgr.control.keys import make_keys
from ccbmgr.daemon.config import Config, YgorConfig, load_config
from ccbmgr.daemon.service import load_access, load_endpoints
from ccbmgr.daemon.watch.data_tcal import cal_file_problem
from ccbmgr.instrument.cabling import Port


@click.command("check-config")
@click.argument("file", type=PATH)
@json_option
def check_config(file: Path, as_json: bool) -> None:
    """Check a configuration and its cabling, and show the ports and the sensors' limits.

    This reads the same files as the daemon, but starts nothing. It exits with status 1 if any of
    them is wrong, or if cal_file has no usable Tcal for a cabled port.
    """
    config = load_config(file)
    load_access(config.control)
    endpoints = load_endpoints(config.ygor)
    cabled = config.read_cabling()
    cal_file = read_cal_file(Path(config.cal_file)) if config.cal_file else None

    ports = [_describe_port(port) for port in cabled]
    if as_json:
        limits = {name: sensor.in_force() for name, sensor in config.sensor_limits().items()}
        echo_json({**msgspec.to_builtins(config), "ports": ports, "sensor_limits": limits})
    else:
        click.echo(_settings_table(config, endpoints.request if endpoints else None) + "\n")
        click.echo(_sensors_table(config) + "\n")
        click.echo(_ports_table(ports))
    if cal_file and (problem := cal_file_problem(cal_file, cabled)):
        raise ConfigError(f"cal_file {config.cal_file}: {problem}")


def _describe_port(port: Port) -> dict[str, Any]:
    return {
        "port": port.number,
        "slave": port.slave,
        "receiver": port.receiver,
        "output": port.output,
        "label": port.label,
        "diode": port.signal.diode if port.signal else None,
    }


def _ports_table(ports: list[dict[str, Any]]) -> str:
    rows = [
        (p["port"], p["slave"], f"{p['receiver']}:{p['output']}", p["label"], p["diode"])
        for p in ports
    ]
    return show.table([("Port", "Slave", "Cabled from", "Signal", "Diode"), *rows], right=(0, 1))


def _sensors_table(config: Config) -> str:
    rows = [
        (name, sensor.unit, *show.limit_cells(sensor.in_force()))
        for name, sensor in config.sensor_limits().items()
    ]
    return show.table([("Sensor", "Unit", *show.LIMIT_HEADINGS), *rows])


def _settings_table(config: Config, directory: str | None) -> str:
    server, control, fits = config.server, config.control, config.fits
    access = ["CURVE keys", *control.allow] if control.secret_key else control.allow
    standalone = ", standalone" if fits.standalone else ""
    settings = {
        "Device": config.device,
        "Server": f"{server.host}, TCP ports {server.control_port} and {server.telemetry_port}",
        "Stamps": f"the {server.stamp} of each integration",
        "Calls": control.requests,
        "Events": control.events,
        "Access": ", ".join(access) or "this host only",
        "Ygor": _describe_ygor(config.ygor, directory) if directory else "none",
        "Data": f"{fits.data_dir} ({fits.layout} layout{standalone})",
        "Logs": fits.log_dir,
        "Console": config.console.url or "none",
        "Cal file": config.cal_file or "none",
        "Cal A": f"the {config.cal_a} diode",
    }
    return show.table(settings.items())


def _describe_ygor(ygor: YgorConfig, directory: str) -> str:
    facts = [f"directory at {directory}"]
    if ygor.follow:
        facts.append(f"follows scans with {', '.join(ygor.receivers) or 'any receiver'}")
    if ygor.publish:
        facts.append(f"publishes on {ygor.address} to {', '.join(ygor.allow) or 'this host only'}")
    return "; ".join(facts)


@click.command()
@click.argument("name", default="server")
@click.option(
    "--folder", type=PATH, default="keys", show_default=True, help="The folder for the keys."
)
def keygen(name: str, folder: Path) -> None:
    """Make a CURVE key pair, for the manager or for a client.

    It writes NAME.key, which is public, and NAME.key_secret, which only its owner can read.
    """
    for path in make_keys(folder, name):
        click.echo(printable(str(path)))


@click.command()
def shipped() -> None:
    """Print the folder of example configuration and systemd files."""
    click.echo(SHIPPED)
