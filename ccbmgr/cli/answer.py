"""Prints what a command has learned from the daemon: as JSON for programs, or else as text."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import click

from ccbmgr.cli.options import echo_json, json_option, with_client
from ccbmgr.control.client import Client


class Answer(NamedTuple):
    json: object
    lines: Iterable[str]  # they are printed as they are, so they must already be printable
    warnings: Iterable[str] = ()  # these follow the lines, on standard error
    failed: bool = False  # then the exit status is 1


def asks_daemon(command: Callable[..., Answer]) -> Callable[..., None]:
    """Give a command --json and a Client, as `with_client` does, and print its answer."""

    @json_option
    @with_client
    @functools.wraps(command)
    def printed(client: Client, as_json: bool, **options: Any) -> None:
        answer = command(client, **options)
        if as_json:
            echo_json(answer.json)
        else:
            for line in answer.lines:
                click.echo(line)
            for warning in answer.warnings:
                click.echo(warning, err=True)
        if answer.failed:
            raise SystemExit(1)

    return printed
