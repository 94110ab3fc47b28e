"""`ccbmgr console`: prints the lines that the daemon reads from the CCB's serial console."""

import contextlib
import json
import time
from typing import Any

import click

from ccbmgr.base.text import printable
from ccbmgr.cli.options import json_option, with_client
from ccbmgr.control.client import Client, NoReply

POLL_S = 0.25

Line = dict[str, Any]  # with number, time and text


@click.command()
@click.option(
    "-n",
    "--lines",
    type=click.IntRange(0),
    default=20,
    show_default=True,
    help="How many recent lines to show first.",
)
@click.option(
    "--follow/--no-follow",
    default=True,
    help="Keep printing new lines until Ctrl-C.  [default: follow]",
)
@json_option
@with_client
def console(client: Client, lines: int, follow: bool, as_json: bool) -> None:
    """Show the CCB's serial console, as the manager records it."""

    def echo(entries: list[Line]) -> None:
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
            latest = _latest_lines(client)
            if skipped := _count_skipped(seen, latest):
                click.echo(f"({skipped} lines went by too fast; the log folder has them)", err=True)
            echo(_new_lines(seen, latest))
            seen = latest


def _new_lines(seen: list[Line], latest: list[Line]) -> list[Line]:
    if seen and seen[-1] in latest:
        return latest[latest.index(seen[-1]) + 1 :]
    return latest


def _count_skipped(seen: list[Line], latest: list[Line]) -> int:
    """The lines that came and went between two polls. After a restart, the numbers begin again."""
    if not (seen and latest):
        return 0
    return max(0, int(latest[0]["number"] - seen[-1]["number"] - 1))


def _latest_lines(client: Client) -> list[Line]:
    """If the manager is restarting, this waits until it is back."""
    has_warned = False
    while True:
        try:
            return list(client.get_console()["lines"])
        except NoReply as error:
            if not has_warned:
                click.echo(f"Waiting: {error}", err=True)
            has_warned = True
