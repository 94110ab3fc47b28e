"""`ccbmgr report`: what happened during the night, and which scans to repeat."""

import itertools
import shutil
import sys
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path

import click

from ccbmgr.base.text import printable
from ccbmgr.base.times import Clock, from_iso, utc
from ccbmgr.cli.options import echo_json, json_option, with_client
from ccbmgr.cli.show import COLOURS
from ccbmgr.control.client import Client, NoReply
from ccbmgr.history.period import parse_period
from ccbmgr.history.report import Json, report_without_daemon
from ccbmgr.history.store import Store, history_folder

LABEL_WIDTH = 10  # of the left column, which holds a summary line's label or a time of day
NARROWEST = 40
TAG_COLOURS = {**COLOURS, "clean": "green", "troubled": "yellow", "missed": "red", "down": "red"}


@click.command()
@click.option("--since", metavar="TIME", help="The start.  [default: 24 hours before the end]")
@click.option("--until", metavar="TIME", help="The end.  [default: now]")
@click.option("--project", metavar="ID", help="List only this project's scans.")
@json_option
@with_client
def report(
    client: Client, since: str | None, until: str | None, project: str | None, as_json: bool
) -> None:
    """Show the night's scans and messages, and what to repeat.

    TIME is a time ago (90m, 8h, 2d), a time of day (18:00) or an ISO date (2026-12-20,
    2026-12-20T18:00). Times are UTC, unless they end in an offset (18:00-05:00).

    If the manager is not running, give --config, and the report is made from its files.
    """
    period = parse_period(since, until, utc(Clock().now()))  # a typing error needs no manager
    try:
        content = client.get_report(since, until, project)
    except NoReply as error:
        config = click.get_current_context().params["config"]
        if config is None:
            hint = "With --config, the report can be made from its files"
            raise NoReply(f"{error}. {hint}", error.sent) from None
        store = _store_of(config)
        content = report_without_daemon(store, period, project)
        content["warnings"].append(
            f"The manager does not answer, so this is from {store.folder}. "
            "Any scan that it was taking, or is missing now, will be listed once it is back"
        )
    if as_json:
        echo_json(content)
    elif sys.stdout.isatty():
        click.echo(text_for_terminal(content, *shutil.get_terminal_size()))
    else:  # each entry stays on one line, which suits grep
        lines = [*_summary_lines(content, sys.maxsize), *_event_lines(content, sys.maxsize)]
        click.echo("\n".join(lines))


def _store_of(config_path: Path) -> Store:
    from ccbmgr.daemon.config import load_config  # slow to import, and rarely needed

    config = load_config(config_path)
    return Store(history_folder(Path(config.fits.data_dir), config.device))


def text_for_terminal(content: Json, columns: int, rows: int) -> str:
    """If the summary would scroll off the screen, it is repeated at the end."""
    width = max(NARROWEST, columns)
    summary = list(_summary_lines(content, width))
    text = "\n".join([*summary, *_event_lines(content, width)])
    return text if len(text.splitlines()) < rows else "\n".join([text, "", *summary])


def _summary_lines(content: Json, width: int) -> Iterator[str]:
    since, until = (content[key].replace("T", " ") for key in ("since", "until"))
    yield click.style(f"From {since} to {until} UTC", bold=True)
    for label, texts in _summary(content).items():
        for index, text in enumerate(texts):
            yield _wrapped(f"{'' if index else label:{LABEL_WIDTH}}", text, width)


def _event_lines(content: Json, width: int) -> Iterator[str]:
    day = None
    for time, tag, text in _events(content):
        if day != time[:10]:
            day = time[:10]
            yield click.style(f"\n{day}", bold=True)
        line = _wrapped(f"{time[11:]:{LABEL_WIDTH}}{tag:{LABEL_WIDTH + 1}}", text, width)
        yield line.replace(tag, click.style(tag, fg=TAG_COLOURS.get(tag)), 1)


def _wrapped(left: str, text: str, width: int) -> str:
    indent = " " * len(left)
    return textwrap.fill(
        printable(text),
        width,
        initial_indent=left,
        subsequent_indent=indent,
        break_on_hyphens=False,
    )


def _summary(content: Json) -> dict[str, list[str]]:
    """The lines under each label."""
    summary = content["summary"]
    counts = ", ".join(f"{summary[name]} {name}" for name in ("clean", "troubled", "missed"))
    downtimes = [_describe_downtime(down, content["until"][:10]) for down in summary["down"]]
    # Someone who asked for the wrong period must not be told that all is well.
    no_repeats = "No scan needs to be repeated" if content["scans"] else "No scans are recorded"
    return {
        "Project": [content["project"]] if content["project"] else [],
        "Scans": [counts],
        "Sky time": [_describe_loss(summary["lost_s"], summary["unknown_lengths"])],
        "Repeat": list(_repeats(summary["repeat"])) or [no_repeats],
        "Down": downtimes or ["No down time is recorded"],
        "Note": [f"{warning}." for warning in content["warnings"]],
    }


def _describe_loss(lost_s: float, unknown_lengths: int) -> str:
    unknown = f"{unknown_lengths} missed scan{'s' * (unknown_lengths != 1)} of unknown length"
    if lost_s:
        return f"Lost {_duration(lost_s)}" + (f", plus {unknown}" if unknown_lengths else "")
    return f"Lost {unknown}" if unknown_lengths else "None was lost"


def _repeats(scans: list[Json]) -> Iterator[str]:
    """One line for each project and cause, as in `AGBT26B_101_01 scans 3-5, 9: cause`."""
    groups: dict[tuple[str, str], list[int]] = {}
    for scan in scans:
        groups.setdefault((scan["project"], scan["cause"]), []).append(scan["number"])
    for (project, cause), numbers in groups.items():
        yield f"{project} scan{'s' * (len(numbers) > 1)} {_ranges(numbers)}: {cause}"


def _ranges(numbers: Iterable[int]) -> str:
    runs: list[list[int]] = []
    for number in numbers:
        if runs and number == runs[-1][-1] + 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _describe_downtime(down: Json, today: str) -> str:
    since, how = _time_on(today, down["since"]), _how_it_ended(down)
    if down["until"] is None:
        return f"Since {since}: {how}"
    until = _time_on(down["since"][:10], down["until"])
    return f"{since} to {until} ({_length(down)}): {how}"


def _how_it_ended(down: Json) -> str:
    return "shut down" if down["shut_down"] else "killed or crashed"


def _events(content: Json) -> list[tuple[str, str, str]]:
    """The time, tag and text of each scan, down time and message."""
    events = list(_scan_events(content["scans"]))
    for scan in content["called_off"]:
        reason = f": {scan['reason']}" if scan.get("reason") else ""
        events.append((scan["start"], "called off", _name_scan(scan) + reason))
    for down in content["summary"]["down"]:
        back = f"was back after {_length(down)}" if down["until"] else "is not back"
        events.append((down["since"], "down", f"The manager was {_how_it_ended(down)}, and {back}"))
    for message in content["messages"]:
        stood = f"for {_length(message)}" if message["until"] else "still standing"
        text = f"[{message['id']}, {stood}] {message['text']}"
        events.append((message["since"], message["level"], text))
    return sorted(events, key=lambda event: event[0])


def _scan_events(scans: list[Json]) -> Iterator[tuple[str, str, str]]:
    # A scan with no known start is listed when it was noticed, but never after the next scan.
    times = [scan["start"] or scan["noticed"] for scan in scans]
    times = list(itertools.accumulate(reversed(times), min))[::-1]
    for time, scan in zip(times, scans, strict=True):
        facts: list[str | None] = [_name_scan(scan)]
        facts.append(_duration(scan["length_s"]) if scan["length_s"] else None)
        facts.append(None if scan["start"] else "start unknown")
        facts.append("test pattern" if scan.get("selftest") else None)
        if scan.get("end") in ("stopped", "aborted") and scan["rows"]:
            ran_s = scan.get("late_s", 0) + (scan["rows"] + scan["missing"]) * scan["tint"]
            facts.append(f"{scan['end']} after {_duration(ran_s)}")
        if scan["outcome"] == "troubled" and scan["lost_s"]:
            facts.append(f"lost {_duration(scan['lost_s'])}")
        cause = f": {scan['cause']}" if scan["cause"] else ""
        yield time, scan["outcome"], ", ".join(filter(None, facts)) + cause


def _name_scan(scan: Json) -> str:
    source = f", {scan['source']}" if scan["source"] else ""
    return f"{scan['project']} scan {scan['number']}{source}"


def _time_on(day: str, time: str) -> str:
    """The time of day, with its date unless that is `day`."""
    return time.removeprefix(f"{day}T").replace("T", " ")


def _length(span: Json) -> str:
    seconds = from_iso(span["until"]) - from_iso(span["since"])
    return _duration(seconds) if seconds else "under 1 s"


def _duration(seconds: float) -> str:
    """As in `0.25 s`, `4 min 10 s` or `2 h 5 min`."""
    if seconds < 59.5:
        return f"{seconds:.3g} s"
    minutes, rest_s = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest_s} s" if rest_s else f"{minutes} min"
    hours, minutes = divmod(minutes, 60)
    return f"{hours} h {minutes} min" if minutes else f"{hours} h"
