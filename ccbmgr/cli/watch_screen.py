"""Draws the screen of `ccbmgr watch`, so that it fits the terminal.

From the top, it has the state, the alarms, the scan, the messages, the ports and the sensors. When
these do not fit, `_layouts` says which details are given up first. Every line is a rich `Text`, so
that no user's words are read as markup.
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from rich.text import Text

from ccbmgr.base.text import name_ports, printable
from ccbmgr.catalogue import short_name
from ccbmgr.cli import show
from ccbmgr.cli.encoding import as_written
from ccbmgr.control import phrases
from ccbmgr.control.status import MessageStatus, PortStatus, Status
from ccbmgr.history.record import ScanRecord

TREND_POINTS = 16
_TREND_BARS = "▁▂▃▄▅▆▇█"
_LEAST_TREND_SPAN = 5.0  # counts per sample, so that noise alone looks flat
_LABEL_WIDTH = 20
_PROGRESS_WIDTH = 20
_MOST_HEADER_LINES = 2  # for any one fact above the messages
_ALARMS_SHARE = 0.2  # of the screen's lines, at most


class PortReadings(NamedTuple):
    """Recent values in counts per sample, oldest first. None means that there was no value."""

    power: Sequence[float | None] = ()
    sig_ref: Sequence[float | None] = ()


class View(NamedTuple):
    """Everything that the screen shows."""

    status: Status | None
    lost: str | None  # why the manager cannot be heard, if it cannot
    sensors: Mapping[str, Mapping[str, Any]]
    readings: Mapping[int, PortReadings]
    now: float


@dataclass(frozen=True)
class _Layout:
    """How much of each part is shown. Messages and ports count from the most serious."""

    messages_shown: int
    messages_in_full: int  # the others are cut to one line
    port_rows: int  # the other ports share lines
    all_sensors: bool


def _layouts(messages: int, ports: int, sick_ports: int) -> Iterator[_Layout]:
    """Every layout, from the fullest to the shortest. Each gives up one more detail."""
    layout = _Layout(messages, messages, ports, all_sensors=True)
    yield layout
    yield (layout := replace(layout, all_sensors=False))
    while layout.port_rows > sick_ports:
        yield (layout := replace(layout, port_rows=layout.port_rows - 1))
    while layout.messages_in_full > 1:
        yield (layout := replace(layout, messages_in_full=layout.messages_in_full - 1))
    while layout.port_rows > 0:
        yield (layout := replace(layout, port_rows=layout.port_rows - 1))
    yield (layout := replace(layout, messages_in_full=0))
    while layout.messages_shown > 1:
        yield (layout := replace(layout, messages_shown=layout.messages_shown - 1))


class _Port(NamedTuple):
    about: PortStatus
    readings: PortReadings
    messages: list[MessageStatus]  # those that name this port, most serious first

    @property
    def style(self) -> str:
        return show.COLOURS[self.messages[0].level] if self.messages else ""

    @property
    def figures(self) -> str:
        power, sig_ref = _latest(self.readings.power, ".1f"), _latest(self.readings.sig_ref, "+.2f")
        return f"{power:>7} {sig_ref:>7}"


@dataclass(frozen=True)
class Screen:
    width: int
    height: int
    encoding: str = "utf-8"

    def draw(self, view: View) -> list[Text]:
        """At most `height` lines, of at most `width` columns."""
        lines = self._lost_banner(view)
        if status := view.status:
            lines += self._header(status, view)
            lines += self._body(status, view, room=self.height - len(lines))
        return lines[: max(1, self.height)]

    def _body(self, status: Status, view: View, room: int) -> list[Text]:
        """The messages, ports and sensors, in the fullest layout that fits `room` lines."""
        ports = _sick_first(status, view.readings)
        sick_ports = sum(1 for port in ports if port.messages)
        messages = [self._message(message) for message in status.messages]
        for layout in _layouts(len(messages), len(ports), sick_ports):
            lines = [
                *self._messages(messages, layout),
                *self._ports(ports, layout.port_rows),
                *self._sensors(view.sensors, layout.all_sensors),
            ]
            if len(lines) <= room:
                break
        return lines

    # The state and the scan

    def _lost_banner(self, view: View) -> list[Text]:
        if view.status is None and view.lost == "connecting":
            return [self._line("Connecting to the manager...")]
        return self._wrapped(f"MANAGER LOST: {view.lost}", "bold white on red") if view.lost else []

    def _header(self, status: Status, view: View) -> list[Text]:
        lines = [self._cut(_headline(status, view)), *self._alarms(status)]
        if following := status.following:
            is_normal = following.reachable and following.selected is not False
            lines += self._fact(phrases.following(following), "" if is_normal else "bold yellow")
        if scan := status.scan or status.last_scan:
            lines += self._scan(scan, is_under_way=status.scan is not None)
        else:
            lines.append(self._line("No scan yet"))
        if setup := status.setup:
            lines += self._fact(f"Set-up: {phrases.setup(setup)}")
        for reminder in phrases.reminders(status):
            lines += self._fact(reminder, "cyan")
        return lines

    def _alarms(self, status: Status) -> list[Text]:
        """A banner, and then the worst alarms, which share their room equally."""
        alarms = status.alarms
        if not alarms:
            return []
        room = max(1, int(_ALARMS_SHARE * self.height))
        advice = "`ccbmgr status` lists them all, and " if len(alarms) > room else ""
        banner = f"{phrases.alarm_count(status)}: {advice}`ccbmgr ack` acknowledges"
        lines = [self._line(banner, "bold white on red")]
        for alarm in alarms[:room]:
            in_full = self._wrapped(phrases.alarm(alarm), show.COLOURS[alarm.level])
            lines += self._shortened(in_full, max(1, room // len(alarms)))
        return lines

    def _scan(self, scan: ScanRecord, is_under_way: bool) -> list[Text]:
        style = "yellow" if scan.troubles else ""
        if is_under_way:
            filled = _PROGRESS_WIDTH * (scan.rows + scan.missing) // max(1, scan.expected)
            bar = f"[{'#' * filled:.<{_PROGRESS_WIDTH}}]"
            text = f"{bar} Scan {phrases.scan_progress(scan)}"
            if len(text) > self.width and (troubles := len(scan.troubles)):
                plural = "s" if troubles > 1 else ""
                text = f"{text.partition(';')[0]}; {troubles} trouble{plural}"
            progress = [self._line(text, style)]
        else:
            progress = self._fact(f"Last scan {phrases.scan_progress(scan)}", style)
        return [*progress, self._line(phrases.scan_origin(scan), "dim")]

    def _fact(self, text: str, style: str = "") -> list[Text]:
        return self._shortened(self._wrapped(text, style), _MOST_HEADER_LINES)

    # Messages

    def _message(self, message: MessageStatus) -> list[Text]:
        level, time_of_day = message.level, message.since[11:]
        lines = self._wrapped(f"{level} {time_of_day} {message.text}")
        lines[0].stylize(f"bold {show.COLOURS[level]}", 0, len(level))
        lines[0].stylize("dim", len(level), len(f"{level} {time_of_day}"))
        return lines

    def _messages(self, messages: list[list[Text]], layout: _Layout) -> list[Text]:
        if not messages:
            return [self._line("No messages", "green")]
        lines = []
        for index, message in enumerate(messages[: layout.messages_shown]):
            lines += message if index < layout.messages_in_full else self._shortened(message, 1)
        if hidden := len(messages) - layout.messages_shown:
            lines.append(self._line(f"... and {hidden} more. `ccbmgr status` lists them all."))
        return lines

    # Ports

    def _ports(self, ports: list[_Port], rows: int) -> list[Text]:
        """A table of the first `rows` ports, and then the rest with only their figures."""
        has_tsys = any(port.about.tsys_k is not None for port in ports)
        lines = []
        if rows:
            tsys = "  Tsys K" if has_tsys else ""
            headings = f"Port  {'Signal':{_LABEL_WIDTH}}   Power SIG−REF{tsys}  Trend, or trouble"
            lines.append(self._line(headings, "dim underline"))
            lines += [self._port_row(port, has_tsys) for port in ports[:rows]]
        if rest := ports[rows:]:
            lines += self._ports_in_brief(rest, "Other ports" if rows else "Ports")
        return lines

    def _ports_in_brief(self, ports: list[_Port], title: str) -> list[Text]:
        if not any(port.readings.power or port.messages for port in ports):
            return self._wrapped(f"No data from {name_ports(p.about.port for p in ports)}")
        legend = "; ! marks a trouble" if ports[0].messages else ", with no trouble"
        heading = self._line(f"{title} (power and SIG−REF){legend}", "dim underline")
        return [heading, *self._side_by_side([_port_cell(port) for port in ports], gap=1)]

    def _port_row(self, port: _Port, has_tsys: bool) -> Text:
        label = self._shown(port.about.label)[:_LABEL_WIDTH]
        row = f"{port.about.port:4}  {label:{_LABEL_WIDTH}} {port.figures}"
        if has_tsys:
            row += f"  {_latest([port.about.tsys_k], '.1f'):>6}"
        if port.messages:
            troubles = ", ".join(short_name(message.id) for message in port.messages)
            return self._line(f"{row}  {troubles}", f"bold {port.style}")
        trend = self._shown(_trend(port.readings.sig_ref))
        return self._cut(Text.assemble(row, "  ", (trend, "cyan")))

    # Sensors

    def _sensors(self, sensors: Mapping[str, Mapping[str, Any]], show_all: bool) -> list[Text]:
        if not sensors:
            return [self._line("Sensors: no readings yet", "dim")]
        if show_all:
            cells = [
                Text(self._shown(_reading(name, sensor)), show.COLOURS[sensor["status"]])
                for name, sensor in sensors.items()
            ]
            return [self._line("Sensors", "dim underline"), *self._side_by_side(cells, gap=2)]
        abnormal = [_reading(*item) for item in sensors.items() if item[1]["status"] != "clear"]
        if abnormal:
            return [self._line(f"Sensors to check: {', '.join(abnormal)}", "yellow")]
        return [self._line("Sensors: all within their limits", "green")]

    # Fitting text to the width

    def _shown(self, text: str) -> str:
        return as_written(printable(text), self.encoding)

    def _line(self, text: str, style: str = "") -> Text:
        return self._cut(Text(self._shown(text), style))

    def _wrapped(self, text: str, style: str = "") -> list[Text]:
        return [self._cut(Text(line, style)) for line in show.wrap(self._shown(text), self.width)]

    def _cut(self, line: Text) -> Text:
        return self._with_ellipsis(line) if line.cell_len > self.width else line

    def _shortened(self, lines: list[Text], most: int) -> list[Text]:
        if len(lines) <= most:
            return lines
        return [*lines[: most - 1], self._with_ellipsis(lines[most - 1])]

    def _with_ellipsis(self, line: Text) -> Text:
        """End the line with "...", after a whole word so that port 12 never reads as port 1."""
        line = line.copy()
        room = max(0, self.width - len(" ..."))
        if line.cell_len > room:
            line.truncate(room + 1, overflow="crop")
            last_space = line.plain.rfind(" ")
            line.truncate(last_space if last_space > room // 2 else room, overflow="crop")
        line.append(" ...")
        line.truncate(self.width, overflow="crop")
        return line

    def _side_by_side(self, cells: list[Text], gap: int) -> list[Text]:
        cell_width = max(cell.cell_len for cell in cells)
        per_line = max(1, (self.width + gap) // (cell_width + gap))
        lines = []
        for first in range(0, len(cells), per_line):
            line = Text()
            for cell in cells[first : first + per_line]:
                line.append(cell).append(" " * (cell_width - cell.cell_len + gap))
            line.rstrip()
            lines.append(self._cut(line))
        return lines


def _sick_first(status: Status, readings: Mapping[int, PortReadings]) -> list[_Port]:
    """The ports with the most serious messages first, and otherwise in order of number."""
    ports = [
        _Port(
            about,
            readings.get(about.port, PortReadings()),
            [m for m in status.messages if about.port in m.ports],
        )
        for about in status.ports
    ]
    levels = list(show.COLOURS)  # from the mildest to the most serious

    def seriousness(port: _Port) -> int:
        return max((levels.index(message.level) for message in port.messages), default=0)

    return sorted(ports, key=lambda port: (-seriousness(port), port.about.port))


def _headline(status: Status, view: View) -> Text:
    device = printable(status.device)
    if view.lost:
        return Text(f"{device}  last seen {status.state}", "dim")
    return Text.assemble(
        (device, "bold"),
        "  ",
        (f" {status.state} ", "bold reverse"),
        "  ",
        (f" {status.status} ", f"bold reverse {show.COLOURS[status.status]}"),
        *((f"  {caution}", "bold yellow") for caution in phrases.cautions(status)),
        (time.strftime("  %H:%M:%S UTC", time.gmtime(view.now)), "dim"),
    )


def _port_cell(port: _Port) -> Text:
    mark = "!" if port.messages else ":"
    return Text(f"{port.about.port:2}{mark} {port.figures}", port.style)


def _latest(values: Sequence[float | None], number_format: str) -> str:
    return format(values[-1], number_format) if values and values[-1] is not None else "-"


def _reading(name: str, sensor: Mapping[str, Any]) -> str:
    value = "?" if sensor["value"] is None else f"{sensor['value']:.4g}"
    return f"{name} {value} {sensor['unit']}".rstrip() + (" (stale)" if sensor["stale"] else "")


def _trend(values: Sequence[float | None]) -> str:
    known = [value for value in values if value is not None]
    if not known:
        return ""
    lowest = min(known)
    span = max(max(known) - lowest, _LEAST_TREND_SPAN)

    def bar(value: float) -> str:
        return _TREND_BARS[round((value - lowest) / span * (len(_TREND_BARS) - 1))]

    return "".join(" " if value is None else bar(value) for value in values)
