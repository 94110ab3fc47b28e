"""Lays out tables, messages and the status as plain text.

Text from a user, a file or a peer is made printable here, so that it cannot control the terminal.
"""

import re
import shutil
import sys
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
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


def wrap(text: str, width: int, indent: int = 2, most_lines: int | None = None) -> list[str]:
    """Break text between words, and indent the later lines. Paths and `commands` stay whole.

    Text that needs more than `most_lines` is cut after a word, so port 12 never reads as port 1.
    """
    glued = re.sub("`[^`]*`", lambda command: command[0].replace(" ", _NO_BREAK), text)
    lines = textwrap.wrap(
        glued,
        max(width, NARROWEST),
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
        max_lines=most_lines,
        placeholder=" ...",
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


def at_level(level: str, text: str, err: bool = False) -> str:
    """For example, `Warning: text`, with the level in its colour."""
    label = f"{level}:"
    rest = wrapped_for_output(f"{label} {text}", err).removeprefix(label)
    return click.style(label, fg=COLOURS[level], bold=True) + rest


def message_lines(messages: Iterable[MessageStatus], err: bool = False) -> list[str]:
    return [at_level(message.level, message.text, err) for message in messages]


def setup_warnings(parameters: Mapping[str, Any], changes: Mapping[str, object]) -> Iterator[str]:
    """Of a queued or one-off set-up. The daemon's messages cover only the lasting one."""
    # Imported here, so that `status` starts quickly.
    from ccbmgr.base.fields import fields_of
    from ccbmgr.health.setup_warnings import warnings_for
    from ccbmgr.instrument.setup import Setup
    from ccbmgr.scan.parameters import Parameters, updated

    setup = Parameters(**{name: parameters[name] for name in fields_of(Setup)})
    for kind, text in warnings_for(updated(setup, changes)).items():
        yield at_level(kind.severity.label, f"{text}. {kind.advice}", err=True)


def headline(status: Status) -> str:
    """For example, `CCB26_40  Ready  clear  [SIMULATED]`, in colour."""
    device = click.style(printable(status.device), bold=True)
    state = click.style(status.state, bold=True, reverse=True)
    level = click.style(status.status, fg=COLOURS[status.status], bold=True, reverse=True)
    cautions = click.style(bracketed_cautions(status), fg="yellow", bold=True)
    return f"{device}  {state}  {level}{cautions}"


def standing_facts(status: Status) -> Iterator[tuple[str, str | None]]:
    """What decides whether scans are taken, and how. Each sentence comes with its colour."""
    if following := status.following:
        is_normal = following.reachable and following.selected is not False
        yield phrases.following(following), None if is_normal else "yellow"
    for reminder in phrases.reminders(status):
        yield reminder, "cyan"
    if setup := status.setup:
        yield f"Set-up: {phrases.setup(setup)}", None


def status_lines(status: Status) -> Iterator[str]:
    yield headline(status)
    if count := phrases.alarm_count(status):
        yield click.style(count, fg="red", bold=True) + ". To acknowledge, run `ccbmgr ack`."
        yield from (at_level(alarm.level, phrases.alarm(alarm)) for alarm in status.alarms or [])
        yield ""
    for fact, colour in standing_facts(status):
        yield click.style(wrapped_for_output(fact), fg=colour)
    if setup := status.setup:
        ports = name_ports(setup.ports) if setup.ports else "no cabled port"
        yield wrapped_for_output(f"  on {ports}")
    for title, scan in (("Scan", status.scan), ("Last scan", status.last_scan)):
        if scan:
            yield wrapped_for_output(f"{title} {phrases.scan_progress(scan)}")
            yield wrapped_for_output(f"  {phrases.scan_origin(scan)}")
            yield printable(f"  {scan.path or 'It has no file.'}")
    already_shown = [alarm.text for alarm in status.alarms or []]
    yield from message_lines(each for each in status.messages if each.text not in already_shown)
