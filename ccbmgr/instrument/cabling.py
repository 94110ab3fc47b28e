"""Which receiver output feeds each port, from a cabling file in the GBT's format."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ccbmgr.base.errors import ConfigError
from ccbmgr.base.text import quoted, read_typed_file
from ccbmgr.instrument.receivers import Output, Receiver, load_receivers
from ccbmgr.instrument.setup import NPORTS_MAX

# An assumption about the hardware: four ports to a slave, in order.
DEFAULT_SLAVES = tuple(index // 4 for index in range(NPORTS_MAX))

_CONNECTOR = re.compile(r"([A-Za-z0-9_.-]{1,32})\s*:\s*([A-Za-z0-9_.-]{1,32})")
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
        """None when the output has no description."""
        return self.about.output(self.output)

    @property
    def label(self) -> str:
        if self.signal is None:
            return f"{self.receiver}:{self.output}"
        return f"feed {self.signal.feed} {self.signal.polarization} {self.signal.center_ghz:g} GHz"


class _BadLine(Exception):
    pass


def read_cabling(
    path: Path, device: str, slaves: Sequence[int] = DEFAULT_SLAVES
) -> tuple[Port, ...]:
    """The ports of `device` that have a receiver on them, in rising order."""
    receivers = load_receivers(path.parent)
    ports = []
    first_seen: dict[str, int] = {}
    for line_number, line in _statements(read_typed_file(path)):
        try:
            cable = _parse(line, device)
            if cable is None:
                continue
            source, number = cable
            ends = [f"{device}:J{number}", *([":".join(source)] if source else [])]
            for end in ends:
                if first_seen.setdefault(end.upper(), line_number) != line_number:
                    raise _BadLine(
                        f"{end} is cabled twice; it is also on line {first_seen[end.upper()]}"
                    )
        except _BadLine as error:
            raise ConfigError(f"{path}, line {line_number}: {error}") from None
        if source:
            ports.append(_describe(number, slaves[number - 1], *source, receivers))
    if not ports:
        raise ConfigError(
            f"{path}: no port of {device} is cabled; a cable reads Rcvr26_40:J9 -> {device}:J9"
        )
    return tuple(sorted(ports, key=lambda port: port.number))


def _statements(text: str) -> Iterator[tuple[int, str]]:
    for line_number, line in enumerate(text.split("\n"), start=1):
        if statement := line.partition("#")[0].strip():
            yield line_number, statement


def _parse(line: str, device: str) -> tuple[tuple[str, str] | None, int] | None:
    """The (receiver, output) or None for NC, and the port. None if the line is not about us."""
    ends = [end.strip() for end in line.split("->")]
    form = f"a cable reads RECEIVER:OUTPUT -> {device}:J1 to J{NPORTS_MAX}, or has NC at one end"
    # Loosely, so that CCB26-40 or a bare CCB is an error and not some other device.
    spelled = "[-_ .]?".join(re.findall(r"[A-Za-z0-9]", device))
    ours = re.compile(rf"(?<!\w)({spelled}(?!\w)|CCB\s*:)", re.IGNORECASE)
    is_cable = len(ends) == 2 and all(ends)
    # A broken line from a receiver may have lost the end that named us.
    if not ours.search(line) and (is_cable or re.match(r"(?!rcvr)[\w.-]+\s*:", line, re.I)):
        return None
    if not is_cable:
        raise _BadLine(f"{quoted(line)} is not a cable; {form}")
    source, sink = ends if ends[1].upper() != _NOT_CONNECTED else reversed(ends)
    if ours.search(source):
        raise _BadLine(f"{device} has only inputs, so it goes on the right; {form}")
    jack = re.fullmatch(rf"{re.escape(device)}\s*:\s*J([0-9]{{1,4}})", sink, re.IGNORECASE)
    if not jack or not 1 <= int(jack[1]) <= NPORTS_MAX:
        raise _BadLine(f"{quoted(sink)} is not a port: {device} has J1 to J{NPORTS_MAX}")
    if source.upper() == _NOT_CONNECTED:
        return None, int(jack[1])
    connector = _CONNECTOR.fullmatch(source)
    if not connector:
        raise _BadLine(f"{quoted(source)} is not a receiver output; {form}")
    output = re.sub(r"^J0+(?=[0-9])", "J", connector[2].upper())
    return (connector[1], output), int(jack[1])


def _describe(
    number: int, slave: int, receiver: str, output: str, receivers: Mapping[str, Receiver]
) -> Port:
    # Backwards, so that a site's description wins over a shipped one in another letter case.
    for name, known in reversed(list(receivers.items())):
        if name.upper() == receiver.upper():
            return Port(number, slave, name, output, known)
    return Port(number, slave, receiver, output)
