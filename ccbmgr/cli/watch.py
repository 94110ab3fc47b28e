"""`ccbmgr watch`. Everything is drawn from `Text`, so that no user's words are read as markup."""

import collections
import contextlib
import json
import signal
import time
from typing import Any

import click
from rich.columns import Columns
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.padding import Padding
from rich.progress_bar import ProgressBar
from rich.rule import Rule
from rich.table import Table
from rich.text import Text

from ccbmgr.base.text import printable
from ccbmgr.cli import show
from ccbmgr.cli.options import json_option, with_client
from ccbmgr.control.client import Client
from ccbmgr.control.live_status import LiveStatus
from ccbmgr.control.status import Status

REDRAW_S, PRINT_EVERY_S, FRESH_S = 0.25, 1.0, 2.0
LOOKS_AVERAGED = 5
TREND_POINTS = 16
_BARS = "▁▂▃▄▅▆▇█"


class Screen:
    def __init__(self, mirror: LiveStatus) -> None:
        self._mirror = mirror
        self._looks: collections.deque[dict[str, Any]] = collections.deque(
            maxlen=LOOKS_AVERAGED * TREND_POINTS
        )
        self._looked_at = 0.0

    def follow(self) -> None:
        event = self._mirror.follow()
        if event and event.topic == "quicklook":
            if self._looks and self._looks[-1]["ports"] != event.data["ports"]:
                self._looks.clear()
            self._looks.append(event.data)
            self._looked_at = time.monotonic()

    def as_json(self) -> dict[str, Any]:
        mirror, fresh = self._mirror, time.monotonic() - self._looked_at < FRESH_S
        look = self._looks[-1] if self._looks and fresh else None
        return {
            "lost": mirror.lost,
            "status": mirror.status,
            "sensors": mirror.sensors,
            "quicklook": look,
        }

    def __rich__(self) -> RenderableType:
        status, lost = self._mirror.status, self._mirror.lost
        banner = [Text(f" MANAGER LOST: {printable(lost)} ", "bold white on red")] if lost else []
        if status is None:
            return Group(*banner)
        # Messages come first, so that a short terminal cuts off something else.
        return Group(
            *banner,
            _headline(status, bool(lost)),
            *_following(status),
            *_scan_lines(status),
            *_messages(status),
            Rule("Ports, in counts a sample", style="dim", align="left"),
            self._ports(status),
            Rule("Sensors", style="dim", align="left"),
            self._sensors(),
        )

    def _ports(self, status: Status) -> Table:
        table = Table(box=None, pad_edge=False, header_style="dim")
        in_kelvin = any("tsys_k" in port for port in status["ports"])
        figures = ["Power", "SIG−REF", *["Tsys K"] * in_kelvin]
        for heading in ("Port", "Signal", *figures, "SIG−REF trend", "Trouble"):
            numeric = heading in ("Port", *figures)
            table.add_column(heading, justify="right" if numeric else "left", no_wrap=True)
        tint = status["scan"]["tint"] if status["scan"] else 0
        fresh = time.monotonic() - self._looked_at < FRESH_S + tint
        for port in status["ports"]:
            number = port["port"]
            power, sig_ref = (
                self._series(n, number) if fresh else [] for n in ("power", "sig_ref")
            )
            troubles = [m for m in status["messages"] if number in m.get("ports", ())]
            words = ", ".join(show.trouble_name(m["id"]) for m in troubles)
            table.add_row(
                str(number),
                Text(printable(port["label"])),
                f"{power[-1]:.1f}" if power and power[-1] is not None else "-",
                f"{sig_ref[-1]:+.2f}" if sig_ref and sig_ref[-1] is not None else "-",
                *[f"{port['tsys_k']:.1f}" if "tsys_k" in port else "-"] * in_kelvin,
                Text(_trend(sig_ref), "cyan"),
                Text(words, "bold"),
                style=show.COLOURS[troubles[0]["level"]] if troubles else "",
            )
        return table

    def _series(self, name: str, port: int) -> list[float | None]:
        """Half-second means of a quick-look value, oldest first."""
        if not self._looks or port not in self._looks[-1]["ports"]:
            return []
        column = self._looks[-1]["ports"].index(port)
        values = [look[name][column] for look in self._looks]
        ends = range(len(values), 0, -LOOKS_AVERAGED)
        groups = (
            [v for v in values[max(0, e - LOOKS_AVERAGED) : e] if v is not None] for e in ends
        )
        return [sum(group) / len(group) if group else None for group in groups][::-1]

    def _sensors(self) -> RenderableType:
        readings = [
            Text.assemble(
                (f"{printable(name)} ", "dim"),
                (_reading(sensor), show.COLOURS[sensor["status"]]),
            )
            for name, sensor in self._mirror.sensors.items()
        ]
        return Columns(readings, padding=(0, 3)) if readings else Text("No readings yet", "dim")


def _headline(status: Status, lost: bool) -> Text:
    if lost:
        return Text(f"{printable(status['device'])}  last seen {status['state']}", "dim")
    return Text.assemble(
        (printable(status["device"]), "bold"),
        "  ",
        (f" {status['state']} ", "bold reverse"),
        "  ",
        (f" {status['status']} ", f"bold reverse {show.COLOURS[status['status']]}"),
        *((f"  {words}", "bold yellow") for words in show.cautions(status)),
        (time.strftime("  %H:%M:%S UTC", time.gmtime()), "dim"),
    )


def _following(status: Status) -> list[Text]:
    words, following = show.describe_following(status), status.get("following")
    return (
        [Text(words, "" if following["reachable"] else "bold yellow")]
        if words and following
        else []
    )


def _scan_lines(status: Status) -> list[RenderableType]:
    if not (scan := status["scan"] or status["last_scan"]):
        return [Text("No scan yet")]
    title = f"{'Scan' if status['scan'] else 'Last scan'} {show.describe_scan(scan)}"
    where = f"{scan['project']}, {scan['source']}, from {scan['start']}{show.started_by(scan)}"
    lines: list[RenderableType] = [
        Text(title, "yellow" if scan.get("troubles") else ""),
        Text(printable(where), "dim"),
    ]
    bar = ProgressBar(scan["expected"], scan["rows"] + scan["missing"], complete_style="cyan")
    # The padding ends the bar's line, which the bar itself does not.
    return [*lines, Padding(bar, 0)] if status["scan"] else lines


def _messages(status: Status) -> list[Text]:
    return [
        Text.assemble(
            (f"{message['level']} ", f"bold {show.COLOURS[message['level']]}"),
            (f"{message['since'][11:]} ", "dim"),
            printable(message["text"]),
        )
        for message in status["messages"]
    ] or [Text("No messages", "green")]


def _reading(sensor: dict[str, Any]) -> str:
    value = "?" if sensor["value"] is None else f"{sensor['value']:.4g}"
    return printable(f"{value} {sensor['unit']}".strip()) + (" (stale)" if sensor["stale"] else "")


def _trend(values: list[float | None]) -> str:
    known = [value for value in values if value is not None]
    if not known:
        return ""
    low, span = min(known), max(max(known) - min(known), 5.0)  # so that noise alone looks flat
    return "".join(" " if v is None else _BARS[round((v - low) / span * 7)] for v in values)


@click.command()
@click.option("--once", is_flag=True, help="Print one view and exit.")
@click.option("--follow", is_flag=True, help="Go on until Ctrl-C, even into a pipe or a file.")
@json_option
@with_client
def watch(client: Client, once: bool, follow: bool, as_json: bool) -> None:
    """Show the state, ports, sensors and messages, live.

    Ctrl-C leaves the view, and does nothing to the scan. If the output is not a terminal, it
    prints one view. With --json, a view is one line, and there is one each second.
    """
    console = Console()
    with contextlib.closing(LiveStatus(client)) as mirror, contextlib.suppress(KeyboardInterrupt):
        screen = Screen(mirror)
        once = once or not (console.is_terminal or follow)
        if not once:
            signal.signal(signal.SIGTERM, signal.default_int_handler)  # to give the screen back
        while once or as_json or not console.is_terminal:
            _follow_for(screen, PRINT_EVERY_S)
            if once and mirror.lost:
                raise click.ClickException(mirror.lost)
            click.echo(json.dumps(screen.as_json())) if as_json else console.print(screen)
            if once:
                return
        with Live(screen, console=console, screen=True, auto_refresh=False) as live:
            while True:
                _follow_for(screen, REDRAW_S)
                live.refresh()


def _follow_for(screen: Screen, seconds: float) -> None:
    until = time.monotonic() + seconds
    while time.monotonic() < until:
        screen.follow()
