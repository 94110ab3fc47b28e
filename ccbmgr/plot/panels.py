"""What the panels of the different figures share."""

from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ccbmgr.analysis.ccb_scan import CcbScan
from ccbmgr.base.text import printable

# Colours that colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PINK = "#0072B2", "#E69F00", "#009E73", "#CC79A7"
TROUBLE, NOTE, GREY = "#C00000", "#444444", "#BBBBBB"
MK_PER_K = 1000


@dataclass
class Caption:
    """The text above the panels."""

    title: str
    facts: str
    notes: list[str]
    warning: str = ""  # drawn in red


def counts_per_unit(scan: CcbScan, in_kelvin: bool) -> list[float]:
    """For each port. It is NaN for one that cannot be calibrated."""
    return scan.calibration.counts_per_k if in_kelvin else [1.0] * len(scan.ports)


def grid_shape(scan: CcbScan) -> tuple[int, int]:
    """Rows and columns of ports. They run down the columns, so each Ka feed has a column."""
    columns = 1 if len(scan.ports) <= 4 else 2
    return -(-len(scan.ports) // columns), columns


def fill_grid(grid: NDArray[Any], count: int, x_label: str) -> list[Axes]:
    """Take `count` panels, down the columns. The lowest of each column gets the x axis's label."""
    in_order: list[Axes] = grid.T.flatten().tolist()
    used = in_order[:count]
    for axes in (*used[len(grid) - 1 :: len(grid)], used[-1]):
        axes.tick_params(labelbottom=True)
        axes.set_xlabel(x_label)
    for axes in in_order[count:]:
        axes.set_visible(False)
    return used


def time_axes(figure: Figure, scan: CcbScan) -> list[Axes]:
    """A named panel for each port, all with the same time axis."""
    rows, columns = grid_shape(scan)
    figure.set_size_inches(12, 0.8 + 1.45 * rows)
    grid = figure.subplots(rows, columns, sharex=True, squeeze=False)
    by_port = fill_grid(grid, len(scan.ports), "Seconds from the start of the scan")
    for column, axes in enumerate(by_port):
        name_port(axes, scan, column)
    return by_port


def quantity(scan: CcbScan) -> str:
    return "SIG − REF" if len(scan.reader.phases) > 1 else "Power"


def port_name(scan: CcbScan, column: int) -> str:
    path = scan.paths[column]
    return printable(f"Port {scan.ports[column]}" + (f": {path.label}" if path else ""))


def has_trouble(scan: CcbScan, column: int) -> bool:
    return any(scan.ports[column] in trouble.ports for trouble in scan.troubles.values())


def name_port(axes: Axes, scan: CcbScan, column: int) -> None:
    colour = TROUBLE if has_trouble(scan, column) else "black"
    axes.set_title(port_name(scan, column), loc="left", color=colour)


def say_why_empty(axes: Axes, why: str) -> None:
    axes.text(0.5, 0.5, why, ha="center", va="center", color=NOTE, transform=axes.transAxes)
