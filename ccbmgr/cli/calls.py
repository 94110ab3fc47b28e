"""The commands that are one call to the daemon."""

from pathlib import Path
from typing import Any

import click

from ccbmgr.base.text import read_typed_file
from ccbmgr.cli import show
from ccbmgr.cli.options import PATH, echo_json, json_option, parse_assignments, with_client
from ccbmgr.control.client import Client


def _status_command(name: str, proc: str, text: str, goal: str | None = None) -> click.Command:
    @click.command(name, help=text)
    @json_option
    @with_client
    def command(client: Client, as_json: bool) -> None:
        status = client.call(proc)
        (echo_json if as_json else show.echo_status)(status)
        if goal and status["state"] != goal:
            raise SystemExit(1)

    return command


status = _status_command("status", "get_status", "Show the state, the scan and the messages.")
on = _status_command("on", "on", "Link to the server and go to Ready.", goal="Ready")
off = _status_command("off", "off", "Close the link to the server, and leave it closed.")
standby = _status_command("standby", "standby", "Keep the link, but stop integrating.", "Standby")
prepare = _status_command("prepare", "prepare", "Read the cabling, and load the parameters.")
stop = _status_command("stop", "stop", "End the scan, keeping all that is under way.")
abort = _status_command("abort", "abort", "End the scan at once, keeping what has arrived.")


@click.command()
@json_option
@with_client
def sensors(client: Client, as_json: bool) -> None:
    """Show the server's monitor points."""
    points = client.get_sensors()
    rows = [
        (name, point["value"], point["unit"], show.sensor_status(point), point["time"])
        for name, point in points.items()
    ]
    if as_json:
        echo_json(points)
    elif rows:
        click.echo(show.table([("Point", "Value", "Unit", "Status", "Time (UTC)"), *rows], [1]))
    else:
        click.echo("No readings yet")


@click.command()
@json_option
@with_client
def scans(client: Client, as_json: bool) -> None:
    """List the latest scans that have ended, oldest first."""
    ended = client.get_scans()
    facts = ("number", "start", "project", "source", "rows", "missing", "end")
    headings = ("Scan", "Start (UTC)", "Project", "Source", "Rows", "Missing", "End", "Troubles")
    rows = [(*map(scan.get, facts), "; ".join(show.troubles_of(scan))) for scan in ended]
    if as_json:
        echo_json(ended)
    else:
        click.echo(show.table([headings, *rows], right=(0, 4, 5)) if rows else "No scan yet")


@click.command()
@click.argument("name", required=False)
@click.option("--describe", is_flag=True, help="Add each parameter's meaning and legal values.")
@json_option
@with_client
def get(client: Client, name: str | None, describe: bool, as_json: bool) -> None:
    """Show one parameter, or all."""
    value = client.get_param(name)
    values = {name: value} if name else value
    if describe:
        helps = client.help_param()
        if as_json:
            echo_json({key: {"value": values[key], "help": helps[key]} for key in values})
        else:
            click.echo(show.table((key, values[key], helps[key]) for key in values))
    elif as_json:
        echo_json(value)
    else:
        click.echo(show.cell(value) if name else show.table(values.items()))


@click.command("set")
@click.argument("assignments", metavar="NAME=VALUE...", nargs=-1, required=True)
@json_option
@with_client
def set_(client: Client, assignments: tuple[str, ...], as_json: bool) -> None:
    """Set parameters: all of them, or none.

    For example: ccbmgr set source=3C286 tint=20ms ports=9-12. `ccbmgr get --describe` lists them.
    """
    requested = parse_assignments(assignments)
    before = client.get_param()
    after = client.set_param(**requested)
    if as_json:
        echo_json(after)
    else:
        _report(client, requested, before, after)


@click.command()
@click.argument("file", type=PATH)
@json_option
@with_client
def configure(client: Client, file: Path, as_json: bool) -> None:
    """Set parameters from an observer's configuration file."""
    text = read_typed_file(file)
    before = client.get_param()
    after = client.configure(text, str(file))
    if as_json:
        echo_json(after)
        return
    _report(client, after["requested"], before, after)
    if after["passed_over"]:
        click.echo(f"Passed over: {', '.join(after['passed_over'])}")


def _report(
    client: Client, requested: dict[str, Any], before: dict[str, Any], after: dict[str, Any]
) -> None:
    """What was set, what it really came to, and what followed from it."""
    rows = []
    for name, asked in requested.items():
        reached = show.cell(asked) == show.cell(after[name]) or name == "ports"
        rows.append((name, after[name], "" if reached else f"(asked for {show.cell(asked)})"))
    for name in before:
        if name not in requested and before[name] != after[name]:
            rows.append((name, after[name], f"(follows; was {show.cell(before[name])})"))
    click.echo(show.table(rows) or "Nothing was set.")
    messages = client.get_status()["messages"]
    show.echo_messages((m for m in messages if m["id"].startswith("setup.")), err=True)
