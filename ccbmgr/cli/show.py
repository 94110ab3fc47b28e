"""Prints tables, messages and the status as plain text.

Text from a user, a file or a peer is made printable here, so that it cannot control the terminal.
"""

import re
import shutil
import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click

from ccbmgr.base.text import name_ports, printable
from ccbmgr.control import phrases
from ccbmgr.control.status import MessageStatus, Status
from ccbmgr.history.record import ScanRecord

COLOURS = {
    "clear": "green",
    "Info": "cyan",
    "Notice": "cyan",
    "Warning": "yellow",
    "Error": "red",
    "Fault": "red",
    "Fatal": "magenta",
}
NARROWEST = 20  # columns; text is never wrapped more tightly than this
_NO_BREAK = "\N{NO-BREAK SPACE}"


def cell(value: object) -> str:
    return "-" if value is None else printable(phrases.typed(value))


def table(rows: Iterable[Sequence[object]], right: Iterable[int] = ()) -> str:
    """Lay out rows in aligned columns. `right` has the indexes of the right-aligned columns."""
    right = set(right)
    cells = [[cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]

    def padded(column: int, text: str) -> str:
        return text.rjust(widths[column]) if column in right else text.ljust(widths[column])

    lines = ("  ".join(padded(column, text) for column, text in enumerate(row)) for row in cells)
    return "\n".join(line.rstrip() for line in lines)


def wrap(text: str, width: int, indent: int = 2) -> list[str]:
    """Break text between words, and indent the later lines. Paths and `commands` stay whole."""
    glued = re.sub("`[^`]*`", lambda command: command[0].replace(" ", _NO_BREAK), text)
    lines = textwrap.wrap(
        glued,
        max(width, NARROWEST),
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [line.replace(_NO_BREAK, " ") for line in lines]


def wrapped_for_output(text: str, err: bool = False, indent: int = 2) -> str:
    """Wrap text for a terminal. For a pipe or a file, leave it on one line, which suits grep."""
    stream = sys.stderr if err else sys.stdout
    if not (stream and stream.isatty()):
        return printable(text)
    return "\n".join(wrap(printable(text), shutil.get_terminal_size().columns, indent))


def echo_wrapped(text: str, err: bool = False) -> None:
    click.echo(wrapped_for_output(text, err), err=err)


def describe_scan(scan: ScanRecord) -> str:
    return printable(phrases.scan_progress(scan))


def sensor_status(sensor: Mapping[str, Any]) -> str:
    return str(sensor["status"]) + (": stale" if sensor["stale"] else "")


LIMIT_HEADINGS = ("Warning if", "Error if")


def limit_cells(limits: Mapping[str, float]) -> list[str]:
    """A sensor's limits, to go under LIMIT_HEADINGS, as in `<5 or >55`."""
    cells = []
    for level in ("warn", "error"):
        signs = {f"{level}_below": "<", f"{level}_above": ">"}
        tests = [f"{sign}{limits[name]:g}" for name, sign in signs.items() if name in limits]
        cells.append(" or ".join(tests) or "no limit")
    return cells


def bracketed_cautions(status: Status) -> str:
    return "".join(f"  [{caution}]" for caution in phrases.cautions(status))


def echo_at_level(level: str, text: str, err: bool = False) -> None:
    """Print, for example, `Warning: text`, with the level in its colour."""
    label = f"{level}:"
    rest = wrapped_for_output(f"{label} {text}", err).removeprefix(label)
    click.echo(click.style(label, fg=COLOURS[level], bold=True) + rest, err=err)


def echo_messages(messages: Iterable[MessageStatus], err: bool = False) -> None:
    for message in messages:
        echo_at_level(message.level, message.text, err)


def warn_of_setup(parameters: Mapping[str, Any], changes: Mapping[str, object]) -> None:
    """Warn of a queued or one-off set-up. The daemon's messages cover only the lasting one."""
    # Imported here, so that `status` starts quickly.
    from ccbmgr.base.fields import fields_of
    from ccbmgr.health.setup_warnings import warnings_for
    from ccbmgr.instrument.setup import Setup
    from ccbmgr.scan.parameters import Parameters, updated

    setup = Parameters(**{name: parameters[name] for name in fields_of(Setup)})
    for kind, text in warnings_for(updated(setup, changes)).items():
        echo_at_level(kind.severity.label, f"{text}. {kind.advice}", err=True)


def _echo_alarms(status: Status) -> None:
    if count := phrases.alarm_count(status):
        click.echo(click.style(count, fg="red", bold=True) + ". To acknowledge, run `ccbmgr ack`.")
        for alarm in status.alarms or []:
            echo_at_level(alarm.level, phrases.alarm(alarm))
        click.echo()


def echo_status(status: Status) -> None:
    level = click.style(status.status, fg=COLOURS[status.status], bold=True)
    device = printable(status.device)
    click.echo(f"{device}  {status.state}  {level}{bracketed_cautions(status)}")
    _echo_alarms(status)
    if following := status.following:
        echo_wrapped(phrases.following(following))
    if setup := status.setup:
        echo_wrapped(f"Set-up: {phrases.setup(setup)}")
        echo_wrapped(f"  on {name_ports(setup.ports) if setup.ports else 'no cabled port'}")
    for reminder in phrases.reminders(status):
        echo_wrapped(reminder)
    for title, scan in (("Scan", status.scan), ("Last scan", status.last_scan)):
        if scan:
            echo_wrapped(f"{title} {phrases.scan_progress(scan)}")
            echo_wrapped(f"  {phrases.scan_origin(scan)}")
            click.echo(printable(f"  {scan.path or 'It has no file.'}"))
    already_shown = [alarm.text for alarm in status.alarms or []]
    echo_messages(message for message in status.messages if message.text not in already_shown)
