"""Reads a cabling file in the GBT's format, to learn which receiver output feeds each port."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ccbmgr.base.errors import ConfigError
from ccbmgr.base.text import quoted, read_typed_file
from ccbmgr.instrument.receivers import Output, Receiver, load_receivers
from ccbmgr.instrument.setup import NPORTS_MAX

# We assume that J1 to J4 are on slave 0, J5 to J8 on slave 1, and so on.
DEFAULT_SLAVES = tuple(index // 4 for index in range(NPORTS_MAX))

# A device and one of its jacks, as in Rcvr26_40:J9.
_CONNECTOR = re.compile(r"([A-Za-z0-9_.-]{1,32})\s*:\s*([A-Za-z0-9_.-]{1,32})")
# The start of a line about a device that is not a receiver, as in LO1A:J1.
_OTHER_DEVICE = re.compile(r"(?!rcvr)[\w.-]+\s*:", re.IGNORECASE)
_NOT_CONNECTED = "NC"


@dataclass(frozen=True)
class Port:
    """An input of the CCB, and what is cabled to it."""

    number: int
    slave: int
    receiver: str
    output: str
    about: Receiver = field(default_factory=Receiver, repr=False)

    @property
    def signal(self) -> Output | None:
        """What the output carries, or None if no `receivers.toml` describes it."""
        return self.about.output(self.output)

    @property
    def label(self) -> str:
        if (signal := self.signal) is None:
            return f"{self.receiver}:{self.output}"
        return f"feed {signal.feed} {signal.polarization} {signal.center_ghz:g} GHz"


class _Source(NamedTuple):
    receiver: str
    output: str


class _Cable(NamedTuple):
    source: _Source | None  # None if the port is marked NC
    port: int


class _BadLine(Exception):
    """What is wrong with a line. `read_cabling` adds the file's name and the line's number."""


def read_cabling(
    path: Path, device: str, slaves: Sequence[int] = DEFAULT_SLAVES
) -> tuple[Port, ...]:
    """The ports of `device` that are cabled to a receiver, in rising order. Raises ConfigError."""
    receivers = load_receivers(path.parent)
    ports = []
    line_of_connector: dict[str, int] = {}
    for line_number, line in _statements(read_typed_file(path)):
        if _is_about_another_device(line, device):
            continue
        try:
            cable = _parse_cable(line, device)
            _claim_connectors(cable, device, line_number, line_of_connector)
        except _BadLine as error:
            raise ConfigError(f"{path}, line {line_number}: {error}") from None
        if cable.source:
            ports.append(_describe(cable.port, slaves[cable.port - 1], cable.source, receivers))
    if not ports:
        raise ConfigError(
            f"{path}: no port of {device} is cabled; a cable reads Rcvr26_40:J9 -> {device}:J9"
        )
    return tuple(sorted(ports, key=lambda port: port.number))


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, with its number and without its comment."""
    for line_number, line in enumerate(text.split("\n"), start=1):
        if statement := line.partition("#")[0].strip():
            yield line_number, statement


def _mentions(device: str, text: str) -> bool:
    """Match loosely, so that a typo such as CCB26-40 or CCB is reported and not ignored."""
    loose_name = "[-_ .]?".join(re.findall(r"[A-Za-z0-9]", device))
    return bool(re.search(rf"(?<!\w)({loose_name}(?!\w)|CCB\s*:)", text, re.IGNORECASE))


def _two_ends(line: str) -> tuple[str, str] | None:
    """The two sides of `A -> B`, or None if the line does not have that form."""
    ends = [end.strip() for end in line.split("->")]
    return (ends[0], ends[1]) if len(ends) == 2 and all(ends) else None


def _is_about_another_device(line: str, device: str) -> bool:
    """A broken line that starts at a receiver is not ignored: it may have lost our end."""
    if _mentions(device, line):
        return False
    return bool(_two_ends(line) or _OTHER_DEVICE.match(line))


def _parse_cable(line: str, device: str) -> _Cable:
    form = f"a cable reads RECEIVER:OUTPUT -> {device}:J1 to J{NPORTS_MAX}, or has NC at one end"
    if (ends := _two_ends(line)) is None:
        raise _BadLine(f"{quoted(line)} is not a cable; {form}")
    source, sink = ends
    if sink.upper() == _NOT_CONNECTED:  # NC may be at either end
        source, sink = sink, source
    if _mentions(device, source):
        raise _BadLine(f"{device} has only inputs, so it goes on the right; {form}")
    port = _parse_port(sink, device)
    if source.upper() == _NOT_CONNECTED:
        return _Cable(None, port)
    if not (connector := _CONNECTOR.fullmatch(source)):
        raise _BadLine(f"{quoted(source)} is not a receiver output; {form}")
    output = re.sub(r"^J0+(?=[0-9])", "J", connector[2].upper())  # j09 is J9
    return _Cable(_Source(connector[1], output), port)


def _parse_port(text: str, device: str) -> int:
    jack = re.fullmatch(rf"{re.escape(device)}\s*:\s*J([0-9]{{1,4}})", text, re.IGNORECASE)
    if not jack or not 1 <= int(jack[1]) <= NPORTS_MAX:
        raise _BadLine(f"{quoted(text)} is not a port: {device} has J1 to J{NPORTS_MAX}")
    return int(jack[1])


def _claim_connectors(
    cable: _Cable, device: str, line_number: int, line_of_connector: dict[str, int]
) -> None:
    """Record the line on which each end of `cable` is used, and refuse an end that is in use."""
    connectors = [f"{device}:J{cable.port}"]
    if cable.source:
        connectors.append(":".join(cable.source))
    for connector in connectors:
        first_line = line_of_connector.setdefault(connector.upper(), line_number)
        if first_line != line_number:
            raise _BadLine(f"{connector} is cabled twice; it is also on line {first_line}")


def _describe(number: int, slave: int, source: _Source, receivers: Mapping[str, Receiver]) -> Port:
    # The site's descriptions come last. Searching backwards lets them override a shipped one even
    # when the two names differ in letter case.
    for name, description in reversed(list(receivers.items())):
        if name.upper() == source.receiver.upper():
            return Port(number, slave, name, source.output, description)
    return Port(number, slave, source.receiver, source.output)
