"""`ccbmgr export`."""

from pathlib import Path

import click

from ccbmgr.analysis.ccb_scan import open_scan
from ccbmgr.analysis.export import export as export_table
from ccbmgr.analysis.overrides import Overrides
from ccbmgr.base.text import printable
from ccbmgr.cli.folders import check_table_name, counted
from ccbmgr.cli.options import PATH, check_seconds, with_overrides
from ccbmgr.cli.progress import progress_bar


@click.command()
@click.argument("file", type=PATH)
@click.option("-o", "--output", type=PATH, required=True, help="The .fits or .csv file to write.")
@click.option(
    "--average",
    type=float,
    metavar="SECONDS",
    callback=check_seconds,
    help="Average over this much time.",
)
@with_overrides
@click.option("--overwrite", is_flag=True, help="Replace the output file if it exists.")
@progress_bar()
def export(
    file: Path, output: Path, average: float | None, overrides: Overrides, overwrite: bool
) -> None:
    """Write a scan's SIG − REF in kelvin as a FITS or CSV table.

    FILE is a CCB file. The table has a column for each port, which is blank where a row is not
    clean or has a cal diode on. It also records the files that it came from, and each port's Tsys
    and gain. The IF file and the cal file are looked for in FILE's project folder.
    """
    check_table_name(output, overwrite)
    with open_scan(file, overrides) as scan:
        rows, row_s = export_table(scan, output, average, overwrite)
        notes = scan.notes
    click.echo(printable(f"{output}: {counted(rows, 'row')} of {row_s:g} s"))
    for note in notes:
        click.echo(f"Note: {printable(note)}", err=True)
