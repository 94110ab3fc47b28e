"""SIG − REF against time, in a panel for each port."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ccbmgr.analysis.ccb_scan import CcbScan
from ccbmgr.analysis.ccb_statistics import CAL_STATES
from ccbmgr.health.catalogue import SCAN_GAPS
from ccbmgr.plot import panels
from ccbmgr.plot.panels import BLUE, GREEN, ORANGE, PINK, TROUBLE, Scale
from ccbmgr.plot.time_bins import TimeBins, reduce_scan

COLOURS = dict(zip(CAL_STATES, (BLUE, ORANGE, GREEN, PINK), strict=True))
GAP = "#BBBBBB"
MARKS = {"overflow": ("v", TROUBLE, 0.95), "slave not OK": ("x", "#000000", 0.05)}
TROUBLE_ALPHA = 0.13


def draw_time(figure: Figure, scan: CcbScan, scale: Scale) -> list[str]:
    """Returns notes for the reader."""
    envelope = reduce_scan(scan.reader)
    rows, columns = panels.grid_shape(scan)
    figure.set_size_inches(12, 0.8 + 1.45 * rows)
    grid = figure.subplots(rows, columns, sharex=True, squeeze=False)
    for column, axes in enumerate(grid.T.flat):
        if column < len(scan.ports):
            panels.name_port(axes, scan, column)
            _draw_values(axes, envelope, column, scale.counts_per_unit[column])
            _draw_faults(axes, envelope, scan, column)
        else:
            axes.set_visible(False)
    for axes in (grid[-1, 0], grid.T.flat[len(scan.ports) - 1]):
        axes.tick_params(labelbottom=True)
        axes.set_xlabel("Seconds from the start of the scan")
    unit = "K" if scale.kelvin else "counts a sample"
    figure.supylabel(f"{panels.quantity(scan)}, {unit}", size=10)
    figure.legend(handles=_legend(envelope), loc="outside lower center", ncols=8, frameon=False)
    return []


def _draw_values(axes: Axes, envelope: TimeBins, column: int, counts_per_unit: float) -> None:
    seconds = envelope.seconds
    for state, colour in enumerate(COLOURS.values()):
        low, mean, high = (
            part[state, :, column] / counts_per_unit
            for part in (envelope.low, envelope.mean, envelope.high)
        )
        seen = ~np.isnan(mean)
        axes.vlines(seconds[seen], low[seen], high[seen], colour, alpha=0.25, linewidth=0.8)
        axes.plot(seconds[seen], mean[seen], ".", color=colour, ms=2, zorder=2 if state else 3)
    no_rows = np.isnan(envelope.mean[:, :, column]).all()
    if no_rows or math.isnan(counts_per_unit):
        panels.say_why_empty(axes, "no good rows" if no_rows else "no kelvin")
        axes.set_yticks([])
    axes.set_xlim(0, envelope.length_s)
    axes.margins(y=0.15)
    axes.grid(alpha=0.25)
    axes.tick_params(labelsize=8)


def _draw_faults(axes: Axes, envelope: TimeBins, scan: CcbScan, column: int) -> None:
    whole_height = axes.get_xaxis_transform()
    troubles = [
        (trouble.first_s, trouble.last_s - trouble.first_s)
        for name, trouble in scan.troubles.items()
        if name != SCAN_GAPS.id and (scan.ports[column] in trouble.ports or not trouble.ports)
    ]
    for spans, colour, alpha in ((envelope.gaps, GAP, 1), (troubles, TROUBLE, TROUBLE_ALPHA)):
        axes.broken_barh(
            spans, (0, 1), color=colour, alpha=alpha, lw=1, transform=whole_height, zorder=0
        )
    for name, (marker, colour, height) in MARKS.items():
        hit = envelope.seconds[envelope.marks[name][:, column]]
        axes.plot(
            hit, np.full(len(hit), height), marker, color=colour, ms=4, transform=whole_height
        )


def _legend(envelope: TimeBins) -> list[Line2D | Patch]:
    handles: list[Line2D | Patch] = [
        Line2D([], [], color=colour, marker="o", linestyle="", label=name)
        for state, (name, colour) in enumerate(COLOURS.items())
        if not np.isnan(envelope.mean[state]).all()
    ]
    handles.append(Patch(color=GAP, label="gap"))
    handles.append(Patch(color=TROUBLE, alpha=TROUBLE_ALPHA, label="trouble"))
    for name, (marker, colour, _) in MARKS.items():
        handles.append(Line2D([], [], color=colour, marker=marker, linestyle="", label=name))
    return handles
