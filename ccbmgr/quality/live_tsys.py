"""The live system temperature, from the steps of the cal diodes and their known temperatures."""

import math
import statistics
from collections.abc import Callable, Mapping, Sequence

from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.receivers import Output
from ccbmgr.instrument.setup import OTHER_DIODE, A, B, Diode
from ccbmgr.quality.window import Levels

# Given a receiver and one of its outputs, the temperature of that feed's diode in that band.
Tcal = Callable[[str, Output], float | None]


class LiveTsys:
    def __init__(self, ports: Sequence[Port], cal_a: Diode, tcal: Tcal) -> None:
        self._ports = [port.number for port in ports]
        self._tcal_k = {
            cal: [_tcal_on(port, diode, tcal) for port in ports]
            for cal, diode in ((A, cal_a), (B, OTHER_DIODE[cal_a]))
        }

    def read(self, sky: Sequence[float | None], steps: Mapping[int, Levels]) -> dict[int, float]:
        """Tsys in kelvin, for each port that has both a level with no diode on and sound steps."""
        latest = {cal: each.T.tolist() for cal, each in steps.items()}
        found = {}
        for column, (port, level) in enumerate(zip(self._ports, sky, strict=True)):
            counts_per_k = [
                step / tcal_k
                for cal, by_port in latest.items()
                if (tcal_k := self._tcal_k[cal][column])
                for step in by_port[column]
                if not math.isnan(step)
            ]
            # We take the median, because a source or a nod can spoil one step.
            if level and counts_per_k and (gain := statistics.median(counts_per_k)) > 0:
                found[port] = round(level / gain, 1)
        return found


def _tcal_on(port: Port, diode: Diode, tcal: Tcal) -> float | None:
    """A port sees the other feed's diode too, at that diode's temperature in the port's band."""
    if (own := port.signal) is None:
        return None
    outputs = (own, *port.about.outputs.values())
    lit = [out for out in outputs if (out.diode, out.center_ghz) == (diode, own.center_ghz)]
    return tcal(port.receiver, lit[0]) if lit else None
