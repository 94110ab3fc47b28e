"""The commands that make a call to the daemon and print its reply."""

from operator import attrgetter
from pathlib import Path
from typing import Any

import click

from ccbmgr.base.text import read_typed_file
from ccbmgr.cli import show
from ccbmgr.cli.options import PATH, echo_json, json_option, parse_assignments, with_client
from ccbmgr.control import phrases
from ccbmgr.control.client import Client, Json
from ccbmgr.control.status import Status, parsed
from ccbmgr.history.record import ScanRecord

next_option = click.option(
    "--next",
    "after_scan",
    is_flag=True,
    help="If a scan is under way, do this when it ends. Otherwise do it now.",
)


def _echo_status(reply: Json, as_json: bool) -> Status:
    status = parsed(reply, Status)
    if as_json:
        echo_json(reply)
    else:
        show.echo_status(status)
    return status


def _status_command(
    name: str, call: str, help_text: str, fails_in: tuple[str, ...] = ()
) -> click.Command:
    """A command whose call returns the status. It exits 1 if the state is one of `fails_in`."""

    @click.command(name, help=help_text)
    @json_option
    @with_client
    def command(client: Client, as_json: bool) -> None:
        if _echo_status(client.call(call), as_json).state in fails_in:
            raise SystemExit(1)

    return command


on = _status_command(
    "on", "on", "Connect to the CCB server and go to Ready.", fails_in=("Off", "Standby")
)
off = _status_command("off", "off", "Disconnect from the CCB server, and stay disconnected.")
prepare = _status_command(
    "prepare", "prepare", "Reread the cabling, and load the set-up into the CCB."
)
stop = _status_command("stop", "stop", "End the scan, after the integrations under way arrive.")
abort = _status_command("abort", "abort", "End the scan at once, keeping the data received so far.")


@click.command()
@next_option
@json_option
@with_client
def standby(client: Client, after_scan: bool, as_json: bool) -> None:
    """Stop integrating and taking scans, but keep monitoring.

    To return to Ready, run `ccbmgr on`.
    """
    status = _echo_status(client.standby(next=after_scan), as_json)
    if status.state != "Standby" and not (status.next and status.next.standby):
        raise SystemExit(1)


@click.command()
@json_option
@with_client
def withdraw(client: Client, as_json: bool) -> None:
    """Cancel the changes that are waiting for the scan to end.

    These are the changes that were requested with --next. The scan itself goes on.
    """
    waiting = parsed(client.get_status(), Status).next
    status = client.withdraw()
    if as_json:
        echo_json(status)
    elif waiting:
        show.echo_wrapped(f"Withdrawn: {phrases.waiting_changes(waiting)}")
    else:
        click.echo("No change was waiting.")


@click.command()
@json_option
@with_client
def reload(client: Client, as_json: bool) -> None:
    """Make the daemon read its configuration file again.

    Changes to [sensors], [quality], cal_a, slaves, cal_file and server.stamp apply now, or when the
    scan under way ends. Other changes need a restart. A file with a mistake changes nothing.
    """
    reply = client.reload()
    if as_json:
        echo_json(reply)
        return
    for line in phrases.config_changes(reply["changed"]) or ["Nothing has changed."]:
        show.echo_wrapped(line)
    if reply["waiting"]:
        click.echo("This takes effect when the scan ends.")
    if keys := reply["needs_restart"]:
        show.echo_at_level("Warning", f"Changes to {', '.join(keys)} need a restart.", err=True)


@click.command()
@json_option
@with_client
def sensors(client: Client, as_json: bool) -> None:
    """Show the CCB's temperatures, voltages and other sensors, with their limits."""
    points = client.get_sensors()
    headings = ("Sensor", "Value", "Unit", "Status", "Time (UTC)", *show.LIMIT_HEADINGS)
    rows = [
        [name, point["value"], point["unit"], show.sensor_status(point), point["time"]]
        + (show.limit_cells(point["limits"]) if "limits" in point else [None, None])
        for name, point in points.items()
    ]
    if as_json:
        echo_json(points)
    else:
        click.echo(show.table([headings, *rows], right=[1]) if rows else "No readings yet")


@click.command()
@json_option
@with_client
def scans(client: Client, as_json: bool) -> None:
    """List the latest scans that have ended, oldest first."""
    ended = client.get_scans()
    headings = ("Scan", "Start (UTC)", "Project", "Source", "Rows", "Missing", "End", "Troubles")
    facts = attrgetter("number", "start", "project", "source", "rows", "missing")
    rows = [
        (*facts(scan), phrases.ending(scan), "; ".join(scan.describe_troubles()))
        for scan in parsed(ended, list[ScanRecord])
    ]
    if as_json:
        echo_json(ended)
    elif not rows:
        click.echo("No scan yet")
    else:
        for line in show.table([headings, *rows], right=(0, 4, 5)).splitlines():
            click.echo(show.wrapped_for_output(line, indent=len("Scan  ")))


@click.command()
@click.argument("name", required=False)
@click.option("--describe", is_flag=True, help="Add each parameter's meaning and legal values.")
@json_option
@with_client
def get(client: Client, name: str | None, describe: bool, as_json: bool) -> None:
    """Show the value of one parameter, or of all."""
    reply = client.get_param(name)
    values = {name: reply} if name else reply
    if describe:
        _describe_parameters(values, client.help_param(), as_json)
    elif as_json:
        echo_json(reply)
    else:
        click.echo(show.cell(reply) if name else show.table(values.items()))


def _describe_parameters(values: dict[str, Any], helps: dict[str, str], as_json: bool) -> None:
    if as_json:
        echo_json({name: {"value": value, "help": helps[name]} for name, value in values.items()})
        return
    name_width = max(map(len, values)) + 2
    for name, value in values.items():
        line = f"{name:{name_width}}{show.cell(value):8}  {helps[name]}"
        click.echo(show.wrapped_for_output(line, indent=name_width + 10))


@click.command("set")
@click.argument("assignments", metavar="NAME=VALUE...", nargs=-1, required=True)
@next_option
@json_option
@with_client
def set_(client: Client, assignments: tuple[str, ...], after_scan: bool, as_json: bool) -> None:
    """Set parameters for the scans to come.

    For example, `ccbmgr set source=3C286 tint=20ms ports=9-12`. If any value is illegal, nothing is
    set. `ccbmgr get --describe` lists the parameters. During a scan, you must add --next.
    """
    requested = parse_assignments(assignments)
    before = client.get_param()
    after = client.set_param(next=after_scan, **requested)
    if as_json:
        echo_json(after)
    else:
        _report_change(client, requested, before, after)


@click.command()
@click.argument("file", type=PATH)
@next_option
@json_option
@with_client
def configure(client: Client, file: Path, after_scan: bool, as_json: bool) -> None:
    """Set parameters from an observer's configuration file.

    FILE is written as for the GBT's config tool. If any value is illegal, nothing is set. During a
    scan, you must add --next.
    """
    text = read_typed_file(file)
    before = client.get_param()
    reply = client.configure(text, str(file), next=after_scan)
    if as_json:
        echo_json(reply)
    else:
        _report_change(client, reply["requested"], before, reply, reply["passed_over"])
    for warning in reply.get("warnings", []):
        show.echo_at_level("Warning", warning, err=True)


def _report_change(
    client: Client,
    requested: dict[str, Any],
    before: dict[str, Any],
    after: dict[str, Any],
    ignored_keywords: list[str] | None = None,
) -> None:
    """Say what was set, what changed with it, when it takes effect, and whether it is unwise."""
    status = parsed(client.get_status(), Status)
    waiting = status.next
    rows = _changed_rows(requested, before, after, waiting.parameters if waiting else {})
    click.echo(show.table(rows) or "Nothing was set.")
    if ignored_keywords:
        show.echo_wrapped(f"Keywords that set nothing in the CCB: {', '.join(ignored_keywords)}")
    if waiting and waiting.parameters:
        show.echo_wrapped(
            "This takes effect when the scan ends. To cancel it, run `ccbmgr withdraw`."
        )
        show.warn_of_setup(after, changes={})
    else:
        about_setup = (m for m in status.messages if m.id.startswith("setup."))
        show.echo_messages(about_setup, err=True)


def _changed_rows(
    requested: dict[str, Any],
    before: dict[str, Any],
    after: dict[str, Any],
    waiting: dict[str, Any],
) -> list[tuple[str, object, str]]:
    """A name, a value and a remark, for each parameter that was requested or has changed."""
    rows: list[tuple[str, object, str]] = []
    for name, asked in requested.items():
        # `ports` reads back sorted and with `all` spelled out, which is not worth a remark.
        is_as_asked = name == "ports" or show.cell(asked) == show.cell(after[name])
        rows.append((name, after[name], "" if is_as_asked else f"(asked for {show.cell(asked)})"))
    for name, old in before.items():
        if name in requested or old == after[name]:
            continue
        if name in waiting:
            rows.append((name, after[name], "(requested earlier)"))
        elif name != "scanNumber":  # which goes up by itself when a scan ends
            rows.append((name, after[name], f"(follows; was {show.cell(old)})"))
    return rows
