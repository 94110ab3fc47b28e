"""`ccbmgr web`: the command that serves the page and the metrics."""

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
    import_extra("ccbmgr.web.server", "web").serve(client, host, port, on_ready=click.echo)
