"""`ccbmgr nod`."""

import os
from collections.abc import Sequence
from pathlib import Path

import click

from ccbmgr.analysis import nod_table
from ccbmgr.analysis.ccb_scan import open_scan
from ccbmgr.analysis.nod import nod_of
from ccbmgr.analysis.overrides import Overrides
from ccbmgr.analysis.project_listing import Listing
from ccbmgr.analysis.summary import Json
from ccbmgr.base.errors import FileError
from ccbmgr.base.progress import tracked
from ccbmgr.cli import show
from ccbmgr.cli.folders import check_table_name, files_under
from ccbmgr.cli.options import PATH, echo_json, json_option, timing_option, with_overrides
from ccbmgr.cli.progress import progress_bar
from ccbmgr.instrument.nod_timing import OBSERVATORY_TIMING, Timing, describe_timing


@click.command()
@click.argument("paths", metavar="PATH...", type=PATH, nargs=-1, required=True)
@timing_option
@with_overrides
@json_option
@click.option("-o", "--output", type=PATH, help="Also write a .fits or .csv table.")
@click.option("--overwrite", is_flag=True, help="Replace the table if it exists.")
@progress_bar()
def nod(
    paths: tuple[Path, ...],
    timing: Timing | None,
    overrides: Overrides,
    as_json: bool,
    output: Path | None,
    overwrite: bool,
) -> None:
    """Measure the source in each nod, and say if it was steady.

    PATH is a CCB file or a project's folder. Each scan gets a line with the source's antenna
    temperature in each band, its error, and Tsys. Do not trust a nod that was not steady.

    The exit status is 1 if a file that you named cannot be fitted, if a file is unreadable, or if
    no scan is a nod.
    """
    if output:
        check_table_name(output, overwrite)
    timing = timing or OBSERVATORY_TIMING
    scans, errors = _ccb_scans(paths)
    results = []
    for path, labels in tracked(scans.items(), "scans"):
        try:
            with open_scan(path, overrides) as scan:
                results.append(nod_table.as_json(nod_of(scan, timing)))
        except FileError as error:
            results.append(labels | {"file": os.path.abspath(path), "error": str(error)})
            if path in paths:
                errors.append(str(error))

    fitted = [result for result in results if "error" not in result]
    if as_json:
        echo_json(results)
    elif fitted:
        _echo_table(results, timing)
    for result in results:
        if "error" in result and result["error"] not in errors:
            show.echo_wrapped(f"Not fitted: {result['error']}", err=True)
    if output and fitted:
        nod_table.write_table(fitted, output, overwrite)
    for error_text in errors:
        show.echo_wrapped(f"Error: {error_text}", err=True)
    if errors:
        raise SystemExit(1)
    if not fitted:
        raise FileError("no CCB scan could be fitted as a nod")


def _ccb_scans(paths: Sequence[Path]) -> tuple[dict[Path, Json], list[str]]:
    """The files to fit, in time order with their labels, and the errors of unreadable ones."""
    found = files_under(paths)
    listing = Listing(found.files)
    scans = {
        Path(line["file"]): {name: line[name] for name in ("project", "number", "source", "start")}
        for line in listing.scans
        if line["kind"] == "CCB" and not line["selftest"]
    }
    for path, is_from_folder in found.files.items():
        if not (is_from_folder or path in listing.errors):
            scans.setdefault(path, {})  # a file that was named is never skipped in silence
    return scans, [*found.errors.values(), *listing.errors.values()]


def _echo_table(results: list[Json], timing: Timing) -> None:
    frequencies = sorted({b["frequency_hz"] for result in results for b in result.get("bands", ())})
    bands_named = [f"{hz / 1e9:g} GHz" for hz in frequencies]
    rows: list[list[object]] = [["Scan", "Source", *bands_named, "Tsys/K", "Steady"]]
    scans_by_note: dict[str, list[str]] = {}
    for result in results:
        bands = {band["frequency_hz"]: band for band in result.get("bands", ())}
        sources = [_millikelvin(bands[hz]) if hz in bands else None for hz in frequencies]
        tsys_k = (bands.get(hz, {}).get("tsys_k") for hz in frequencies)
        tsys = " ".join(f"{kelvin:.0f}" if kelvin else "-" for kelvin in tsys_k)
        verdict = "not fitted" if "error" in result else "yes" if result["steady"] else "NO"
        rows.append([result.get("number"), result.get("source"), *sources, tsys, verdict])
        for note in result.get("notes", ()):
            scans_by_note.setdefault(note, []).append(str(result["number"]))

    simulated = "  [SIMULATED]" * any(result.get("simulated", False) for result in results)
    click.echo(f"The source's antenna temperature in mK, and Tsys in the same bands{simulated}")
    click.echo(show.table(rows, right=(0, *range(2, 2 + len(frequencies)))) + "\n")
    show.echo_wrapped(f"{describe_timing(timing)} If not, give --timing.")
    for note, numbers in scans_by_note.items():
        show.echo_wrapped(f"Scan{'s' * (len(numbers) > 1)} {', '.join(numbers)}: {note}")


def _millikelvin(band: Json) -> str:
    return f"{1000 * band['kelvin']:.2f} ± {1000 * band['error_k']:.2f}"
