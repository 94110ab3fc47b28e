"""Commands that draw and repair files."""

import os
from pathlib import Path

import click

from ccbmgr.analysis.overrides import Overrides
from ccbmgr.archive import recovery
from ccbmgr.archive.project_folder import stem_of
from ccbmgr.base.errors import CcbError, FileError
from ccbmgr.base.optional_imports import import_extra
from ccbmgr.base.text import printable
from ccbmgr.cli.folders import files_under
from ccbmgr.cli.options import (
    PATH,
    check_seconds,
    echo_json,
    json_option,
    timing_option,
    with_overrides,
)
from ccbmgr.cli.progress import progress_bar
from ccbmgr.instrument.nod_timing import OBSERVATORY_TIMING, Timing
from ccbmgr.plot.user_settings import user_settings_hidden


@click.command()
@click.argument("paths", metavar="PATH...", type=PATH, nargs=-1, required=True)
@json_option
def recover(paths: tuple[Path, ...], as_json: bool) -> None:
    """Finish files that were left open by a crash.

    PATH is a file or a folder. Each unfinished file keeps the rows that reached the disk, and gets
    its checksums. A file is left alone if it is already finished, is still being written, or was
    not written by ccbmgr.
    """
    found = files_under(paths)
    results = []
    for path in (*found.errors, *found.files):
        result = {"error": found.errors[path]} if path in found.errors else _recover(path)
        results.append({"path": str(path), **result})
        if not as_json:
            failed = "error" in result
            line = f"Error: {result['error']}" if failed else f"{path}: {result['outcome']}"
            click.echo(printable(line), err=failed)
    if as_json:
        echo_json(results)
    if any("error" in result for result in results):
        raise SystemExit(1)


def _recover(path: Path) -> dict[str, str]:
    try:
        return {"outcome": recovery.recover(path).value}
    except CcbError as error:
        return {"error": str(error)}


@click.command()
@click.argument("file", metavar="PATH", type=PATH)
@click.option(
    "-o", "--output", type=PATH, help="The .png or .pdf to write.  [default: PATH's name, here]"
)
@click.option("--noise", is_flag=True, help="Draw a scan's spectrum and Allan deviation.")
@click.option("--nod", is_flag=True, help="Draw a nod's bins and its fit, in mK.")
@timing_option
@click.option(
    "--average",
    type=float,
    metavar="SECONDS",
    callback=check_seconds,
    help="Draw means over this time.",
)
@click.option("--kelvin", is_flag=True, help="Draw in kelvin. --cal-file implies this.")
@with_overrides
@progress_bar()
def plot(
    file: Path,
    output: Path | None,
    noise: bool,
    nod: bool,
    timing: Timing | None,
    average: float | None,
    kelvin: bool,
    overrides: Overrides,
) -> None:
    """Draw a scan, a project or a monitor log.

    If PATH is a CCB file, this draws SIG − REF against time for each port, and shades the bad rows.
    If it is a project's folder, it draws each port's Tsys and gain, scan by scan. If it is a
    monitor log or a folder of logs, it draws each reading against time.
    """
    given = {"--noise": noise, "--nod": nod, "--average": average is not None}
    views = [option for option, is_given in given.items() if is_given]
    if len(views) > 1:
        raise click.UsageError(f"give {views[0]} or {views[1]}, not both")
    if timing and not nod:
        raise click.UsageError("--timing is for --nod")
    is_folder = os.path.isdir(file)
    name = Path(os.path.abspath(file)).name if is_folder else stem_of(file)
    output = output or Path(f"{name}{'-noise' * noise}{'-nod' * nod}.png")
    if output.suffix.lower() not in (".png", ".pdf"):
        raise click.BadParameter("its name must end in .png or .pdf", param_hint="--output")
    if is_folder and views:
        raise click.UsageError(f"{views[0]} draws one scan, so give a CCB file instead of a folder")
    with user_settings_hidden():
        figure = import_extra("ccbmgr.plot.figure", "plot")
    if is_folder:
        found = files_under([file])
        if file in found.errors:
            raise FileError(found.errors[file])
        errors = figure.draw_folder(file, found.files, output, overrides)
        for error in (*found.errors.values(), *errors):
            click.echo(f"Note: left out {printable(error)}", err=True)
    else:
        in_kelvin = bool(kelvin or overrides.cal_path or overrides.gain_from)
        nod_timing = (timing or OBSERVATORY_TIMING) if nod else None
        view = figure.View(noise, nod_timing, average, in_kelvin)
        figure.draw(file, output, overrides, view)
    click.echo(printable(str(output)))
