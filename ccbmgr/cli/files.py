"""Commands that check, draw and repair files."""

from pathlib import Path

import click

from ccbmgr.archive import recovery
from ccbmgr.archive.project_folder import stem_of
from ccbmgr.base.errors import CcbError
from ccbmgr.base.extras import import_extra
from ccbmgr.base.text import printable
from ccbmgr.cli.folders import files_under
from ccbmgr.cli.options import PATH, echo_json, json_option
from ccbmgr.cli.verify import verify

__all__ = ["plot", "recover", "verify"]


@click.command()
@click.argument("paths", metavar="PATH...", type=PATH, nargs=-1, required=True)
@json_option
def recover(paths: tuple[Path, ...], as_json: bool) -> None:
    """Finish files that a killed manager left open.

    PATH is a file or a folder. A file that is finished, being written or not ours is left alone.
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
@click.argument("file", type=PATH)
@click.option("-o", "--output", type=PATH, help="A .png or .pdf.  [default: FILE's name, here]")
@click.option("--noise", is_flag=True, help="Draw the spectrum and the Allan deviation instead.")
@click.option("--kelvin", is_flag=True, help="Draw in kelvin, by the receiver's cal file.")
@click.option("--if-file", type=PATH, help="Label the ports from this IF file.")
@click.option("--cal-file", type=PATH, help="Draw in kelvin, by this cal file.")
def plot(
    file: Path,
    output: Path | None,
    noise: bool,
    kelvin: bool,
    if_file: Path | None,
    cal_file: Path | None,
) -> None:
    """Draw SIG − REF, or its noise, for each port of a CCB file."""
    output = output or Path(f"{stem_of(file)}{'-noise' if noise else ''}.png")
    if output.suffix.lower() not in (".png", ".pdf"):
        raise click.BadParameter("its name must end in .png or .pdf", param_hint="--output")
    import_extra("ccbmgr.plot.figure", "plot").draw(
        file, output, if_file, cal_file, noise=noise, kelvin=kelvin or cal_file is not None
    )
    click.echo(printable(str(output)))
