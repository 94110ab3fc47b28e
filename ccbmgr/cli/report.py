"""`ccbmgr report`: what happened during the night, and which scans to repeat."""

import itertools
import math
import re
import shutil
import sys
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import click

from ccbmgr.base.severity import Severity
from ccbmgr.base.text import printable
from ccbmgr.base.times import Clock, from_iso, utc
from ccbmgr.catalogue import SCAN_REPEAT
from ccbmgr.cli.answer import Answer, asks_daemon
from ccbmgr.cli.show import COLOURS
from ccbmgr.control.client import Client, NoReply
from ccbmgr.history.period import parse_period
from ccbmgr.history.report import Json, report_without_daemon
from ccbmgr.history.store import Store, history_folder

LABEL_WIDTH = 10  # of the left column, which holds a summary line's label or a time of day
NARROWEST = 40
MOST_IN_SUMMARY = 3  # messages, and changes of set-up; all of them are listed below it
TAG_COLOURS = {**COLOURS, "clean": "green", "troubled": "yellow", "missed": "red", "outage": "red"}
DETAILS = ("Messages", "Set-up", "Marked")  # a summary that is too tall is repeated without these


@click.command()
@click.option("--since", metavar="TIME", help="The start.  [default: 24 hours before the end]")
@click.option("--until", metavar="TIME", help="The end.  [default: now]")
@click.option("--project", metavar="ID", help="List only this project's scans.")
@click.option(
    "--all", "show_all", is_flag=True, help="Also list clean scans, each outage and all advice."
)
@asks_daemon
def report(
    client: Client, since: str | None, until: str | None, project: str | None, show_all: bool
) -> Answer:
    """Show the scans to repeat, and what else went wrong.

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
    return Answer(content, _lines(content, show_all))


def _lines(content: Json, show_all: bool) -> Iterator[str]:
    """A generator, so that --json does not lay out the text."""
    # In a pipe each entry stays on one line, which suits grep.
    size = shutil.get_terminal_size() if sys.stdout.isatty() else (sys.maxsize, sys.maxsize)
    yield text_for_terminal(content, size[0], size[1], show_all)


def _store_of(config_path: Path) -> Store:
    from ccbmgr.daemon.config import load_config  # slow to import, and rarely needed

    config = load_config(config_path)
    return Store(history_folder(Path(config.fits.data_dir), config.device))


def text_for_terminal(content: Json, columns: int, rows: int, show_all: bool = False) -> str:
    """If the summary would scroll off the screen, it is repeated at the end."""
    width = max(NARROWEST, columns)
    summary = _summary(content)
    opening = closing = _summary_text(summary, width)
    if opening.count("\n") + 1 >= rows:
        closing = _summary_text(summary | {label: [] for label in DETAILS}, width)
    lines = [opening]
    events = sorted(_events(content, show_all), key=lambda event: event[0])
    for day, its_events in itertools.groupby(events, lambda event: event[0][:10]):
        lines.append(click.style(f"\n{day}", bold=True))
        for time, tag, text in its_events:
            line = _wrapped(f"{time[11:]:{LABEL_WIDTH}}{tag:{LABEL_WIDTH + 1}}", text, width)
            lines.append(line.replace(tag, click.style(tag, fg=TAG_COLOURS.get(tag)), 1))
    text = "\n".join(lines)
    return f"{text}\n\n{closing}" if text.count("\n") + 1 >= rows else text


def _summary_text(summary: dict[str, list[str]], width: int) -> str:
    return "\n".join(
        _wrapped(f"{'' if index else label:{LABEL_WIDTH}}", text, width)
        for label, texts in summary.items()
        for index, text in enumerate(texts)
    )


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
    """The lines under each label. Release 1.2 gives no marks, parts, outages or actions."""
    summary, scans, actions = content["summary"], content["scans"], content.get("actions", [])
    counts = ", ".join(f"{summary[name]} {name}" for name in ("clean", "troubled", "missed"))
    # Someone who asked for the wrong period must not be told that all is well.
    no_repeats = "No scan needs to be repeated" if scans else "No scans are recorded"
    changes = [f"{_time(each['time'])}: {_describe_action(each)}" for each in reversed(actions)]
    return {
        "Period": [f"{content['since']} to {content['until']}".replace("T", " ") + " UTC"],
        "Project": [content["project"]] if content["project"] else [],
        "Scans": [counts],
        "Sky time": [_describe_loss(summary["lost_s"], summary["unknown_lengths"])],
        "Repeat": _by_words((scan, scan["cause"]) for scan in summary["repeat"]) or [no_repeats],
        "Outages": list(_outages_by_kind(_outages(summary))) or ["None is recorded"],
        "Messages": _first_few(list(_worst_messages(_messages(content)))),
        "Set-up": _first_few(changes),
        "Marked": _by_words((scan, ", ".join(_marks(scan))) for scan in scans if _marks(scan)),
        "Note": [f"{warning}." for warning in content["warnings"]],
    }


def _first_few(lines: list[str]) -> list[str]:
    more = len(lines) - MOST_IN_SUMMARY
    return [*lines[:MOST_IN_SUMMARY], f"and {more} more in the full list"] if more > 1 else lines


def _describe_loss(lost_s: float, unknown_lengths: int) -> str:
    unknown = f"{unknown_lengths} missed scan{'s' * (unknown_lengths != 1)} of unknown length"
    if lost_s:
        return f"Lost {_duration(lost_s)}" + (f", plus {unknown}" if unknown_lengths else "")
    return f"Lost {unknown}" if unknown_lengths else "None was lost"


def _by_words(scans: Iterable[tuple[Json, str]]) -> list[str]:
    """One line for each project and wording, as in `AGBT26B_101_01 scans 3-5, 9: words`."""
    groups = defaultdict(list)
    for scan, words in scans:
        groups[scan["project"], words].append(scan["number"])
    return [
        f"{project} scan{'s' * (len(numbers) > 1)} {_ranges(numbers)}: {words}"
        for (project, words), numbers in groups.items()
    ]


def _ranges(numbers: Iterable[int]) -> str:
    runs: list[list[int]] = []
    for number in numbers:
        if runs and number == runs[-1][-1] + 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _outages(summary: Json) -> list[Json]:
    """In order, with the manager's down times among them."""
    outages = list(summary.get("outages", []))
    for down in summary["down"]:
        how = "shut down" if down["shut_down"] else "killed or crashed"
        outages.append(down | {"obstacle": how, "text": f"the manager was {how}"})
    return sorted(outages, key=lambda outage: outage["since"])


def _outages_by_kind(outages: list[Json]) -> Iterator[str]:
    for kind in dict.fromkeys(outage["obstacle"] for outage in outages):
        group = [outage for outage in outages if outage["obstacle"] == kind]
        when, longest = _time(group[0]["since"]), max(group, key=_length_s)
        if len(group) > 1:
            when = f"{len(group)} times from {when} to {_time(group[-1]['since'])}"
        which = ", the longest" if any(each["text"] != longest["text"] for each in group) else ""
        yield f"{when}, {_stood(*group)}{which}: {longest['text']}"


def _messages(content: Json) -> list[Json]:
    return [message for message in content["messages"] if message["id"] != SCAN_REPEAT.id]


def _worst_messages(messages: list[Json]) -> Iterator[str]:
    """The worst occurrence of each Warning or worse, without its advice. The worst comes first."""
    by_id = defaultdict(list)
    for level in (Severity.FATAL, Severity.FAULT, Severity.ERROR, Severity.WARNING):
        of_level = (message for message in messages if message["level"] == level.label)
        for message in sorted(of_level, key=_length_s, reverse=True):
            by_id[message["id"]].append(message)
    for worst, *others in by_id.values():
        words = " Later: ".join(dict.fromkeys(sentences[0] for sentences in _wordings(worst)))
        often = f" (worst of {len(others) + 1})" if others else ""
        yield f"{_time(worst['since'])}, {_stood(worst)}, {worst['level']}{often}: {words}"


def _wordings(message: Json) -> list[list[str]]:
    """The sentences that it had when it was raised, and then its last ones if they differ."""
    texts = filter(None, (message.get("first_text"), message["text"]))
    return [re.split(r"(?<=\.) (?=[A-Z])", text) for text in texts]


def _events(content: Json, show_all: bool) -> Iterator[tuple[str, str, str]]:
    """The time, tag and text of each entry in the full list."""
    scans = content["scans"]
    # A scan with no known start is listed when it was noticed, but never after the next scan.
    times = itertools.accumulate((each["start"] or each["noticed"] for each in scans[::-1]), min)
    for time, scan in zip(list(times)[::-1], scans, strict=True):
        if show_all or scan["outcome"] != "clean":
            yield time, scan["outcome"], _describe_scan(scan)
    for action in content.get("actions", []):
        yield action["time"], action["action"], _describe_action(action)
    if show_all:
        for scan in content["called_off"]:
            reason = scan.get("reason") or scan["cause"]
            yield scan["start"], "called off", f"{_name_scan(scan)}: {reason}"
        for outage in _outages(content["summary"]):
            yield outage["since"], "outage", f"[{_stood(outage)}] {outage['text']}"
    advised: set[str] = set()
    for message in _messages(content):
        wordings = []
        for what, *advice in _wordings(message):
            wordings.append(" ".join([what, *(s for s in advice if show_all or s not in advised)]))
            advised.update(advice)
        text = f"[{message['id']}, {_stood(message)}] {' Later: '.join(wordings)}"
        yield message["since"], message["level"], text


def _describe_scan(scan: Json) -> str:
    facts: list[str | None] = [_name_scan(scan)]
    facts.append(_duration(scan["length_s"]) if scan["length_s"] else None)
    facts.append(None if scan["start"] else "start unknown")
    facts += _marks(scan)
    if scan.get("end") in ("stopped", "aborted") and scan["rows"]:
        ran_s = scan.get("late_s", 0) + (scan["rows"] + scan["missing"]) * scan["tint"]
        in_parts = len(scan.get("parts", [])) > 1  # then the rows do not say when it ended
        facts.append(scan["end"] if in_parts else f"{scan['end']} after {_duration(ran_s)}")
    if scan["outcome"] == "troubled" and scan["lost_s"]:
        facts.append(f"lost {_duration(scan['lost_s'])}")
    return ", ".join(filter(None, facts)) + (f": {scan['cause']}" if scan["cause"] else "")


def _name_scan(scan: Json) -> str:
    source = f", {scan['source']}" if scan["source"] else ""
    return f"{scan['project']} scan {scan['number']}{source}"


def _marks(scan: Json) -> list[str]:
    marks: list[str] = scan.get("marks", ["test pattern"] if scan.get("selftest") else [])
    files = len(scan.get("parts", []))
    return [*marks, f"in {files} files"] if files > 1 else marks


def _describe_action(action: Json) -> str:
    return f"{action['text']}, by {action['by']}"


def _time(time: str) -> str:
    return f"{utc(from_iso(time)):%b %d %H:%M}"


def _length_s(span: Json) -> float:
    if span["until"] is None:
        return math.inf
    return float(span.get("length_s", from_iso(span["until"]) - from_iso(span["since"])))


def _stood(*spans: Json) -> str:
    seconds = sum(map(_length_s, spans))
    if seconds == math.inf:
        return "not over yet"
    return f"for {_duration(seconds) if seconds else 'under 1 s'}" + " in all" * (len(spans) > 1)


def _duration(seconds: float) -> str:
    """As in `0.25 s`, `4 min 10 s` or `2 h 5 min`."""
    if seconds < 59.5:
        return f"{seconds:.3g} s"
    minutes, rest_s = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest_s} s" if rest_s else f"{minutes} min"
    hours, minutes = divmod(minutes, 60)
    return f"{hours} h {minutes} min" if minutes else f"{hours} h"
