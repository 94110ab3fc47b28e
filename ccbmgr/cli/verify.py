"""`ccbmgr verify`."""

import collections
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import click

from ccbmgr.base.text import printable
from ccbmgr.cli.folders import counted, files_under
from ccbmgr.cli.options import PATH, echo_json, json_option
from ccbmgr.cli.progress import progress_bar
from ccbmgr.verify.checker import Report
from ccbmgr.verify.model import Finding
from ccbmgr.verify.project import verify_all


@click.command()
@click.argument("paths", metavar="PATH...", type=PATH, nargs=-1, required=True)
@click.option(
    "--accept-known", is_flag=True, help="Do not fail on the known departures of observatory files."
)
@json_option
@progress_bar()
def verify(paths: tuple[Path, ...], accept_known: bool, as_json: bool) -> None:
    """Check files or project folders against their specifications.

    Damaged files are listed first. Then come the known departures: the ways in which the
    observatory's undamaged files differ from the specifications. The exit status is 1 if anything
    is found, including a known departure unless you give --accept-known.
    """
    found = files_under(paths)
    reports = []
    for report in verify_all(found):
        reports.append(report)
        if not (as_json or report.sound):
            _echo_report(report)
    passed = [report.sound if accept_known else report.ok for report in reports]
    if as_json:
        echo_json(
            [_as_json(report) | {"ok": ok} for report, ok in zip(reports, passed, strict=True)]
        )
    else:
        for report in reports:
            named_directly = not found.files.get(report.path)
            if report.sound and (report.being_written or named_directly):
                _echo_report(report)
        if accept_known:
            _echo_accepted(reports)
        else:
            _echo_known(reports)
        if len(reports) > 1 or any(found.files.values()):
            click.echo(_tally(reports))
    if not all(passed):
        raise SystemExit(1)


def _as_json(report: Report) -> dict[str, object]:
    return {
        "path": str(report.path),
        "kind": report.kind,
        "being_written": report.being_written,
        "findings": [asdict(finding) for finding in report.findings],
        "error": report.error,
    }


def _echo_report(report: Report) -> None:
    if report.error:
        click.echo(f"Error: {printable(report.error)}", err=True)
        return
    damage = [finding for finding in report.findings if not finding.known]
    counts = {"finding": len(damage), "known departure": len(report.findings) - len(damage)}
    verdict = ", ".join(counted(count, noun) for noun, count in counts.items() if count) or "OK"
    note = ", still being written" if report.being_written else ""
    click.echo(printable(f"{report.path}: {verdict} ({report.kind}{note})"))
    for finding in damage:
        click.echo(printable(f"  {finding}"))


def _echo_accepted(reports: Sequence[Report]) -> None:
    departing = [report for report in reports if any(f.known for f in report.findings)]
    if departing:
        where = _files_of([report.device for report in departing])
        click.echo(printable(f"Known departures from Note 4 were accepted in {where}."))


def _files_of(devices: Sequence[str]) -> str:
    """As in `6 files of Antenna, DCR`, from the device of each file."""
    return f"{counted(len(devices), 'file')} of {', '.join(sorted(set(devices)))}"


def _echo_known(reports: Sequence[Report]) -> None:
    """List each known departure once, under the files that have it."""
    devices_with: dict[Finding, list[str]] = collections.defaultdict(list)
    for report in reports:
        for finding in report.findings:
            if finding.known:
                devices_with[finding].append(report.device)
    groups: dict[str, list[Finding]] = collections.defaultdict(list)
    for finding, devices in devices_with.items():
        groups[_files_of(devices)].append(finding)
    if groups:
        click.echo("Known departures from Note 4, which --accept-known lets pass:")
    for where, findings in groups.items():
        click.echo(printable(f"  In {where}:"))
        for finding in findings:
            click.echo(printable(f"    {finding}"))


def _tally(reports: Sequence[Report]) -> str:
    counts = {
        "unreadable": sum(bool(report.error) for report in reports),
        "with findings": sum(not (report.sound or report.error) for report in reports),
        "with known departures only": sum(report.sound and not report.ok for report in reports),
        "OK": sum(report.ok for report in reports),
    }
    summary = ", ".join(f"{count:,} {words}" for words, count in counts.items() if count)
    return f"{counted(len(reports), 'file')}: {summary}"
