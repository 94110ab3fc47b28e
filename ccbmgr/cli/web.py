"""`ccbmgr web`: the command that serves the page and the metrics."""

import asyncio
import signal
from collections.abc import Callable

import click

from ccbmgr.base.optional_imports import import_extra
from ccbmgr.cli.options import with_client
from ccbmgr.control.client import Client


@click.command()
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8570,
    show_default=True,
    help="The TCP port to listen on. 0 picks a free one.",
)
@with_client
def web(client: Client, host: str, port: int) -> None:
    """Serve a read-only web page and Prometheus metrics.

    The command prints the page's address. The metrics are at /metrics. There is no login, so
    anyone who can reach the address can read both.
    """
    serve_page(client, host, port, click.echo)


def serve_page(client: Client, host: str, port: int, on_ready: Callable[[str], None]) -> None:
    """Serve until Ctrl-C or SIGTERM."""
    server = import_extra("ccbmgr.web.server", "web")

    async def serve() -> None:
        stopping = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stopping.set)
        await server.serve(client, host, port, stopping, on_ready)

    asyncio.run(serve())
