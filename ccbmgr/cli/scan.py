"""`ccbmgr scan`, and `run_scan`, with which any command can take a scan and wait for its end."""

import contextlib
import functools
import signal
import time
from collections.abc import Iterator, Mapping

import click

from ccbmgr.base.text import printable
from ccbmgr.cli import show
from ccbmgr.cli.answer import Answer, asks_daemon
from ccbmgr.cli.options import parse_assignments
from ccbmgr.cli.progress import new_bar
from ccbmgr.control import phrases
from ccbmgr.control.client import Client, Json, NoReply, is_same_scan, wait_for_end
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
@asks_daemon
def scan(
    client: Client, assignments: tuple[str, ...], start: str | None, once: bool, no_wait: bool
) -> Answer:
    """Take a scan, and print the path of its file.

    Each NAME=VALUE sets a parameter, for this scan and for later ones, unless you add --once. If
    the scan is refused, the parameters stay as they were. Ctrl-C stops the scan and keeps its data.
    """
    values = parse_assignments(assignments)
    before = client.get_param() if values else {}
    with _recording_interrupts() as interrupts:
        armed = client.start(start, values, once=once)
        if once and values:
            for warning in show.setup_warnings(before, values):
                click.echo(warning, err=True)
        elif notice := _lasting_changes(values, before):
            show.echo_wrapped(notice, err=True)
        result = armed["scan"] if no_wait and not interrupts else _follow(client, armed, interrupts)

    record, status = parsed(result, ScanRecord), parsed(client.get_status(), Status)
    summary = f"Scan {phrases.scan_progress(record)}{show.bracketed_cautions(status)}"
    show.echo_wrapped(summary, err=True)
    not_about_this_scan = LASTING_SETUP_WARNINGS if once and values else ()
    messages = [each for each in status.messages if each.id not in not_about_this_scan]
    for line in show.message_lines(messages, err=True):
        click.echo(line, err=True)
    failed = record.end not in (None, "complete", "stopped")
    return Answer(result, [printable(record.path)] if record.path else [], failed=failed)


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


def run_scan(client: Client, parameters: Mapping[str, object] | None = None) -> Json:
    """Take a scan, and return it when it has ended. Any `parameters` are for this scan only."""
    with _recording_interrupts() as interrupts:
        armed = client.start(None, parameters, once=bool(parameters))
        return _follow(client, armed, interrupts)


def _follow(client: Client, armed: Json, interrupts: list[int]) -> Json:
    """Show the progress of the scan in the status `armed` until it ends. Ctrl-C stops it."""
    ours = armed["scan"]
    bar = new_bar()
    task = bar.add_task("", total=ours["expected"])
    say_once = functools.cache(bar.console.print)

    def pause(status: Json | None) -> None:
        if status:
            scan, state = status["scan"], status["state"]
            doing = f"waiting for {scan['start']}" if state == "Committed" else state
            done = scan["rows"] + scan["missing"]
            text = f"Scan {scan['number']} {doing}, {done}/{scan['expected']}"
            bar.update(task, completed=done, description=text)
        else:
            say_once("The manager does not answer. If it restarts, the scan may go on.")
        time.sleep(POLL_S)
        # If this process was suspended for a while, the scan under way may be someone else's.
        if interrupts and is_same_scan(client.get_status()["scan"], ours):
            client.stop()

    try:
        with bar:
            return wait_for_end(client, ours, armed, pause)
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
