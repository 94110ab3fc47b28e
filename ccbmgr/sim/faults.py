"""The faults that the simulator can inject. Each is written as KIND[=VALUE][@N]."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccbmgr.base.errors import ParameterError
from ccbmgr.base.text import quoted, suggest
from ccbmgr.instrument.integrations import NWORDS, Batch
from ccbmgr.instrument.setup import NPORTS_MAX, NSLAVES, A, B, Setup
from ccbmgr.link import codec

COMMANDS = {
    re.sub(r"(?<!^)([A-Z])", r"-\1", kind.__name__).lower(): kind
    for kind in codec.Command.__subclasses__()
}


def _number(kind: type, low: float, high: float) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        if not low <= kind(text) <= high:
            raise ValueError
        return kind(text)

    return parse


def _numbers(low: int, high: int) -> Callable[[str], list[int]]:
    return lambda text: list(map(_number(int, low, high), text.split(",")))


def _slave_map(text: str) -> tuple[int, ...]:
    """The slave of each port."""
    slaves = _numbers(0, NSLAVES - 1)(text)
    if len(slaves) != NSLAVES:
        raise ValueError
    return tuple(slave for slave in slaves for _ in range(NPORTS_MAX // NSLAVES))


def _reading(text: str) -> list[tuple[str, float]]:
    name, value = text.split(":")
    if not re.fullmatch(r"[!-~]{1,16}", name) or abs(float(value)) > 1e30:
        raise ValueError
    return [(name, float(value))]


# For each form of VALUE: the function that reads it, and what is legal.
_VALUES: dict[str, tuple[Callable[[str], Any], str]] = {
    "PORTS": (_numbers(1, NPORTS_MAX), f"ports from 1 to {NPORTS_MAX}, as in 9,10"),
    "SLAVES": (_numbers(0, NSLAVES - 1), f"slaves from 0 to {NSLAVES - 1}, as in 2,3"),
    "MAP": (_slave_map, "the slave of each four ports from J1 on, as in 3,2,1,0"),
    "SWITCH": ({"A": A, "B": B}.__getitem__, "A or B"),
    "COUNT": (_number(int, 1, 10**5), "from 1 to 100000"),
    "SECONDS": (_number(float, 0, 10**6), "a number of seconds"),
    "OFFSET": (_number(float, -(10**6), 10**6), "a number of seconds, with its sign"),
    "COMMAND": (COMMANDS.__getitem__, f"one of {', '.join(COMMANDS)}"),
    "NAME:VALUE": (_reading, "a monitor point and its value, as in temp_master:80"),
    "": ({"": True}.__getitem__, "absent"),
}


@dataclass(frozen=True)
class Kind:
    name: str
    value: str
    lasts: bool  # if true, it lasts until it is cleared; if false, it happens once
    help: str
    # Changes each batch in place while the fault lasts, given the set-up and the fault's value.
    spoil: Callable[[Batch, Setup, Any], None] | None = None

    @property
    def usage(self) -> str:
        return f"{self.name}={self.value}" if self.value else self.name


def _mark_unusable(batch: Batch, _setup: Setup, _value: bool) -> None:
    batch["usable"] = False


def _stop_switch(batch: Batch, setup: Setup, switch: int) -> None:
    """Wherever the switch should have moved, the SIG and REF phases change places."""
    bit, other_bit = (2, 1) if switch == A else (1, 2)  # in the number of a word
    words = np.arange(NWORDS)
    has_moved = (words & bit != 0) != bool(setup.closed & switch)
    batch["words"] = batch["words"][:, np.where(has_moved, words ^ other_bit, words)]


KINDS = {
    kind.name: kind
    for kind in (
        Kind("unplugged", "PORTS", True, "The ports read 8,206, with almost no noise."),
        Kind("dead", "PORTS", True, "The ports read almost 0."),
        Kind("weak", "PORTS", True, "The ports lose half of their gain."),
        Kind("inverted", "PORTS", True, "The ports read down from full scale."),
        Kind("saturated", "PORTS", True, "The ports overflow in every phase."),
        Kind("saturated-ref", "PORTS", True, "The ports overflow in their REF phases."),
        Kind("hot-load", "PORTS", True, "The ports see a hot load."),
        Kind("dropouts", "PORTS", True, "The ports read 0 for 0.3 s of every 0.5 s."),
        Kind("stuck", "PORTS", True, "The ports keep their latest values."),
        Kind("swapped-diodes", "", True, "Cal A and cal B drive each other's diode."),
        Kind("swapped-cable", "PORTS", True, "The ports are cabled to the other feed."),
        Kind("unusable", "", True, "Every integration is marked unusable.", _mark_unusable),
        Kind("no-cal", "PORTS", True, "The cal diodes do not reach the ports."),
        Kind("slave", "SLAVES", True, "The slaves report that they are not OK."),
        Kind("slave-map", "MAP", True, "The slave of each four ports is this, as in 3,2,1,0."),
        Kind("no-switching", "", True, "The receiver's phase switches do not obey the CCB."),
        Kind("stopped-switch", "SWITCH", True, "Phase switch A or B stops moving.", _stop_switch),
        Kind("byte-order", "", True, "The bytes of each word are sent in reverse order."),
        Kind("renamed-monitor", "", True, "Monitor points have other names, such as master_temp."),
        Kind("monitor", "NAME:VALUE", True, "A monitor point reads this value."),
        Kind("no-monitor", "", True, "No monitor readings are sent."),
        Kind("no-data", "", True, "No integrations are sent."),
        Kind("busy", "", True, "New connections are told that another manager is connected."),
        Kind("refuse", "COMMAND", True, "The command is refused."),
        Kind("ignore", "COMMAND", True, "The command is accepted but not carried out."),
        Kind("slow-acks", "SECONDS", True, "Each command is answered this much later."),
        Kind("late", "SECONDS", True, "Scans start late."),
        Kind("never-start", "", True, "Scans are accepted but never start."),
        Kind("clock", "OFFSET", True, "The server's clock is ahead, or behind if negative."),
        Kind("stamp-end", "", True, "Time stamps mark the end of each integration."),
        Kind("jitter", "SECONDS", True, "Each time stamp is off by up to this much."),
        Kind("midnight", "SECONDS", True, "Time stamps cross midnight UTC this far into a scan."),
        Kind("cut", "SECONDS", False, "Both links close for this long. The scan continues."),
        Kind("silent", "SECONDS", False, "The links stay open, but the server stops responding."),
        Kind("reboot", "SECONDS", False, "The links close, and the server forgets everything."),
        Kind("garbage", "", False, "Invalid bytes are sent, so framing is lost."),
        Kind("unknown-frame", "", False, "A frame of an unknown type is sent."),
        Kind("malformed-frame", "", False, "A truncated monitor report is sent."),
        Kind("drop", "COUNT", False, "The next integrations are lost."),
        Kind("repeat", "", False, "The next integration is sent twice."),
        Kind("swap", "", False, "The next two integrations change places."),
        Kind("misnumber", "", False, "The next integration has a corrupt number."),
        Kind("jump", "COUNT", False, "The next integration's number is too high by this."),
        Kind("stragglers", "COUNT", False, "Integrations of another scan are sent."),
        Kind("log-flood", "COUNT", False, "Log lines are sent all at once."),
    )
}


@dataclass(frozen=True)
class Fault:
    kind: Kind
    value: Any
    at: int | None  # it happens just before this integration of a scan, or at once if None


def kind_named(name: str) -> Kind:
    if name not in KINDS:
        raise ParameterError(f"there is no fault {quoted(name)}; {suggest(name, KINDS)}")
    return KINDS[name]


def parse_fault(text: str) -> Fault:
    what, at_sign, at = text.strip().partition("@")
    name, _, value = what.partition("=")
    kind = kind_named(name)
    if at_sign and not re.fullmatch(r"[0-9]{1,10}", at):
        raise ParameterError(f"in {quoted(text)}, @ must be followed by an integration number")
    parse, legal = _VALUES[kind.value]
    try:
        return Fault(kind, parse(value), int(at) if at_sign else None)
    except (ValueError, KeyError):
        raise ParameterError(
            f"{quoted(text)} must read {kind.usage}, where the value is {legal}"
        ) from None
