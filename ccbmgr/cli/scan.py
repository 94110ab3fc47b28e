"""`ccbmgr scan`, and `run_scan`, with which any command can take a scan and wait for its end."""

import contextlib
import signal
import time
from collections.abc import Callable, Iterator, Mapping

import click
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from ccbmgr.base.text import printable
from ccbmgr.cli import show
from ccbmgr.cli.options import echo_json, json_option, parse_assignments, with_client
from ccbmgr.control import phrases
from ccbmgr.control.client import Client, Json, NoReply, end_of, is_same_scan
from ccbmgr.control.status import Status, parsed
from ccbmgr.history.record import ScanRecord

POLL_S = 0.1
LASTING_SETUP_WARNINGS = ("setup.overflow", "setup.blanking", "setup.switching", "setup.cal")


@click.command()
@click.argument("assignments", metavar="[NAME=VALUE]...", nargs=-1)
@click.option(
    "--start",
    metavar="TIME",
    help="When to start, in UTC: +30, 18:00:00 or an ISO 8601 time.  [default: at once]",
)
@click.option("--once", is_flag=True, help="Use the NAME=VALUE parameters for this scan only.")
@click.option("--no-wait", is_flag=True, help="Return as soon as the scan is armed.")
@json_option
@with_client
def scan(
    client: Client,
    assignments: tuple[str, ...],
    start: str | None,
    once: bool,
    no_wait: bool,
    as_json: bool,
) -> None:
    """Take a scan, and print the path of its file.

    Each NAME=VALUE sets a parameter, for this scan and for later ones, unless you add --once. If
    the scan is refused, the parameters stay as they were. Ctrl-C stops the scan and keeps its data.
    """
    values = parse_assignments(assignments)
    before = client.get_param() if values else {}

    def on_armed() -> None:
        if once and values:
            show.warn_of_setup(before, values)
        elif notice := _lasting_changes(values, before):
            show.echo_wrapped(notice, err=True)

    if no_wait:
        result = client.start(start, values, once=once)["scan"]
        assert result is not None
        on_armed()
    else:
        result = run_scan(client, start, values, once, on_armed)

    record, status = parsed(result, ScanRecord), parsed(client.get_status(), Status)
    summary = f"Scan {phrases.scan_progress(record)}{show.bracketed_cautions(status)}"
    show.echo_wrapped(summary, err=True)
    not_about_this_scan = LASTING_SETUP_WARNINGS if once and values else ()
    messages = [each for each in status.messages if each.id not in not_about_this_scan]
    show.echo_messages(messages, err=True)
    if as_json:
        echo_json(result)
    elif record.path:
        click.echo(printable(record.path))
    if record.end not in (None, "complete", "stopped"):
        raise SystemExit(1)


def _lasting_changes(values: Mapping[str, object], before: Mapping[str, object]) -> str:
    """Tell the user how `values` affect later scans. Empty if they change nothing."""
    changed = {name: value for name, value in values.items() if value != before[name]}
    if not changed:
        return ""
    changes = [
        f"{phrases.assignment(name, value)} (was {phrases.typed(before[name])})"
        for name, value in changed.items()
    ]
    return (
        f"Changed for later scans too: {', '.join(changes)}. To change one scan only, add --once."
    )


def run_scan(
    client: Client,
    starttime: str | None = None,
    parameters: Mapping[str, object] | None = None,
    once: bool = False,
    on_armed: Callable[[], None] = lambda: None,
) -> Json:
    """Start a scan, show its progress, and return it when it has ended. Ctrl-C stops it."""
    with _recording_interrupts() as interrupts:
        status = client.start(starttime, parameters, once=once)
        ours = status["scan"]
        assert ours is not None
        on_armed()
        with _progress_bar() as bar:
            task = bar.add_task("", total=ours["expected"])
            while (scan := status["scan"]) and is_same_scan(scan, ours):
                done = scan["rows"] + scan["missing"]
                bar.update(task, completed=done, description=_activity(scan, status["state"]))
                time.sleep(POLL_S)
                status = _next_status(client, ours, interrupts, bar.console)
    return end_of(ours, status, client)


def _progress_bar() -> Progress:
    console = Console(stderr=True)
    return Progress(
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )


def _activity(scan: Json, state: str) -> str:
    doing = f"waiting for {scan['start']}" if state == "Committed" else state
    return f"Scan {scan['number']} {doing}"


def _next_status(client: Client, ours: Json, interrupts: list[int], console: Console) -> Json:
    """Get the status, waiting through a restart of the manager. After Ctrl-C, stop the scan."""
    try:
        has_warned = False
        while not interrupts:
            if status := client.poll_status():
                return status
            if not has_warned:
                console.print("The manager does not answer. If it restarts, the scan may go on.")
                has_warned = True
        # If this process was suspended for a while, the scan under way may be someone else's.
        status = client.get_status()
        return client.stop() if is_same_scan(status["scan"], ours) else status
    except NoReply as error:
        where = f"any data of scan {ours['number']} are in {ours['path']}"
        not_stopped = "; it may go on if the manager restarts" if interrupts else ""
        raise NoReply(f"{error}; {where}{not_stopped}", error.sent) from None


@contextlib.contextmanager
def _recording_interrupts() -> Iterator[list[int]]:
    """Append Ctrl-C and SIGTERM to a list instead of raising, so that no call is cut short."""
    received: list[int] = []
    old_handlers = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield received
    finally:
        for number, handler in old_handlers.items():
            signal.signal(number, handler)
