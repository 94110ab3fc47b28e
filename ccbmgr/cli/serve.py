"""`ccbmgr serve`: runs the daemon in this process."""

import asyncio
import faulthandler
import functools
import signal
import sys
from pathlib import Path

import click

from ccbmgr.base.errors import ConfigError
from ccbmgr.base.text import printable
from ccbmgr.base.times import Clock
from ccbmgr.cli.options import PATH
from ccbmgr.daemon.config import Config, load_config
from ccbmgr.daemon.log import QueuedOutput, log_to_stderr
from ccbmgr.daemon.service import Service, TaskDied, load_access, load_endpoints
from ccbmgr.link.tcp_server import TcpServer
from ccbmgr.link.trace import LIMIT_MB, Trace

# Sending a reply releases the GIL at each socket call, and a busy disk thread can then hold it for
# this long. Python's default, 5 ms, is as long as a whole reply should take.
SWITCH_INTERVAL_S = 0.0005


@click.command()
@click.option("--config", type=PATH, required=True, help="The TOML configuration file.")
@click.option(
    "--config-error-status",
    type=click.IntRange(1, 255),
    metavar="N",
    default=1,
    show_default=True,
    help="Exit with N if the configuration is wrong, so that systemd knows not to restart.",
)
@click.option(
    "--trace-link",
    type=PATH,
    metavar="FILE",
    help=f"Append each frame to and from the server to FILE, until it holds {LIMIT_MB} MB.",
)
def serve(config: Path, config_error_status: int, trace_link: Path | None) -> None:
    """Run the manager daemon.

    The daemon prints its address when it is ready for calls. After that, SIGTERM or Ctrl-C makes it
    stop any scan, close the file, and exit with status 0. SIGHUP does as `ccbmgr reload`.
    """
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    faulthandler.enable()  # systemd's watchdog sends SIGABRT, which then shows where we were stuck
    sys.stdout, sys.stderr = sys.stdout and QueuedOutput(sys.stdout), log_to_stderr()
    try:
        checked = _load_and_check(config)
        trace = Trace(trace_link, Clock()) if trace_link else None
    except ConfigError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        raise SystemExit(config_error_status) from None
    try:
        asyncio.run(_serve(checked, config, trace))
    except TaskDied:
        raise SystemExit(1) from None
    finally:
        if trace:
            trace.close()


def _load_and_check(path: Path) -> Config:
    """Raises ConfigError for a mistake that a person must fix.

    A file that the configuration names may be on a disk that is not mounted yet. That is left for
    `Service` to report, with an exit status that lets systemd try again.
    """
    config = load_config(path)
    try:
        load_access(config.control)
        config.read_cabling()
        load_endpoints(config.ygor)
    except ConfigError as error:
        if not isinstance(error.__context__, OSError):
            raise
    return config


async def _serve(config: Config, path: Path, trace: Trace | None) -> None:
    clock = Clock()
    make_server = functools.partial(TcpServer, config.server, clock, trace=trace)
    service, loop = Service(config, clock, make_server, path), asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGHUP, service.hang_up)

    def on_ready(url: str) -> None:
        # Not earlier: start-up may hang on a disk, and then only an unhandled signal can end it.
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, service.stop)
        print(url)

    await service.run(on_ready)
