"""The parts of the status object that describe the set-up and the ports."""

from collections.abc import Mapping, Sequence
from typing import Any

from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.setup import CAL_STEP_NAMES, Setup
from ccbmgr.scan.parameters import ObserverTerms

_SHOWN_FIELDS = ("active_switches", "closed_switches", *CAL_STEP_NAMES)


def setup_as_json(setup: Setup, ports: Sequence[Port]) -> dict[str, Any]:
    """The integration time, the switching, the cal cycle and the ports, by parameter name."""
    return {
        **ObserverTerms.of(setup),
        **{name: getattr(setup, name) for name in _SHOWN_FIELDS},
        "ports": [port.number for port in ports],
    }


def ports_as_json(ports: Sequence[Port], tsys_k: Mapping[int, float]) -> list[dict[str, Any]]:
    """Each port's number and label, and its system temperature if that is known."""
    return [
        {"port": port.number, "label": port.label}
        | ({"tsys_k": tsys_k[port.number]} if port.number in tsys_k else {})
        for port in ports
    ]
