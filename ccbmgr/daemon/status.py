"""The parts of the status object that describe the set-up, the ports and the coordinator."""

from collections.abc import Mapping, Sequence
from typing import Any

from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.setup import CAL_STEP_NAMES, Setup
from ccbmgr.scan.parameters import ObserverTerms
from ccbmgr.ygor.follower import Follower
from ccbmgr.ygor.scans import COORDINATOR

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


def following_as_json(follower: Follower | None) -> dict[str, Any] | None:
    if follower is None:
        return None
    return {
        "coordinator": COORDINATOR,
        "reachable": follower.state is not None,
        "state": follower.state,
        "selected": follower.selected,
    }
