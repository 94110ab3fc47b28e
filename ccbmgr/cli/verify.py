"""`ccbmgr verify`."""

import collections
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import click

from ccbmgr.base.text import printable
from ccbmgr.cli.folders import counted, files_under
from ccbmgr.cli.options import PATH, echo_json, json_option
from ccbmgr.verify.checker import Report
from ccbmgr.verify.model import Finding
from ccbmgr.verify.project import verify_all


@click.command()
@click.argument("paths", metavar="PATH...", type=PATH, nargs=-1, required=True)
@click.option("--accept-known", is_flag=True, help="Let the observatory's known departures pass.")
@json_option
def verify(paths: tuple[Path, ...], accept_known: bool, as_json: bool) -> None:
    """Check files or project folders against their specifications.

    Damage comes first, and then each known departure once. The exit status is 1 if there is any
    finding, or with --accept-known, any but those.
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
            if report.sound and (report.being_written or not found.files[report.path]):
                _echo_report(report)
        _echo_known(reports, accept_known)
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


def _echo_known(reports: Sequence[Report], accepted: bool) -> None:
    devices: dict[Finding, list[str]] = collections.defaultdict(list)
    for report in reports:
        for finding in report.findings:
            if finding.known:
                devices[finding].append(report.device)
    groups: dict[str, list[Finding]] = collections.defaultdict(list)
    for finding, names in devices.items():
        groups[f"{counted(len(names), 'file')} of {', '.join(sorted({*names}))}"].append(finding)
    if groups:
        fate = "accepted" if accepted else "which --accept-known lets pass"
        click.echo(f"Known departures from Note 4, {fate}:")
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
    told = ", ".join(f"{count:,} {words}" for words, count in counts.items() if count)
    return f"{counted(len(reports), 'file')}: {told}"
