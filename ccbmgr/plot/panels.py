"""What the panels of both figures share."""

from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.axes import Axes

from ccbmgr.analysis.ccb_scan import CcbScan
from ccbmgr.base.text import printable

# Colours that stay apart for the colour-blind.
BLUE, ORANGE, GREEN, PINK = "#0072B2", "#E69F00", "#009E73", "#CC79A7"
TROUBLE = "#C00000"


@dataclass(frozen=True)
class Scale:
    kelvin: bool
    counts_per_unit: Sequence[float]  # for each port; NaN if it has no kelvin

    @classmethod
    def counts(cls, scan: CcbScan) -> "Scale":
        return cls(False, [1.0] * len(scan.ports))


def grid_shape(scan: CcbScan) -> tuple[int, int]:
    """Rows and columns of ports. They run down the columns, so each Ka feed has one."""
    columns = 1 if len(scan.ports) <= 4 else 2
    return -(-len(scan.ports) // columns), columns


def quantity(scan: CcbScan) -> str:
    return "SIG − REF" if len(scan.reader.phases) > 1 else "Power"


def name_port(axes: Axes, scan: CcbScan, column: int) -> None:
    port, path = scan.ports[column], scan.paths[column]
    troubled = any(port in trouble.ports for trouble in scan.troubles.values())
    title = printable(f"J{port}  {path.label if path else ''}")
    colour = TROUBLE if troubled else "black"
    axes.set_title(title, loc="left", size=9, pad=3, color=colour, parse_math=False)


def say_why_empty(axes: Axes, why: str) -> None:
    axes.text(0.5, 0.5, why, ha="center", va="center", color="#444444", transform=axes.transAxes)
