"""`ccbmgr console`."""

import contextlib
import json
import time
from typing import Any

import click

from ccbmgr.base.text import printable
from ccbmgr.cli.options import json_option, with_client
from ccbmgr.control.client import Client, NoReply

POLL_S = 0.25


@click.command()
@click.option(
    "-n", "--lines", type=click.IntRange(0), default=20, show_default=True, help="Recent lines."
)
@click.option("--follow/--no-follow", default=True, help="Go on until Ctrl-C.  [default: follow]")
@json_option
@with_client
def console(client: Client, lines: int, follow: bool, as_json: bool) -> None:
    """Show the CCB's serial console, as the manager records it."""

    def echo(entries: list[dict[str, Any]]) -> None:
        for entry in entries:
            click.echo(
                json.dumps(entry) if as_json else printable(f"{entry['time']} {entry['text']}")
            )

    record = client.get_console()
    if not record["url"]:
        raise click.ClickException(
            "this manager has no console; set console.url in its configuration"
        )
    seen = record["lines"]
    echo(seen[-lines:] if lines else [])
    with contextlib.suppress(KeyboardInterrupt):
        while follow:
            time.sleep(POLL_S)
            latest = _next_record(client)
            if seen and seen[-1] in latest:
                echo(latest[latest.index(seen[-1]) + 1 :])
            else:
                if (
                    seen
                    and latest
                    and (skipped := latest[0]["number"] - seen[-1]["number"] - 1) > 0
                ):
                    click.echo(f"({skipped} lines went by; the log folder has them)", err=True)
                echo(latest)
            seen = latest


def _next_record(client: Client) -> list[dict[str, Any]]:
    """The latest lines, waiting out any restart of the manager."""
    said = False
    while True:
        try:
            return list(client.get_console()["lines"])
        except NoReply as error:
            if not said:
                click.echo(f"Waiting: {error}", err=True)
            said = True
