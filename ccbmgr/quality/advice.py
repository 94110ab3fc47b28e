"""Narrows a check's declared advice down to what the rows suggest, with the values to set."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from ccbmgr import catalogue
from ccbmgr.base.text import command_line, name_ports
from ccbmgr.catalogue import Check
from ccbmgr.instrument.quality_limits import FULL_SCALE
from ccbmgr.instrument.setup import OTHER_DIODE
from ccbmgr.quality.row_layout import RowLayout

JITTER_MARGIN = 1.25  # a later stamp may be a little worse than the worst so far
_OF_ONE_INPUT = (catalogue.DATA_NO_SIGNAL, catalogue.DATA_SLAVE)  # the other ports are still good


@dataclass
class Clues:
    """What the checker has seen that points to a cause. Only the checker changes it."""

    worst_time_error_s: float = 0.0
    highest_level: float = 0.0  # in the latest batch with a finding, in counts per sample
    failed_slaves: set[int] = field(default_factory=set)  # in that batch


def advise(
    kind: Check, blamed: Mapping[Check, Collection[int]], layout: RowLayout, clues: Clues
) -> str:
    """The advice for one message. `blamed` has the ports that each current message names."""
    untroubled = [p for p in layout.ports if not any(p in ports for ports in blamed.values())]
    if kind is catalogue.DATA_LEVEL and clues.highest_level > FULL_SCALE:
        return "No 14-bit ADC can read that, so check the byte order and the sample count."
    if kind is catalogue.DATA_NO_SIGNAL and clues.highest_level > FULL_SCALE:
        return "Other values are more than a 14-bit ADC can read, so check the byte order first."
    if kind is catalogue.DATA_SWAPPED:
        return _diodes_or_cables(blamed[kind], untroubled, layout)
    if kind is catalogue.DATA_TIME and clues.worst_time_error_s < layout.setup.duration_s:
        tolerance_s = min(JITTER_MARGIN * clues.worst_time_error_s, 1)
        return f"{kind.advice} These stamps need `time_tolerance = {tolerance_s:.2g}`."

    sentences = [kind.advice]
    unmapped = sorted(clues.failed_slaves - set(layout.slaves.tolist()))
    if kind is catalogue.DATA_NO_SIGNAL and unmapped:
        sentences[:0] = [
            f"Slave {slave} is not OK, and may be their real slave: "
            "check `slaves` in the configuration, and run `ccbmgr reload`."
            for slave in unmapped
        ]
    spoiled = [ports for check, ports in blamed.items() if check.effect is catalogue.Effect.SPOILS]
    good = [str(port) for port in layout.ports if not any(port in ports for ports in spoiled)]
    if kind in _OF_ONE_INPUT and good:
        command = command_line("set", "--next", f"ports={','.join(good)}")
        sentences.append(f"To leave the bad ports out of later scans, run {command}.")
    return " ".join(sentences)


def _diodes_or_cables(swapped: Collection[int], untroubled: list[int], layout: RowLayout) -> str:
    """Prefer the explanation that needs fewer cables to be wrong."""
    others = [port for port in untroubled if layout.feeds[layout.ports.index(port)].diode]
    if len(swapped) < len(others):
        return "These cables come from the other feed: fix them, or the cabling file."
    if len(swapped) == len(others):
        return catalogue.DATA_SWAPPED.advice
    right = OTHER_DIODE[layout.cal_a]
    advice = (
        f'The diodes are probably swapped: change cal_a to "{right}" in the configuration, '
        "and run `ccbmgr reload`."
    )
    if others:
        advice += f" Then check {name_ports(others)}, whose cables must come from the other feed."
    return advice
