"""The commands that make a call to the daemon and print its reply."""

from operator import attrgetter
from pathlib import Path

import click

from ccbmgr.base.text import read_typed_file
from ccbmgr.cli import show
from ccbmgr.cli.answer import Answer, asks_daemon
from ccbmgr.cli.options import PATH, parse_assignments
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


def _status_command(
    name: str, call: str, help_text: str, fails_in: tuple[str, ...] = ()
) -> click.Command:
    """A command whose call returns the status. It exits 1 if the state is one of `fails_in`."""

    @click.command(name, help=help_text)
    @asks_daemon
    def command(client: Client) -> Answer:
        reply = client.call(call)
        status = parsed(reply, Status)
        return Answer(reply, show.status_lines(status), failed=status.state in fails_in)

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
@asks_daemon
def standby(client: Client, after_scan: bool) -> Answer:
    """Stop integrating and taking scans, but keep monitoring.

    To return to Ready, run `ccbmgr on`.
    """
    reply = client.standby(next=after_scan)
    status = parsed(reply, Status)
    is_granted = status.state == "Standby" or (status.next and status.next.standby)
    return Answer(reply, show.status_lines(status), failed=not is_granted)


@click.command()
@asks_daemon
def withdraw(client: Client) -> Answer:
    """Cancel the changes that are waiting for the scan to end.

    These are the changes that were requested with --next. The scan itself goes on.
    """
    waiting = parsed(client.get_status(), Status).next
    text = f"Withdrawn: {phrases.waiting_changes(waiting)}" if waiting else "No change was waiting."
    return Answer(client.withdraw(), [show.wrapped_for_output(text)])


@click.command()
@asks_daemon
def reload(client: Client) -> Answer:
    """Make the daemon read its configuration file again.

    Changes to [sensors], [quality], cal_a, slaves, cal_file and server.stamp apply now, or when the
    scan under way ends. Other changes need a restart. A file with a mistake changes nothing.
    """
    reply = client.reload()
    lines = phrases.config_changes(reply["changed"]) or ["Nothing has changed."]
    if reply["waiting"]:
        lines.append("This takes effect when the scan ends.")
    keys = ", ".join(reply["needs_restart"])
    warning = show.at_level("Warning", f"Changes to {keys} need a restart.", err=True)
    return Answer(reply, map(show.wrapped_for_output, lines), [warning] if keys else [])


@click.command()
@asks_daemon
def sensors(client: Client) -> Answer:
    """Show the CCB's temperatures, voltages and other sensors, with their limits."""
    points = client.get_sensors()
    headings = ("Sensor", "Value", "Unit", "Status", "Time (UTC)", *show.LIMIT_HEADINGS)
    rows = []
    for name, point in points.items():
        status = point["status"] + (": stale" if point["stale"] else "")
        limits = show.limit_cells(point["limits"]) if "limits" in point else ["-", "-"]
        rows.append([name, point["value"], point["unit"], status, point["time"], *limits])
    return Answer(points, [show.table([headings, *rows], right=[1]) if rows else "No readings yet"])


@click.command()
@asks_daemon
def scans(client: Client) -> Answer:
    """List the latest scans that have ended, oldest first."""
    ended = client.get_scans()
    headings = ("Scan", "Start (UTC)", "Project", "Source", "Rows", "Missing", "End", "Troubles")
    facts = attrgetter("number", "start", "project", "source", "rows", "missing")
    rows = [
        (*facts(scan), phrases.ending(scan), "; ".join(scan.describe_troubles()))
        for scan in parsed(ended, list[ScanRecord])
    ]
    table = show.table([headings, *rows], right=(0, 4, 5)) if rows else "No scan yet"
    lines = [show.wrapped_for_output(line, indent=len("Scan  ")) for line in table.splitlines()]
    return Answer(ended, lines)


@click.command()
@click.argument("name", required=False)
@click.option("--describe", is_flag=True, help="Add each parameter's meaning and legal values.")
@asks_daemon
def get(client: Client, name: str | None, describe: bool) -> Answer:
    """Show the value of one parameter, or of all."""
    reply = client.get_param(name)
    values = {name: reply} if name else reply
    if describe:
        return _describe_parameters(values, client.help_param())
    return Answer(reply, [show.cell(reply) if name else show.table(values.items())])


def _describe_parameters(values: Json, helps: dict[str, str]) -> Answer:
    described, lines = {}, []
    name_width = max(map(len, values)) + 2
    for name, value in values.items():
        described[name] = {"value": value, "help": helps[name]}
        line = f"{name:{name_width}}{show.cell(value):8}  {helps[name]}"
        lines.append(show.wrapped_for_output(line, indent=name_width + 10))
    return Answer(described, lines)


@click.command("set")
@click.argument("assignments", metavar="NAME=VALUE...", nargs=-1, required=True)
@next_option
@asks_daemon
def set_(client: Client, assignments: tuple[str, ...], after_scan: bool) -> Answer:
    """Set parameters for the scans to come.

    For example, `ccbmgr set source=3C286 tint=20ms ports=9-12`. If any value is illegal, nothing is
    set. `ccbmgr get --describe` lists the parameters. During a scan, you must add --next.
    """
    requested = parse_assignments(assignments)
    before = client.get_param()
    after = client.set_param(next=after_scan, **requested)
    return _describe_change(client, requested, before, after)


@click.command()
@click.argument("file", type=PATH)
@next_option
@asks_daemon
def configure(client: Client, file: Path, after_scan: bool) -> Answer:
    """Set parameters from an observer's configuration file.

    FILE is written as for the GBT's config tool. If any value is illegal, nothing is set. During a
    scan, you must add --next.
    """
    text = read_typed_file(file)
    before = client.get_param()
    reply = client.configure(text, str(file), next=after_scan)
    for warning in reply.get("warnings", []):
        click.echo(show.at_level("Warning", warning, err=True), err=True)
    return _describe_change(client, reply["requested"], before, reply)


def _describe_change(client: Client, requested: Json, before: Json, after: Json) -> Answer:
    """Say what was set, what changed with it, when it takes effect, and whether it is unwise."""
    status = parsed(client.get_status(), Status)
    waiting = status.next.parameters if status.next else {}
    table = show.table(_changed_rows(requested, before, after, waiting)) or "Nothing was set."
    notes = []
    if ignored := after.get("passed_over"):
        notes.append(f"Keywords that set nothing in the CCB: {', '.join(ignored)}")
    if waiting:
        notes.append("This takes effect when the scan ends. To cancel it, run `ccbmgr withdraw`.")
        warnings = list(show.setup_warnings(after, changes={}))
    else:
        about_setup = (m for m in status.messages if m.id.startswith("setup."))
        warnings = show.message_lines(about_setup, err=True)
    return Answer(after, [table, *map(show.wrapped_for_output, notes)], warnings)


def _changed_rows(
    requested: Json, before: Json, after: Json, waiting: Json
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
