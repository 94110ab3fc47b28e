"""`ccbmgr inspect`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from ccbmgr.analysis.summary import summarize
from ccbmgr.base.text import printable
from ccbmgr.cli import show
from ccbmgr.cli.options import PATH, echo_json, json_option

LISTED_MOST = 40

# Each statistic of a CCB port: its heading, and its format.
_STATISTICS = {
    "level": ("Level", ".1f"),
    "sig_ref": ("SIG−REF", ".2f"),
    "cal_xl": ("Cal XL", ".1f"),
    "cal_yr": ("Cal YR", ".1f"),
    "cal_both": ("Cal both", ".1f"),
    "noise": ("Noise", ".2f"),
    "overflows": ("Overflows", "d"),
    "slave_failed": ("Slave bad", "d"),
}


@click.command()
@click.argument("file", type=PATH)
@click.option("--if-file", type=PATH, help="Label the ports from this IF file.")
@json_option
def inspect(file: Path, if_file: Path | None, as_json: bool) -> None:
    """Summarize a GBT FITS file.

    FILE is a CCB, DCR, Spectrometer, IF, ScanLog or log file. A backend's ports are labelled from
    the scan's IF file, which is looked for in the project folder.
    """
    summary = summarize(file, if_file)
    if as_json:
        echo_json(summary)
        return
    click.echo(printable(f"{file}: {summary['kind']} file"))
    facts = {**summary["scan"], "rows": summary["rows"], **summary["time"]}
    for section in (facts, summary.get("setup")):
        if section:
            click.echo("\n" + show.table(section.items()))
    for name in ("states", "ports", "paths", "scans", "points", "gaps"):
        if name == "ports" and summary["kind"] == "CCB":
            click.echo(f"\n{ccb_port_table(summary)}")
        elif summary.get(name):
            click.echo(f"\n{name.capitalize()}\n{_listing(summary[name])}")
    for note in summary["notes"]:
        click.echo(f"\nNote: {printable(note)}")


def ccb_port_table(summary: Mapping[str, Any]) -> str:
    ports = summary["ports"]
    shown = {k: v for k, v in _STATISTICS.items() if any(port[k] is not None for port in ports)}
    rows = [
        [
            port["port"],
            port["label"],
            *(None if port[k] is None else format(port[k], form) for k, (_, form) in shown.items()),
        ]
        for port in ports
    ]
    headings = ["Port", "Signal", *(heading for heading, _ in shown.values())]
    table = show.table([headings, *rows], right=(0, *range(2, len(headings))))
    return f"Ports, in counts a sample\n{table}"


def _listing(entries: Sequence[Mapping[str, Any]]) -> str:
    rows = [list(entries[0]), *(list(entry.values()) for entry in entries[:LISTED_MOST])]
    more = len(entries) - LISTED_MOST
    return show.table(rows) + (f"\n... and {more} more, which --json lists" if more > 0 else "")
