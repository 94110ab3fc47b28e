"""Commands that check, draw and repair files."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path

import click

from ccbmgr.archive import recovery
from ccbmgr.base.errors import CcbError, FileError
from ccbmgr.base.text import printable
from ccbmgr.cli.options import PATH, echo_json, import_extra, json_option
from ccbmgr.verify.checker import Report, verify_file


def _fits_files(paths: Iterable[Path]) -> Iterator[tuple[Path, bool]]:
    """Each file that is named or lies under a named folder, and whether it came from a folder."""
    for path in paths:
        if not path.is_dir():
            yield path, False
        elif files := sorted(file for file in path.rglob("*.fits") if not file.is_dir()):
            yield from ((file, True) for file in files)
        else:
            raise FileError(f"{path}: there is no .fits file in it")


@click.command()
@click.argument("paths", metavar="FILE...", type=PATH, nargs=-1, required=True)
@json_option
def verify(paths: tuple[Path, ...], as_json: bool) -> None:
    """Check files or project folders against their specifications.

    The exit status is 1 if there is any finding.
    """
    reports = []
    for path, in_folder in _fits_files(paths):
        reports.append(report := verify_file(path, in_project=in_folder))
        if not as_json:
            _echo_report(report)
    if as_json:
        echo_json(
            [{**asdict(report), "path": str(report.path), "ok": report.ok} for report in reports]
        )
    if not all(report.ok for report in reports):
        raise SystemExit(1)


def _echo_report(report: Report) -> None:
    if report.error:
        click.echo(f"Error: {printable(report.error)}", err=True)
        return
    count = len(report.findings)
    verdict = f"{count} finding{'s' * (count > 1)}" if count else "OK"
    note = ", still being written" if report.being_written else ""
    click.echo(printable(f"{report.path}: {verdict} ({report.kind}{note})"))
    for finding in report.findings:
        click.echo(printable(f"  {finding}"))


@click.command()
@click.argument("paths", metavar="PATH...", type=PATH, nargs=-1, required=True)
@json_option
def recover(paths: tuple[Path, ...], as_json: bool) -> None:
    """Finish files that a killed manager left open.

    PATH is a file or a folder. A file that is finished, being written or not ours is left alone.
    """
    results = []
    for path, _ in _fits_files(paths):
        try:
            results.append({"path": str(path), "outcome": recovery.recover(path).value})
            line = f"{path}: {results[-1]['outcome']}"
        except CcbError as error:
            results.append({"path": str(path), "error": str(error)})
            line = f"Error: {error}"
        if not as_json:
            click.echo(printable(line), err="error" in results[-1])
    if as_json:
        echo_json(results)
    if any("error" in result for result in results):
        raise SystemExit(1)


@click.command()
@click.argument("file", type=PATH)
@click.option("-o", "--output", type=PATH, help="A .png or .pdf.  [default: FILE's name, here]")
@click.option("--if-file", type=PATH, help="Label the ports from this IF file.")
def plot(file: Path, output: Path | None, if_file: Path | None) -> None:
    """Draw SIG − REF against time for each port of a CCB file."""
    output = output or Path(f"{file.stem}.png")
    if output.suffix.lower() not in (".png", ".pdf"):
        raise click.BadParameter("its name must end in .png or .pdf", param_hint="--output")
    import_extra("ccbmgr.analysis.figure", "plot").draw(file, output, if_file)
    click.echo(printable(str(output)))
