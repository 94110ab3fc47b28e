"""Draws the screen of `ccbmgr watch`, so that it fits the terminal.

From the top, it has the state, the alarms, the scan, the messages, the ports and the sensors. When
these do not fit, `_layouts` says which details are given up first. Every line is a rich `Text`, so
that no user's words are read as markup.
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from rich.text import Text

from ccbmgr.base.text import name_ports, printable
from ccbmgr.catalogue import short_name
from ccbmgr.cli import show
from ccbmgr.cli.encoding import as_written
from ccbmgr.control import phrases
from ccbmgr.control.status import MessageStatus, PortStatus, Status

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


class _Layout(NamedTuple):
    """How much of each part is shown. Messages and ports count from the most serious."""

    messages_shown: int
    messages_in_full: int  # the others are cut to one line
    port_rows: int  # the other ports share lines
    all_sensors: bool = False


def _layouts(messages: int, ports: int, sick_ports: int) -> Iterator[_Layout]:
    """Every layout, from the fullest to the shortest. Each gives up one more detail."""
    yield _Layout(messages, messages, ports, all_sensors=True)
    for rows in range(ports, sick_ports - 1, -1):
        yield _Layout(messages, messages, rows)
    for in_full in range(messages - 1, 0, -1):
        yield _Layout(messages, in_full, sick_ports)
    for rows in range(sick_ports - 1, -1, -1):
        yield _Layout(messages, 1, rows)
    for shown in range(messages, 0, -1):
        yield _Layout(shown, 0, 0)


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
            lines += [_headline(status, view), *self._alarms(status), *self._scan(status)]
            for fact, colour in show.standing_facts(status):
                lines += self._text(fact, colour or "", _MOST_HEADER_LINES)
            lines += self._body(status, view, room=self.height - len(lines))
        return [self._cropped(line) for line in lines[: max(1, self.height)]]

    def _body(self, status: Status, view: View, room: int) -> list[Text]:
        """The messages, ports and sensors, in the fullest layout that fits `room` lines."""
        ports = _sick_first(status, view.readings)
        sick_ports = sum(1 for port in ports if port.messages)
        for layout in _layouts(len(status.messages), len(ports), sick_ports):
            lines = [
                *self._messages(status.messages, layout),
                *self._ports(ports, layout.port_rows),
                *self._sensors(view.sensors, layout.all_sensors),
            ]
            if len(lines) <= room:
                break
        return lines

    # The state and the scan

    def _lost_banner(self, view: View) -> list[Text]:
        if view.status is None and view.lost == "connecting":
            return self._text("Connecting to the manager...")
        banner = self._text(f"MANAGER LOST: {view.lost}", "bold white on red", most_lines=None)
        return banner if view.lost else []

    def _alarms(self, status: Status) -> list[Text]:
        """A banner, and then the worst alarms, which share their room equally."""
        alarms = status.alarms
        if not alarms:
            return []
        room = max(1, int(_ALARMS_SHARE * self.height))
        advice = "`ccbmgr status` lists them all, and " if len(alarms) > room else ""
        banner = f"{phrases.alarm_count(status)}: {advice}`ccbmgr ack` acknowledges"
        lines, share = self._text(banner, "bold white on red"), max(1, room // len(alarms))
        for alarm in alarms[:room]:
            lines += self._text(phrases.alarm(alarm), show.COLOURS[alarm.level], share)
        return lines

    def _scan(self, status: Status) -> list[Text]:
        scan = status.scan or status.last_scan
        if scan is None:
            return self._text("No scan yet")
        text, most_lines = f"Last scan {phrases.scan_progress(scan)}", _MOST_HEADER_LINES
        if status.scan:
            filled = _PROGRESS_WIDTH * (scan.rows + scan.missing) // max(1, scan.expected)
            bar = f"[{'#' * filled:.<{_PROGRESS_WIDTH}}]"
            text, most_lines = f"{bar} Scan {phrases.scan_progress(scan)}", 1
            if len(text) > self.width and (count := len(scan.troubles)):
                text = f"{text.partition(';')[0]}; {count} trouble{'s' * (count > 1)}"
        progress = self._text(text, "yellow" if scan.troubles else "", most_lines)
        return progress + self._text(phrases.scan_origin(scan), "dim")

    # Messages

    def _messages(self, messages: list[MessageStatus], layout: _Layout) -> list[Text]:
        if not messages:
            return self._text("No messages", "green")
        lines = []
        for index, message in enumerate(messages[: layout.messages_shown]):
            lines += self._message(message, None if index < layout.messages_in_full else 1)
        if hidden := len(messages) - layout.messages_shown:
            lines += self._text(f"... and {hidden} more. `ccbmgr status` lists them all.")
        return lines

    def _message(self, message: MessageStatus, most_lines: int | None) -> list[Text]:
        level, time_of_day = message.level, message.since[11:]
        lines = self._text(f"{level} {time_of_day} {message.text}", most_lines=most_lines)
        lines[0].stylize(f"bold {show.COLOURS[level]}", 0, len(level))
        lines[0].stylize("dim", len(level), len(f"{level} {time_of_day}"))
        return lines

    # Ports

    def _ports(self, ports: list[_Port], rows: int) -> list[Text]:
        """A table of the first `rows` ports, and then the rest with only their figures."""
        has_tsys = any(port.about.tsys_k is not None for port in ports)
        lines = []
        if rows:
            tsys = "  Tsys K" if has_tsys else ""
            headings = f"Port  {'Signal':{_LABEL_WIDTH}}   Power SIG−REF{tsys}  Trend, or trouble"
            lines += self._text(headings, "dim underline")
            lines += [self._port_row(port, has_tsys) for port in ports[:rows]]
        if rest := ports[rows:]:
            lines += self._ports_in_brief(rest, "Other ports" if rows else "Ports")
        return lines

    def _ports_in_brief(self, ports: list[_Port], title: str) -> list[Text]:
        if not any(port.readings.power or port.messages for port in ports):
            numbers = (port.about.port for port in ports)
            return self._text(f"No data from {name_ports(numbers)}", most_lines=None)
        legend = "; ! marks a trouble" if ports[0].messages else ", with no trouble"
        heading = self._text(f"{title} (power and SIG−REF){legend}", "dim underline")
        return heading + self._side_by_side([_port_cell(port) for port in ports], gap=1)

    def _port_row(self, port: _Port, has_tsys: bool) -> Text:
        label = self._shown(port.about.label)[:_LABEL_WIDTH]
        row = f"{port.about.port:4}  {label:{_LABEL_WIDTH}} {port.figures}"
        if has_tsys:
            row += f"  {_latest([port.about.tsys_k], '.1f'):>6}"
        if port.messages:
            troubles = ", ".join(short_name(message.id) for message in port.messages)
            return Text(self._shown(f"{row}  {troubles}"), f"bold {port.style}")
        return Text.assemble(row, "  ", (self._shown(_trend(port.readings.sig_ref)), "cyan"))

    # Sensors

    def _sensors(self, sensors: Mapping[str, Mapping[str, Any]], show_all: bool) -> list[Text]:
        if not sensors:
            return self._text("Sensors: no readings yet", "dim")
        if show_all:
            cells = [
                Text(self._shown(_reading(name, sensor)), show.COLOURS[sensor["status"]])
                for name, sensor in sensors.items()
            ]
            return self._text("Sensors", "dim underline") + self._side_by_side(cells, gap=2)
        abnormal = [_reading(*item) for item in sensors.items() if item[1]["status"] != "clear"]
        if abnormal:
            return self._text(f"Sensors to check: {', '.join(abnormal)}", "yellow")
        return self._text("Sensors: all within their limits", "green")

    # Fitting text to the width

    def _shown(self, text: str) -> str:
        return as_written(printable(text), self.encoding)

    def _text(self, text: str, style: str = "", most_lines: int | None = 1) -> list[Text]:
        lines = show.wrap(self._shown(text), self.width, most_lines=most_lines)
        return [Text(line, style) for line in lines]

    def _cropped(self, line: Text) -> Text:
        """Cut what wrapping did not fit, such as a row of a table, but never inside a number."""
        if line.cell_len > self.width:
            line.truncate(max(0, self.width - len("...")), overflow="crop")
            line = line[: len(line.plain.rstrip("0123456789."))].append("..."[: self.width])
        return line

    def _side_by_side(self, cells: list[Text], gap: int) -> list[Text]:
        cell_width = max(cell.cell_len for cell in cells)
        per_line = max(1, (self.width + gap) // (cell_width + gap))
        for cell in cells:
            cell.align("left", cell_width)
        firsts = range(0, len(cells), per_line)
        return [Text(" " * gap).join(cells[first : first + per_line]) for first in firsts]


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
    if view.lost:
        return Text(f"{printable(status.device)}  last seen {status.state}", "dim")
    clock = time.strftime("  %H:%M:%S UTC", time.gmtime(view.now))
    return Text.from_ansi(show.headline(status)).append(clock, "dim")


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
