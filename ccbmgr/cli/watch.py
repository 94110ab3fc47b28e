"""`ccbmgr watch`: follows the daemon, and has `watch_screen` draw what it hears."""

import collections
import contextlib
import json
import signal
import time
from typing import Any

import click
from rich.console import Console
from rich.live import Live
from rich.text import Text

from ccbmgr.cli.options import json_option, with_client
from ccbmgr.cli.watch_screen import TREND_POINTS, PortReadings, Screen, View
from ccbmgr.control.client import Client
from ccbmgr.control.live_status import LiveStatus

REDRAW_EVERY_S = 0.25
PRINT_EVERY_S = 1.0
FRESH_S = 2.0  # an older quick look is not shown, since the data have stopped
LOOKS_AVERAGED = 5  # about half a second


class Watcher:
    """The daemon's status, with its recent quick looks at the data."""

    def __init__(self, live: LiveStatus) -> None:
        self.live = live
        self._looks: collections.deque[dict[str, Any]] = collections.deque(
            maxlen=LOOKS_AVERAGED * TREND_POINTS
        )
        self._looked_at = 0.0
        self._alarms_seen: set[tuple[str, str]] = set()

    def follow_for(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            event = self.live.follow()
            if event and event.topic == "quicklook":
                self._add_look(event.data)

    def has_new_alarm(self) -> bool:
        """Whether an alarm has been raised since the last time that this was asked."""
        alarms = (self.live.status.alarms or []) if self.live.status else []
        before, self._alarms_seen = self._alarms_seen, {(a.id, a.since) for a in alarms}
        return bool(self._alarms_seen - before)

    def as_json(self) -> dict[str, Any]:
        return {
            "lost": self.live.lost,
            "status": self.live.status_json,
            "sensors": self.live.sensors,
            "quicklook": self._looks[-1] if self._has_fresh_look() else None,
        }

    def view(self) -> View:
        ports = self._looks[-1]["ports"] if self._has_fresh_look() else []
        readings = {
            port: PortReadings(self._means("power", column), self._means("sig_ref", column))
            for column, port in enumerate(ports)
        }
        return View(self.live.status, self.live.lost, self.live.sensors, readings, time.time())

    def _add_look(self, look: dict[str, Any]) -> None:
        if self._looks and self._looks[-1]["ports"] != look["ports"]:
            self._looks.clear()
        self._looks.append(look)
        self._looked_at = time.monotonic()

    def _has_fresh_look(self) -> bool:
        # A scan with long integrations gives only one look for each.
        scan = self.live.status.scan if self.live.status else None
        allowed_s = FRESH_S + (scan.tint if scan else 0)
        return bool(self._looks) and time.monotonic() - self._looked_at < allowed_s

    def _means(self, name: str, column: int) -> list[float | None]:
        """One port's values, averaged in groups, oldest first. The newest group is always full."""
        values = [look[name][column] for look in self._looks]
        means = []
        for end in range(len(values), 0, -LOOKS_AVERAGED):
            group = values[max(0, end - LOOKS_AVERAGED) : end]
            known = [value for value in group if value is not None]
            means.append(sum(known) / len(known) if known else None)
        return means[::-1]


@click.command()
@click.option("--once", is_flag=True, help="Print one view and exit.")
@click.option("--follow", is_flag=True, help="Keep going until Ctrl-C, even into a pipe or a file.")
@json_option
@with_client
def watch(client: Client, once: bool, follow: bool, as_json: bool) -> None:
    """Show the alarms, state, scan, ports and sensors, live.

    A new alarm rings the terminal's bell.

    Ports with a trouble come first. If the terminal is small, the view is shortened to fit, and
    `ccbmgr status` has the messages in full. Ctrl-C leaves the view and does not affect the scan.

    If the output is not a terminal, this prints one view and exits. With --json, each view is one
    line, and there is one every second.
    """
    console = Console()
    with contextlib.closing(LiveStatus(client)) as live, contextlib.suppress(KeyboardInterrupt):
        watcher = Watcher(live)
        if once or not (console.is_terminal or follow):
            watcher.follow_for(PRINT_EVERY_S)
            if live.lost:
                raise click.ClickException(live.lost)
            _print_view(watcher, console, as_json)
            return
        # SIGTERM acts as Ctrl-C does, so that the terminal is restored.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        if console.is_terminal and not as_json:
            _fill_terminal(watcher, console)
        while True:
            watcher.follow_for(PRINT_EVERY_S)
            _print_view(watcher, console, as_json)


def _print_view(watcher: Watcher, console: Console, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(watcher.as_json()))
    else:
        console.print(_drawn(watcher, console, console.height - 1))  # one line is for the prompt


def _fill_terminal(watcher: Watcher, console: Console) -> None:
    """Redraw the whole terminal until interrupted."""
    with Live(console=console, screen=True, auto_refresh=False) as display:
        while True:
            display.update(_drawn(watcher, console, console.height), refresh=True)
            if watcher.has_new_alarm():
                console.bell()
            watcher.follow_for(REDRAW_EVERY_S)


def _drawn(watcher: Watcher, console: Console, height: int) -> Text:
    screen = Screen(console.width, height, console.encoding)
    return Text("\n").join(screen.draw(watcher.view()))
