"""`ccbmgr export`."""

import math
from pathlib import Path

import click

from ccbmgr.analysis.export import export as export_table
from ccbmgr.analysis.export_formats import WRITERS
from ccbmgr.analysis.overrides import Overrides
from ccbmgr.base.text import printable
from ccbmgr.cli.folders import counted
from ccbmgr.cli.options import PATH, with_overrides
from ccbmgr.cli.progress import progress_bar


@click.command()
@click.argument("file", type=PATH)
@click.option("-o", "--output", type=PATH, required=True, help="The .fits or .csv file to write.")
@click.option("--average", type=float, metavar="SECONDS", help="Average over this much time.")
@with_overrides
@click.option("--overwrite", is_flag=True, help="Replace the output file if it exists.")
@progress_bar()
def export(
    file: Path,
    output: Path,
    average: float | None,
    overrides: Overrides,
    overwrite: bool,
) -> None:
    """Write a scan's SIG − REF in kelvin as a FITS or CSV table.

    FILE is a CCB file. The table has a column for each port, which is blank where a row is not
    clean or has a cal diode on. It also records the files that it came from, and each port's Tsys
    and gain. The IF file and the cal file are looked for in FILE's project folder.
    """
    if output.suffix.lower() not in WRITERS:
        raise click.BadParameter("its name must end in .fits or .csv", param_hint="--output")
    if average is not None and not 0 < average < math.inf:
        raise click.BadParameter("it must be a number of seconds above 0", param_hint="--average")
    done = export_table(file, output, overrides, average_s=average, overwrite=overwrite)
    click.echo(printable(f"{output}: {counted(done.rows, 'row')} of {done.row_s:g} s"))
    for note in done.notes:
        click.echo(f"Note: {printable(note)}", err=True)
