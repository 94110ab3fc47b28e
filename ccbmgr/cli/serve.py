"""`ccbmgr serve`."""

import asyncio
import signal
from pathlib import Path

import click

from ccbmgr.cli.options import PATH
from ccbmgr.daemon.config import Config, load_config
from ccbmgr.daemon.service import Service, TaskDied
from ccbmgr.daemon.systemd import log_to_stderr


@click.command()
@click.option("--config", type=PATH, required=True, help="The TOML configuration.")
def serve(config: Path) -> None:
    """Run the manager daemon.

    It prints its address once it takes calls. SIGTERM or Ctrl-C stops any scan, closes its file,
    and exits with status 0.
    """
    log_to_stderr()
    try:
        asyncio.run(_serve(load_config(config)))
    except TaskDied:
        raise SystemExit(1) from None


async def _serve(config: Config) -> None:
    service = Service(config)
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, service.stop)
    await service.run(on_ready=click.echo)
