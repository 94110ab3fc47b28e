"""`ccbmgr inspect`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from ccbmgr.analysis.project_listing import scan_line
from ccbmgr.analysis.summary import Json, summarize
from ccbmgr.archive.project_folder import plain_name
from ccbmgr.base.errors import FileError
from ccbmgr.base.text import printable
from ccbmgr.cli import show
from ccbmgr.cli.folders import counted, files_under
from ccbmgr.cli.options import PATH, echo_json, json_option
from ccbmgr.instrument.troubles import Trouble, describe

LISTED_MOST = 40


@click.command()
@click.argument("paths", metavar="PATH...", type=PATH, nargs=-1, required=True)
@click.option("--if-file", type=PATH, help="Label the ports from this IF file.")
@click.option("--cal-file", type=PATH, help="Take the diodes' temperatures from this file.")
@json_option
def inspect(
    paths: tuple[Path, ...], if_file: Path | None, cal_file: Path | None, as_json: bool
) -> None:
    """Summarize a GBT FITS file, or list a project's scans.

    One CCB, DCR, Spectrometer, IF, ScanLog or log file is shown in full. The scan's IF file and
    the receiver's cal file are looked for in its project folder. A folder, or several files, get a
    line for each scan.
    """
    if len(paths) == 1 and not paths[0].is_dir():
        (echo_json if as_json else _echo_summary)(summarize(paths[0], if_file, cal_file))
    elif if_file or cal_file:
        raise click.UsageError("--if-file and --cal-file go with a single file")
    else:
        _list_scans(paths, as_json)


def _echo_summary(summary: Json) -> None:
    click.echo(printable(f"{summary['file']}: {summary['kind']} file"))
    facts = {**summary["scan"], "rows": summary["rows"], **summary["time"]}
    if summary.get("cal_file"):
        facts["cal file"] = summary["cal_file"]
    for section in (facts, summary.get("setup")):
        if section:
            click.echo("\n" + show.table(section.items()))
    for name in ("states", "ports", "paths", "scans", "points", "gaps"):
        if name == "ports" and summary["kind"] == "CCB":
            click.echo(f"\n{ccb_port_table(summary)}")
        elif summary.get(name):
            click.echo(f"\n{name.capitalize()}\n{_listing(summary[name])}")
    if "troubles" in summary:
        lines = "".join(f"\n  {printable(line)}" for line in _described(summary["troubles"]))
        click.echo(f"\nTroubles:{lines or ' none'}")
    for note in summary["notes"]:
        click.echo(f"\nNote: {printable(note)}")


def ccb_port_table(summary: Mapping[str, Any]) -> str:
    ports = summary["ports"]
    step, of = ("_sig_ref", "SIG − REF") if len(summary["states"]) > 1 else ("", "the level")
    figures = {
        "level": ("Level", ".1f"),
        "sig_ref": ("SIG−REF", "+.2f"),
        f"cal_xl{step}": ("Cal XL", "+.1f"),
        f"cal_yr{step}": ("Cal YR", "+.1f"),
        f"cal_both{step}": ("Cal both", "+.1f"),
        "noise": ("Noise", ".2f"),
        "noise_ratio": ("Ratio", ".2f"),
        "counts_per_k": ("Counts/K", ".2f"),
        "tsys_k": ("Tsys/K", ".1f"),
    }
    shown = {k: v for k, v in figures.items() if any(port[k] is not None for port in ports)}
    counts = {"overflows": ("Overflows", "d"), "slave_failed": ("Slave bad", "d")}
    shown |= {k: v for k, v in counts.items() if any(port[k] for port in ports)}
    rows = [
        [
            port["port"],
            port["label"],
            *(None if port[k] is None else format(port[k], form) for k, (_, form) in shown.items()),
        ]
        for port in ports
    ]
    headings = ["Port", "Signal", *(heading for heading, _ in shown.values())]
    title = "Ports, in counts a sample."
    if any(name.startswith("cal_") for name in shown):
        title += f" Cal is the step in {of}."
    if "noise_ratio" in shown:
        title += " Ratio is the noise over the radiometer's."
    return f"{title}\n{show.table([headings, *rows], right=(0, *range(2, len(headings))))}"


def _listing(entries: Sequence[Mapping[str, Any]]) -> str:
    rows = [list(entries[0]), *(list(entry.values()) for entry in entries[:LISTED_MOST])]
    more = len(entries) - LISTED_MOST
    return show.table(rows) + (f"\n... and {more} more, which --json lists" if more > 0 else "")


def _described(troubles: Json) -> list[str]:
    return [describe(name, Trouble(**trouble)) for name, trouble in troubles.items()]


def _list_scans(paths: Sequence[Path], as_json: bool) -> None:
    found = files_under(paths)
    errors = dict(found.errors)
    scans: dict[tuple[object, ...], Json] = {}
    others = 0
    for path in found.files:
        try:
            if line := scan_line(path):  # a file and its .gz copy are one scan
                scans.setdefault((path.parent, plain_name(path.name), line["start"]), line)
            else:
                others += 1
        except FileError as error:
            errors[path] = str(error)
    lines = sorted(scans.values(), key=lambda line: line["start"] or "")
    if as_json:
        echo_json([*lines, *({"file": str(p), "error": error} for p, error in errors.items())])
    else:
        if lines:
            click.echo(_scan_table(lines))
        if lines or others:
            rest = f", and {counted(others, 'file')} of other kinds" if others else ""
            click.echo(counted(len(lines), "scan") + rest)
        for text in errors.values():
            click.echo(f"Error: {printable(text)}", err=True)
    if errors:
        raise SystemExit(1)


def _scan_table(lines: Sequence[Json]) -> str:
    columns = {
        name.capitalize(): [line[name] for line in lines]
        for name in ("project", "device")
        if len({line[name] for line in lines}) > 1
    }
    columns |= {
        "Scan": [line["number"] for line in lines],
        "Start (UTC)": [line["start"] for line in lines],
        "Source": [show.cell(line["source"]) + _caution(line) for line in lines],
        "Length/s": [line["length_s"] for line in lines],
        "End": [line["end"] for line in lines],
        "Missing": [line["missing"] for line in lines],
        "Troubles": [
            "not recorded" if troubles is None else "; ".join(_described(troubles)) or "none"
            for troubles in (line["troubles"] for line in lines)
        ],
    }
    right = [at for at, name in enumerate(columns) if name in ("Scan", "Length/s", "Missing")]
    return show.table([list(columns), *zip(*columns.values(), strict=True)], right=right)


def _caution(line: Json) -> str:
    return " [TEST PATTERN]" if line["selftest"] else " [SIMULATED]" if line["simulated"] else ""
