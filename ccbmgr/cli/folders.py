"""Helpers for the commands that take files or folders."""

import os
from collections.abc import Iterable
from pathlib import Path

import click

from ccbmgr.archive.project_folder import Found, find_files
from ccbmgr.base.errors import DiskError
from ccbmgr.base.text import printable


def files_under(paths: Iterable[Path]) -> Found:
    """Find the FITS files, and tell the user of any ignored file that may hold data."""
    found = find_files(paths)
    for note in found.ignored:
        click.echo(f"Note: {printable(note)}", err=True)
    return found


def check_table_name(output: Path, overwrite: bool) -> None:
    """Refuse a name that cannot be used, before the work is done."""
    if output.suffix.lower() not in (".fits", ".fit", ".csv"):
        raise click.BadParameter("its name must end in .fits or .csv", param_hint="--output")
    if not overwrite and os.path.lexists(output):
        raise DiskError(f"{output} already exists; give --overwrite to replace it")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
