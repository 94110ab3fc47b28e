"""The live system temperature, from the cal diodes' steps and their known temperatures."""

import math
import statistics
from collections.abc import Callable, Mapping, Sequence

from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.receivers import Output
from ccbmgr.instrument.setup import A, B, Diode
from ccbmgr.quality.cal_check import Levels

Tcal = Callable[[str, Output], float | None]  # of a receiver's diode, in an output's feed and band


class LiveTsys:
    def __init__(self, ports: Sequence[Port], cal_a: Diode, tcal: Tcal) -> None:
        self._ports = [port.number for port in ports]
        cal_b: Diode = "YR" if cal_a == "XL" else "XL"
        self._tcal_k = {
            mask: [_tcal_on(port, diode, tcal) for port in ports]
            for mask, diode in ((A, cal_a), (B, cal_b))
        }

    def read(self, sky: Sequence[float | None], steps: Mapping[int, Levels]) -> dict[int, float]:
        """By port, for those that have a level with no diode on, and sound steps."""
        latest = {mask: each.T.tolist() for mask, each in steps.items()}
        found = {}
        for at, (port, level) in enumerate(zip(self._ports, sky, strict=True)):
            counts_per_k = [
                step / tcal_k
                for mask, by_port in latest.items()
                if (tcal_k := self._tcal_k[mask][at])
                for step in by_port[at]
                if not math.isnan(step)
            ]
            # The median, since a source or a nod can spoil one step.
            if level and counts_per_k and (gain := statistics.median(counts_per_k)) > 0:
                found[port] = round(level / gain, 1)
        return found


def _tcal_on(port: Port, diode: Diode, tcal: Tcal) -> float | None:
    """The other feed's diode is seen in the port's own band, with that feed's temperature."""
    if (own := port.signal) is None:
        return None
    outputs = (own, *port.about.outputs.values())
    lit = [out for out in outputs if (out.diode, out.center_ghz) == (diode, own.center_ghz)]
    return tcal(port.receiver, lit[0]) if lit else None
