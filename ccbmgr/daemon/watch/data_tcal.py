"""Looks up the diode temperatures that the live Tsys needs, in the configured cal file."""

from collections.abc import Sequence

from ccbmgr.archive.cal_file import CalFile
from ccbmgr.base.text import name_ports, quoted
from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.receivers import Output


def tcal_k(cal: CalFile, receiver: str, output: Output) -> float | None:
    if not _is_for(cal, receiver):
        return None
    band_hz = output.center_ghz * 1e9, output.bandwidth_ghz * 1e9
    return cal.tcal_k(output.feed, output.polarization, *band_hz, output.receptor)


def cal_file_problem(cal: CalFile, ports: Sequence[Port]) -> str | None:
    """Why the file cannot calibrate these ports, as a phrase. None if it can.

    One file serves one receiver, so it need not cover the ports of a second one.
    """
    described = [(port, port.signal) for port in ports if port.signal]
    served = [(port, signal) for port, signal in described if _is_for(cal, port.receiver)]
    if described and not served:
        return f"it is for the receiver {quoted(cal.receiver)}, not {described[0][0].receiver}"
    lacking = [port.number for port, signal in served if not tcal_k(cal, port.receiver, signal)]
    return f"it has no usable Tcal for {name_ports(lacking)}" if lacking else None


def _is_for(cal: CalFile, receiver: str) -> bool:
    return cal.receiver.upper() in ("", receiver.upper())
