"""`ccbmgr status`, with its check for cron and Nagios, and `ccbmgr ack`."""

from enum import IntEnum
from typing import Any, NoReturn

import click

from ccbmgr.base.errors import CcbError
from ccbmgr.base.severity import Severity
from ccbmgr.base.text import printable
from ccbmgr.cli import show
from ccbmgr.cli.answer import Answer, asks_daemon
from ccbmgr.control import phrases
from ccbmgr.control.client import Client, NoReply
from ccbmgr.control.status import AlarmStatus, MessageStatus, Shelved, Status, parsed


class Health(IntEnum):
    """The exit statuses of a Nagios plugin."""

    OK = 0
    WARNING = 1
    CRITICAL = 2
    UNKNOWN = 3


class _StatusCommand(click.Command):
    """With --check, a failure too is one line and a plugin's exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (CcbError, click.UsageError) as error:
            if not ctx.params["check"]:
                raise
            health = Health.CRITICAL if isinstance(error, NoReply) else Health.UNKNOWN
            _exit_with(health, str(error))


@click.command(cls=_StatusCommand)
@click.option("--check", is_flag=True, help="Print one line, and exit as a Nagios plugin does.")
@asks_daemon
def status(client: Client, check: bool) -> Answer:
    """Show the alarms, state, set-up, scan and messages.

    With --check, the exit status is 2 for an alarm or no manager, 1 for any other message at
    Warning or worse that is not shelved, 3 if the check cannot be made, and otherwise 0.
    """
    if check and click.get_current_context().params["as_json"]:
        raise click.UsageError("give --check or --json, not both")
    reply = client.get_status()
    now = parsed(reply, Status)
    if check:
        _exit_with(*_health_of(now))
    return Answer(reply, show.status_lines(now))


def _health_of(status: Status) -> tuple[Health, str]:
    state = f"{status.device} is {status.state}"
    # An older daemon keeps no alarms, so its standing errors take their place.
    alarms = _unshelved(status, Severity.ERROR) if status.alarms is None else status.alarms
    warnings = _unshelved(status, Severity.WARNING)
    for health, causes in ((Health.CRITICAL, alarms), (Health.WARNING, warnings)):
        if causes:
            ids = ", ".join(cause.id for cause in causes)
            return health, f"{state}, with {ids}. {causes[0].text}"
    return Health.OK, state


def _unshelved(status: Status, least: Severity) -> list[MessageStatus]:
    shelved = [entry.id for entry in status.shelved]
    serious = (m for m in status.messages if Severity[m.level.upper()] >= least)
    return [message for message in serious if message.id not in shelved]


def _exit_with(health: Health, text: str) -> NoReturn:
    # Nagios would read whatever follows a | as performance data.
    click.echo(f"CCB {health.name}: {printable(text).replace('|', '/')}")
    raise SystemExit(int(health))


@click.command()
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option("--for", "duration", metavar="TIME", help="Shelve them for a time, such as 8h.")
@asks_daemon
def ack(client: Client, ids: tuple[str, ...], duration: str | None) -> Answer:
    """Acknowledge the named alarms, or all.

    An ID is a message's id, such as data.no_signal. A shelved ID raises no alarm until its time is
    up. To end that early, shelve it with --for 0.
    """
    if duration is None:
        reply = client.ack(*ids)
        lines = [f"Acknowledged {phrases.alarm(each)}" for each in parsed(reply, list[AlarmStatus])]
        lines = lines or ["There was no alarm to acknowledge."]
    elif ids:
        reply = client.shelve(*ids, duration=duration)
        lines = [phrases.shelved(entry) for entry in parsed(reply, list[Shelved])]
    else:
        raise click.UsageError("--for needs the ID of each message to shelve")
    return Answer(reply, map(show.wrapped_for_output, lines))
