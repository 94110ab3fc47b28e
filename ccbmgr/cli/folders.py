"""Helpers for the commands that take files or folders."""

from collections.abc import Iterable
from pathlib import Path

import click

from ccbmgr.archive.project_folder import Found, find_files
from ccbmgr.base.text import printable


def files_under(paths: Iterable[Path]) -> Found:
    """Find the FITS files, and tell the user of any ignored file that may hold data."""
    found = find_files(paths)
    for note in found.ignored:
        click.echo(f"Note: {printable(note)}", err=True)
    return found


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
