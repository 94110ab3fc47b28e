"""`ccbmgr serve`."""

import asyncio
import faulthandler
import logging
import signal
import sys
from pathlib import Path

import click

from ccbmgr.base.errors import ConfigError
from ccbmgr.base.text import printable
from ccbmgr.cli.options import PATH
from ccbmgr.daemon.config import Config, load_config
from ccbmgr.daemon.log import QueuedOutput, log_to_stderr
from ccbmgr.daemon.service import Service, TaskDied, load_access, load_endpoints

log = logging.getLogger(__name__)

# A reply lets go of the GIL at each use of its socket, and a busy disk thread may then keep it for
# this long. Python's own 5 ms is all the time that a reply should take.
SWITCH_INTERVAL_S = 0.0005


@click.command()
@click.option("--config", type=PATH, required=True, help="The TOML configuration.")
@click.option(
    "--config-error-status",
    type=click.IntRange(1, 255),
    metavar="N",
    default=1,
    show_default=True,
    help="The exit status when the configuration is wrong, so that trying again is of no use.",
)
def serve(config: Path, config_error_status: int) -> None:
    """Run the manager daemon.

    It prints its address once it takes calls. From then on, SIGTERM or Ctrl-C stops any scan,
    closes its file, and exits with status 0. SIGHUP is ignored.
    """
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    faulthandler.enable()  # systemd's watchdog sends SIGABRT, which then shows where we were stuck
    sys.stdout, sys.stderr = sys.stdout and QueuedOutput(sys.stdout), log_to_stderr()
    try:
        checked = _checked(config)
    except ConfigError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        raise SystemExit(config_error_status) from None
    try:
        asyncio.run(_serve(checked))
    except TaskDied:
        raise SystemExit(1) from None


def _checked(path: Path) -> Config:
    """Raises ConfigError only for what needs a person. What may come right is left to `Service`."""
    config = load_config(path)
    try:
        load_access(config.control)
        config.read_cabling()
        load_endpoints(config.ygor)
    except ConfigError as error:
        if not isinstance(error.__context__, OSError):  # a file may be on a disk that comes late
            raise
    return config


async def _serve(config: Config) -> None:
    service, loop = Service(config), asyncio.get_running_loop()
    loop.add_signal_handler(
        signal.SIGHUP, log.warning, "Ignored SIGHUP. To read the configuration again, restart."
    )

    def on_ready(url: str) -> None:
        # No sooner: the start may hang on a disk, and then only a signal with no handler ends it.
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, service.stop)
        print(url)

    await service.run(on_ready)
