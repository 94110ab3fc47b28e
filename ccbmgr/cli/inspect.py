"""`ccbmgr inspect`."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import msgspec

from ccbmgr.analysis.calibration import NOTED_DISAGREEMENT, name_ports_among
from ccbmgr.analysis.ccb_scan import percent
from ccbmgr.analysis.overrides import NO_OVERRIDES, Overrides
from ccbmgr.analysis.project_listing import Listing, ScansWithoutFile
from ccbmgr.analysis.summary import Json, summarize
from ccbmgr.base.fields import fields_of
from ccbmgr.base.text import printable
from ccbmgr.cli import show
from ccbmgr.cli.folders import counted, files_under
from ccbmgr.cli.options import PATH, echo_json, json_option, with_overrides
from ccbmgr.cli.progress import progress_bar
from ccbmgr.control import phrases
from ccbmgr.control.status import SetupStatus
from ccbmgr.instrument.setup import Setup
from ccbmgr.instrument.troubles import Trouble, describe
from ccbmgr.scan.parameters import ObserverTerms

MAX_LISTED = 40


@click.command()
@click.argument("paths", metavar="PATH...", type=PATH, nargs=-1, required=True)
@with_overrides
@json_option
@progress_bar()
def inspect(paths: tuple[Path, ...], overrides: Overrides, as_json: bool) -> None:
    """Summarize a GBT FITS file, or list a project's scans.

    Given one CCB, DCR, Spectrometer, IF, ScanLog or log file, it shows that file in full. For a
    CCB file that includes each port's level, noise, gain and Tsys, from the clean rows. The scan's
    IF file and the receiver's cal file are looked for in the project folder.

    Given a folder or several files, it prints a line for each scan. For a folder it also points
    out the scan numbers that have no file.
    """
    if len(paths) == 1 and not paths[0].is_dir():
        summary = summarize(paths[0], **vars(overrides))
        (echo_json if as_json else _echo_summary)(summary)
    elif overrides != NO_OVERRIDES:
        raise click.UsageError("every option except --json can be used only with a single file")
    else:
        _list_scans(paths, as_json)


def _echo_summary(summary: Json) -> None:
    click.echo(printable(f"{summary['file']}: {summary['kind']} file"))
    if summary["kind"] == "CCB":
        _echo_ccb_scan(summary)
        return
    facts = {**summary["scan"], "rows": summary["rows"], **summary["time"]}
    for section in (facts, summary.get("setup")):
        if section:
            click.echo("\n" + show.table(section.items()))
    _echo_listings(summary, "states", "ports", "paths", "scans", "points")
    _echo_notes(summary)


def _echo_ccb_scan(summary: Json) -> None:
    """The verdict and the ports come first. What is seldom needed is left to --json."""
    click.echo(printable(_scan_and_its_end(summary)))
    click.echo(f"Troubles:{_indented(_described(summary['troubles'])) or ' none'}")
    for title, ids in (("Ignored", "ignored"), ("Checks that were off", "checks_off")):
        if summary[ids]:
            click.echo(printable(f"{title}: {', '.join(summary[ids])}"))
    click.echo(f"\n{ccb_port_table(summary)}")
    _echo_notes(summary)

    setup = summary["setup"]
    terms = ObserverTerms.of(Setup(**{name: setup[name] for name in fields_of(Setup)}))
    words = phrases.setup(msgspec.convert(setup | terms, SetupStatus))
    click.echo(f"\nSet-up: {words}; cal_a {setup['cal_a']}")
    if summary["cal_file"]:
        click.echo(printable(f"Cal file: {summary['cal_file']}"))
    if cal_tables := _cal_tables(summary["ports"]):
        click.echo(f"Tables used from the cal file:{_indented(cal_tables)}")
    _echo_listings(summary, "gaps")


def _scan_and_its_end(summary: Json) -> str:
    """For example, `JUNK scan 3: Mars, 2026-01-05T03:03:00 UTC, 1,497 rows in 7.5 s, aborted`."""
    scan, span_s = summary["scan"], summary["time"].get("span_s", 0)
    facts = [
        show.cell(scan.get("source")) + _caution(scan | summary["setup"]),
        f"{scan['start']} UTC" if "start" in scan else None,
        f"{counted(summary['rows'], 'row')} in {span_s:g} s",
        f"{scan['missing']} missing" if scan["missing"] else None,
        scan["end"],
    ]
    title = f"{show.cell(scan.get('project'))} scan {_number_and_part(scan)}"
    reason = f" ({scan['reason']})" if "reason" in scan else ""
    return f"{title}: {', '.join(str(fact) for fact in facts if fact)}{reason}"


def _number_and_part(scan: Json) -> str:
    return show.cell(scan.get("number")) + (f" part {scan['part']}" if scan["part"] > 1 else "")


def _echo_listings(summary: Json, *names: str) -> None:
    for name in filter(summary.get, names):
        click.echo(f"\n{name.capitalize()}\n{_listing(summary[name])}")


def _echo_notes(summary: Json) -> None:
    for note in summary["notes"]:
        click.echo(f"\nNote: {printable(note)}")


def _indented(lines: Sequence[str]) -> str:
    return "".join(f"\n  {printable(line)}" for line in lines)


def ccb_port_table(summary: Mapping[str, Any]) -> str:
    """The figures of each port. A column is left out if no port has anything to show in it."""
    ports = [port | _gain_by_each_diode(port) for port in summary["ports"]]
    is_switched = len(summary["states"]) > 1
    step = "_sig_ref" if is_switched else ""
    # Each column's key in the summary, its heading, and how its values are written.
    figures: list[tuple[str, str, Callable[[Any], str]]] = [
        ("level", "Level", "{:.1f}".format),
        ("sig_ref", "SIG−REF", "{:+.2f}".format),
        (f"cal_xl{step}", "Cal XL", "{:+.1f}".format),
        (f"cal_yr{step}", "Cal YR", "{:+.1f}".format),
        (f"cal_both{step}", "Cal both", "{:+.1f}".format),
        ("noise", "Noise", "{:.2f}".format),
        ("noise_ratio", "Ratio", "{:.2f}".format),
        ("counts_per_k", "Counts/K", "{:.2f}".format),
        ("XL", "By XL", "{:.2f}".format),
        ("YR", "By YR", "{:.2f}".format),
        ("tsys_k", "Tsys/K", "{:.1f}".format),
    ]
    losses: list[tuple[str, str, Callable[[Any], str]]] = [
        ("left_out", "Left out", percent),
        ("overflows", "Overflows", str),
        ("slave_failed", "Slave bad", str),
    ]
    columns = [column for column in figures if any(p[column[0]] is not None for p in ports)]
    columns += [column for column in losses if any(p[column[0]] for p in ports)]

    headings = ["Port", "Signal", *(heading for _, heading, _ in columns)]
    rows = []
    for port in ports:
        cells = (None if port[key] is None else write(port[key]) for key, _, write in columns)
        rows.append([port["port"], port["label"], *cells])

    title = "Ports, in counts per sample."
    if any(heading.startswith("Cal") for heading in headings):
        title += f" Cal is the step in {'SIG − REF' if is_switched else 'the level'}."
    if "Ratio" in headings:
        title += " Ratio is the noise divided by the radiometer noise."
    return f"{title}\n{show.table([headings, *rows], right=(0, *range(2, len(headings))))}"


def _gain_by_each_diode(port: Json) -> Json:
    """It is shown only where the diodes disagree."""
    gains = {tcal["diode"]: tcal["counts_per_k"] for tcal in port["tcals"]}
    return {"XL": None, "YR": None} | (gains if port["diodes_differ"] > NOTED_DISAGREEMENT else {})


def _cal_tables(ports: Sequence[Json]) -> list[str]:
    """A line for each table, such as `XL diode: HDU 6 (L2, 2010-12-01), for all ports`."""
    ports_by_table: dict[str, list[int]] = {}
    for port in ports:
        for tcal in port["tcals"]:
            table = f"{tcal['diode']} diode: {tcal['table']}"
            ports_by_table.setdefault(table, []).append(port["port"])
    return [
        f"{table}, for {name_ports_among(numbers, len(ports))}"
        for table, numbers in sorted(ports_by_table.items())
    ]


def _listing(entries: Sequence[Mapping[str, Any]]) -> str:
    rows = [list(entries[0]), *(list(entry.values()) for entry in entries[:MAX_LISTED])]
    more = len(entries) - MAX_LISTED
    return show.table(rows) + (f"\n... and {more} more, which --json lists" if more > 0 else "")


def _described(troubles: Json) -> list[str]:
    return [describe(name, Trouble(**trouble)) for name, trouble in troubles.items()]


def _list_scans(paths: Sequence[Path], as_json: bool) -> None:
    found = files_under(paths)
    listing = Listing(found.files)
    scans, errors = listing.scans, found.errors | listing.errors
    if as_json:
        echo_json([*scans, *({"file": str(p), "error": error} for p, error in errors.items())])
    else:
        if scans:
            click.echo(_scan_table(scans))
        if scans or listing.other_files:
            click.echo(_tally(listing))
        if any(line["kind"] == "CCB" and line["troubles"] is None for line in scans):
            click.echo("Where troubles are not recorded, run `ccbmgr inspect FILE` to find them.")
        for text in errors.values():
            click.echo(f"Error: {printable(text)}", err=True)
    # Among files that the user picked out, a gap in the numbers means nothing.
    if all(path.is_dir() for path in paths):
        for absent in listing.scans_without_file():
            click.echo(printable(_say_no_file(absent, bool(errors))), err=as_json)
    if errors:
        raise SystemExit(1)


def _tally(listing: Listing) -> str:
    parts = sum(line["part"] > 1 for line in listing.scans)
    text = counted(len(listing.scans) - parts, "scan")
    if parts:
        text += f" and {counted(parts, 'further part')}"
    if listing.other_files:
        text += f", and {counted(listing.other_files, 'file')} of other kinds"
    return text


def _say_no_file(absent: ScansWithoutFile, some_are_unreadable: bool) -> str:
    """For example, `JUNK has no CCB26_40 file for scans 3, 7 to 9.`"""
    runs = [str(first) if first == last else f"{first} to {last}" for first, last in absent.ranges]
    is_one_scan = len(runs) == 1 and absent.ranges[0][0] == absent.ranges[0][1]
    kind = f"{'readable ' if some_are_unreadable else ''}{absent.device or 'backend'} file"
    scans = f"{'scan' if is_one_scan else 'scans'} {', '.join(runs)}"
    return f"{absent.project or 'The project'} has no {kind} for {scans}."


def _scan_table(lines: Sequence[Json]) -> str:
    """The project and the device get a column only if the scans differ in them."""
    columns = {
        name.capitalize(): [line[name] for line in lines]
        for name in ("project", "device")
        if len({line[name] for line in lines}) > 1
    }
    columns |= {
        "Scan": [_number_and_part(line) for line in lines],
        "Start (UTC)": [line["start"] for line in lines],
        "Source": [show.cell(line["source"]) + _caution(line) for line in lines],
        "Length/s": [line["length_s"] for line in lines],
        "End": [line["end"] for line in lines],
        "Missing": [line["missing"] for line in lines],
        "Troubles": [_troubles_cell(line["troubles"]) for line in lines],
    }
    right = [at for at, name in enumerate(columns) if name in ("Scan", "Length/s", "Missing")]
    return show.table([list(columns), *zip(*columns.values(), strict=True)], right=right)


def _troubles_cell(troubles: Json | None) -> str:
    if troubles is None:
        return "not recorded"
    return "; ".join(_described(troubles)) or "none"


def _caution(line: Json) -> str:
    if line["selftest"]:
        return " [TEST PATTERN]"
    return " [SIMULATED]" if line.get("simulated") else ""
