"""`ccbmgr scan`, and following a scan to its end for the commands that run one."""

import contextlib
import signal
import time
from collections.abc import Iterator, Mapping

import click
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from ccbmgr.base.text import printable
from ccbmgr.cli import show
from ccbmgr.cli.options import echo_json, json_option, parse_assignments, with_client
from ccbmgr.control.client import Client, NoReply, end_of
from ccbmgr.control.status import ScanStatus, Status, is_same_scan

POLL_S = 0.1


@contextlib.contextmanager
def _counting_interrupts() -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM in a list, so that neither cuts a call in half."""
    seen: list[int] = []
    before = {
        number: signal.signal(number, lambda number, _: seen.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield seen
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def run_scan(
    client: Client,
    starttime: str | None = None,
    parameters: Mapping[str, object] | None = None,
    once: bool = False,
) -> ScanStatus:
    """Start a scan and show its progress until it ends. Ctrl-C stops it."""
    columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn())
    console = Console(stderr=True)
    bar = Progress(
        *columns,
        TimeRemainingColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    with _counting_interrupts() as interrupts, bar:
        status = client.start(starttime, parameters, once=once)
        ours = status["scan"]
        assert ours is not None
        task = bar.add_task("", total=ours["expected"])
        while (scan := status["scan"]) and is_same_scan(scan, ours):
            doing = (
                f"waiting for {scan['start']}"
                if status["state"] == "Committed"
                else status["state"]
            )
            done = scan["rows"] + scan["missing"]
            bar.update(task, completed=done, description=f"Scan {scan['number']} {doing}")
            time.sleep(POLL_S)
            try:
                status = _next_status(client, ours, interrupts, console)
            except NoReply as error:
                where = f"whatever scan {scan['number']} took is in {scan['path']}"
                warning = "; it may go on if the manager restarts" if interrupts else ""
                raise NoReply(f"{error}; {where}{warning}", error.sent) from None
    return end_of(ours, status, client)


def _next_status(
    client: Client, ours: ScanStatus, interrupts: list[int], console: Console
) -> Status:
    """It waits through a restart of the manager. If interrupted, it stops the scan."""
    said = False
    while not interrupts:
        if status := client.poll_status():
            return status
        if not said:
            console.print("The manager does not answer. If it restarts, the scan may go on.")
        said = True
    status = client.get_status()  # if we were suspended, the scan under way may be another's
    return client.stop() if is_same_scan(status["scan"], ours) else status


@click.command()
@click.argument("assignments", metavar="[NAME=VALUE]...", nargs=-1)
@click.option(
    "--start", metavar="TIME", help="+30, 18:00:00 or ISO 8601, in UTC.  [default: the earliest]"
)
@click.option("--no-wait", is_flag=True, help="Return once the scan is armed.")
@json_option
@with_client
def scan(
    client: Client, assignments: tuple[str, ...], start: str | None, no_wait: bool, as_json: bool
) -> None:
    """Run a scan, and print its file's path.

    Any NAME=VALUE is set as by `ccbmgr set`, but only if the scan is armed. Ctrl-C stops the scan
    and keeps its data.
    """
    values = parse_assignments(assignments)
    result = client.start(start, values)["scan"] if no_wait else run_scan(client, start, values)
    assert result is not None
    status = client.get_status()
    click.echo(f"Scan {show.describe_scan(result)}{show.bracketed_cautions(status)}", err=True)
    show.echo_messages(status["messages"], err=True)
    if as_json:
        echo_json(result)
    elif result["path"]:
        click.echo(printable(result["path"]))
    if result.get("end") not in (None, "complete", "stopped"):
        raise SystemExit(1)
