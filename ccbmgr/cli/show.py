"""Plain text for the terminal. Whatever came from a user, a file or a peer is made printable."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click

from ccbmgr.base.text import name_ports, printable
from ccbmgr.control.status import Message, ScanStatus, Status

COLOURS = {
    "clear": "green",
    "Info": "cyan",
    "Notice": "cyan",
    "Warning": "yellow",
    "Error": "red",
    "Fault": "red",
    "Fatal": "magenta",
}


def cell(value: object) -> str:
    match value:
        case None:
            return "-"
        case bool():
            return str(value).lower()
        case float():
            return f"{value:.10g}"
        case list() | tuple():
            return ",".join(map(cell, value))
    return printable(str(value))


def table(rows: Iterable[Sequence[object]], right: Iterable[int] = ()) -> str:
    """Aligned columns. Those whose index is in `right` are flush right."""
    cells = [[cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    pad = [str.rjust if index in right else str.ljust for index in range(len(widths))]
    return "\n".join(
        "  ".join(
            fit(text, width) for fit, text, width in zip(pad, row, widths, strict=True)
        ).rstrip()
        for row in cells
    )


def describe_scan(scan: ScanStatus) -> str:
    end = f" {scan['end']}" if "end" in scan else ""
    reason = f" ({scan['reason']})" if scan.get("reason") else ""
    rows = f"{scan['rows']} of {scan['expected']} rows, {scan['missing']} missing"
    return printable("; ".join([f"{scan['number']}{end}: {rows}{reason}", *troubles_of(scan)]))


def troubles_of(scan: ScanStatus) -> list[str]:
    return [
        trouble_name(message_id) + (f" on {name_ports(ports)}" if ports else "")
        for message_id, ports in scan.get("troubles", {}).items()
    ]


def started_by(scan: ScanStatus) -> str:
    return f", started by {scan['started_by']}" if "started_by" in scan else ""


def describe_following(status: Status) -> str | None:
    if not (following := status.get("following")):
        return None
    state = following["state"] if following["reachable"] else "NOT REACHABLE"
    return printable(f"Following {following['coordinator']}: {state}")


def sensor_status(sensor: Mapping[str, Any]) -> str:
    return str(sensor["status"]) + (": stale" if sensor["stale"] else "")


def trouble_name(message_id: str) -> str:
    return (
        message_id.removeprefix("data.").replace("_", " ")
        if message_id.startswith("data.")
        else message_id
    )


def cautions(status: Status) -> list[str]:
    """The reasons why these data are not the sky."""
    said = {"SIMULATED": status["simulated"], "TEST PATTERN": status["selftest"]}
    return [words for words, true in said.items() if true]


def bracketed_cautions(status: Status) -> str:
    return "".join(f"  [{words}]" for words in cautions(status))


def echo_messages(messages: Iterable[Message], err: bool = False) -> None:
    for message in messages:
        level = click.style(f"{message['level']}:", fg=COLOURS[message["level"]], bold=True)
        click.echo(f"{level} {printable(message['text'])}", err=err)


def echo_status(status: Status) -> None:
    level = click.style(status["status"], fg=COLOURS[status["status"]], bold=True)
    click.echo(
        f"{printable(status['device'])}  {status['state']}  {level}{bracketed_cautions(status)}"
    )
    if following := describe_following(status):
        click.echo(following)
    for title, scan in (("Scan", status["scan"]), ("Last scan", status["last_scan"])):
        if scan:
            click.echo(f"{title} {describe_scan(scan)}")
            click.echo(printable(f"  {scan['source']} at {scan['start']}{started_by(scan)}"))
            click.echo(printable(f"  {scan['path'] or 'no file'}"))
    echo_messages(status["messages"])
