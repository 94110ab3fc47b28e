"""Options and helpers that several commands share."""

import contextlib
import functools
import json
import math
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource as Source

from ccbmgr.base.errors import CcbError, ParameterError
from ccbmgr.cli.show import at_level
from ccbmgr.control.client import CallRefused, Client
from ccbmgr.control.endpoints import DEFAULT_REQUESTS, reachable
from ccbmgr.instrument.nod_timing import OBSERVATORY_TIMING, Timing, timing_from, timing_text

# click does not check the file. Whatever reads it gives a better error, and exit status 1, not 2.
PATH = click.Path(path_type=Path, readable=False)

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def _check_timing(_: click.Context, __: click.Parameter, text: str | None) -> Timing | None:
    try:
        return None if text is None else timing_from(text)
    except ParameterError as error:
        raise click.BadParameter(str(error)) from None


timing_option = click.option(
    "--timing",
    metavar="FEED:START-END,...",
    callback=_check_timing,
    help=f"A nod's seconds on source.  [default: {timing_text(OBSERVATORY_TIMING)}]",
)


def check_seconds(_: click.Context, __: click.Parameter, seconds: float | None) -> float | None:
    if seconds is not None and not 0 < seconds < math.inf:
        raise click.BadParameter("it must be a number of seconds above 0")
    return seconds


def echo_json(content: object) -> None:
    click.echo(json.dumps(content, indent=2))


def with_overrides(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options that say how to read a scan, as one argument, `overrides`."""
    from ccbmgr.analysis.overrides import Overrides
    from ccbmgr.instrument.setup import OTHER_DIODE

    @click.option("--if-file", type=PATH, help="Label the ports from this IF file.")
    @click.option("--cal-file", type=PATH, help="Take the diodes' temperatures from this file.")
    @click.option(
        "--ignore", metavar="ID", multiple=True, help="Use the rows that this trouble would mask."
    )
    @click.option(
        "--cal-a",
        type=click.Choice(list(OTHER_DIODE), case_sensitive=False),
        metavar="XL|YR",
        help="The diode that cal A really drove, if the file is wrong.",
    )
    @click.option("--gain-from", type=PATH, metavar="FILE", help="Use this other scan's gains.")
    @functools.wraps(command)
    def overridden(**options: Any) -> None:
        names = ("if_file", "cal_file", "ignore", "cal_a", "gain_from")
        overrides = Overrides.of(*map(options.pop, names))
        command(overrides=overrides, **options)

    return overridden


class _CommandClient(Client):
    """Warns once if the daemon is of another release, which may lack a call or a field."""

    _has_compared = False

    def call(self, proc: str, /, *args: object, **kwargs: object) -> Any:
        # The call goes first, so that nothing delays an abort.
        try:
            reply = super().call(proc, *args, **kwargs)
        except CallRefused:
            self._compare_releases()
            raise
        self._compare_releases()
        return reply

    def _compare_releases(self) -> None:
        if self._has_compared:
            return
        self._has_compared = True
        with contextlib.suppress(CcbError):
            theirs = super().call("get_status").get("version", "1.2 or earlier")
            if theirs != (ours := version("ccbmgr")):
                text = f"The manager is of release {theirs}, and this command is of {ours}."
                click.echo(at_level("Warning", text, err=True), err=True)


def with_client(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options that find the daemon, and a Client as its first argument."""

    @click.option(
        "--url", envvar="CCBMGR_URL", help=f"The manager's address.  [default: {DEFAULT_REQUESTS}]"
    )
    @click.option(
        "--config",
        type=PATH,
        envvar="CCBMGR_CONFIG",
        help="Take the address and keys from the manager's configuration file.",
    )
    @click.option("--key", type=PATH, envvar="CCBMGR_KEY", help="This client's .key_secret file.")
    @click.option(
        "--server-key",
        type=PATH,
        envvar="CCBMGR_SERVER_KEY",
        help="The manager's public .key file.",
    )
    @functools.wraps(command)
    def connected(
        url: str | None,
        config: Path | None,
        key: str | Path | None,
        server_key: Path | None,
        **options: Any,
    ) -> None:
        if config:
            from ccbmgr.daemon.config import load_control  # slow to import, and often not needed

            control = load_control(config)
            source_of = click.get_current_context().get_parameter_source
            if (source_of("config"), source_of("url")) == (Source.COMMANDLINE, Source.ENVIRONMENT):
                url = None  # CCBMGR_URL may be that of another CCB
            url = url or reachable(control.requests)
            if control.secret_key:
                key = key or control.own_client_key
                server_key = server_key or Path(control.secret_key).with_suffix(".key")
                if not key:
                    raise click.UsageError(
                        "this manager needs a key: give --key, or set control.own_client_key"
                    )
        with _CommandClient(url or DEFAULT_REQUESTS, key=key, server_key=server_key) as client:
            command(client, **options)

    return connected


def parse_assignments(assignments: tuple[str, ...]) -> dict[str, object]:
    """Turn arguments such as `tint=20ms` into parameter values."""
    from ccbmgr.scan.parameters import parse_value

    values: dict[str, object] = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise click.UsageError(f"{assignment!r} is not of the form NAME=VALUE")
        if name in values:
            raise click.UsageError(f"{name} is given twice")
        values[name] = parse_value(name, text)
    return values
