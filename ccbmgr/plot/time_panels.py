"""SIG − REF against time, in a panel for each port."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccbmgr.analysis.ccb_scan import CcbScan
from ccbmgr.analysis.port_sums import CAL_STATES, SIGNAL
from ccbmgr.analysis.robust_statistics import Values
from ccbmgr.plot import panels
from ccbmgr.plot.panels import BLUE, GREEN, GREY, NOTE, ORANGE, PINK, TROUBLE
from ccbmgr.plot.time_bins import TimeBins

CAL_COLOURS = (BLUE, ORANGE, GREEN, PINK)  # in the order of CAL_STATES
GAP, TROUBLED_ROWS = GREY, "#777777"
BAD_ROWS_ALPHA = 0.15
# Each mark's symbol, colour and height in the panel.
MARKS = {"overflow": ("v", TROUBLE, 0.92), "slave not OK": ("x", "#000000", 0.08)}
MARGIN = 0.2  # above and below the data, as a share of their range
EDGE = 0.015  # how far inside the panel an off-scale point is drawn, as a share of its height


def draw_time(figure: Figure, scan: CcbScan, in_kelvin: bool, average_s: float | None) -> list[str]:
    """Returns notes for the reader."""
    bins = TimeBins(scan, average_s)
    off_scale = False
    for column, axes in enumerate(panels.time_axes(figure, scan)):
        counts_per_unit = panels.counts_per_unit(scan, in_kelvin)[column]
        off_scale |= _draw_values(axes, bins, column, counts_per_unit)
        steps = scan.statistics.ports[column].mean_steps()[:, SIGNAL] / counts_per_unit
        axes.set_title(_describe_steps(steps), loc="right", size=8, c=NOTE)
        _draw_faults(axes, bins, column)
        axes.set_xlim(0, bins.length_s)
    unit = "K" if in_kelvin else "counts per sample"
    figure.supylabel(f"{panels.quantity(scan)}, {unit}", size=10)

    notes = ["Points that are off the scale are drawn at its edge."] if off_scale else []
    if bins.means_only:
        notes.append(f"Each point is the mean of the rows in {bins.bin_s:g} s.")
    if bins.wrong_times:
        notes.append(f"Rows with an impossible time are drawn in file order: {bins.wrong_times:,}.")
    return notes


def _draw_values(axes: Axes, bins: TimeBins, column: int, counts_per_unit: float) -> bool:
    """Draw each bin's mean and range. Returns whether any mean is off the scale."""
    limits = _limits(bins, column)
    if limits is None or math.isnan(counts_per_unit):
        panels.say_why_empty(axes, "no kelvin" if limits else "no good rows")
        axes.set_yticks([])
        return False
    bottom, top = (limit / counts_per_unit for limit in limits)
    inset = EDGE * (top - bottom)
    off_scale = False
    dot_size = 4 if bins.means_only else 2
    series = [*zip(bins.clean, CAL_COLOURS, CAL_STATES, strict=True)]
    series += [(binned, TROUBLED_ROWS, "") for binned in bins.troubled]
    for binned, colour, label in series:
        filled = ~np.isnan(binned.low[:, column])
        if not filled.any():
            continue
        seconds = bins.seconds[filled]
        low, mean, high = (
            part[filled, column] / counts_per_unit for part in bins.low_mean_high(binned)
        )
        shown = mean.clip(bottom + inset, top - inset)
        off_scale |= bool((shown != mean).any())
        layer = 3 if binned is bins.clean[0] else 2
        axes.vlines(seconds, low, high, colour, alpha=0.25, linewidth=0.8)
        axes.plot(seconds, shown, ".", color=colour, ms=dot_size, zorder=layer, label=label)
    axes.set_ylim(bottom, top)
    return off_scale


def _limits(bins: TimeBins, column: int) -> tuple[float, float] | None:
    """The panel's range in counts per sample, or None if the port has no good rows.

    A cal step or a fault can be a thousand times a faint source. So only the clean rows with no
    diode on set the scale, and others are used only if there are none of those.
    """
    for group in (bins.clean[:1], bins.troubled[:1], bins.clean, bins.troubled):
        drawn = np.array([bins.low_mean_high(binned) for binned in group])[..., column]
        low, high = np.fmin.reduce(drawn, axis=None), np.fmax.reduce(drawn, axis=None)
        if not np.isnan(low):
            margin = MARGIN * (high - low) or 1.0
            return low - margin, high + margin
    return None


def _describe_steps(steps: Values) -> str:
    """As in `cal XL +12.1, YR −11.8`, since the steps themselves are usually off the scale."""
    sizes = [
        f"{state.removesuffix(' on')} {step:+.{0 if abs(step) >= 100 else 1}f}"
        for state, step in zip(CAL_STATES[1:], steps[1:], strict=True)
        if not np.isnan(step)
    ]
    return f"cal {', '.join(sizes)}".replace("-", "−") if sizes else ""


def _draw_faults(axes: Axes, bins: TimeBins, column: int) -> None:
    whole_height = axes.get_xaxis_transform()
    for label, spans, colour, alpha in (
        ("gap", bins.gaps(), GAP, 1),
        ("bad rows", bins.bad_spans(column), TROUBLE, BAD_ROWS_ALPHA),
    ):
        # The outline keeps a span visible even if it is narrower than a pixel.
        bars = axes.broken_barh(spans, (0, 1), color=colour, lw=1, transform=whole_height)
        bars.set(alpha=alpha, zorder=0, label=label)
    for name, (marker, colour, height) in MARKS.items():
        hit = bins.seconds[bins.marks[name][:, column]]
        heights = np.full(len(hit), height)
        axes.plot(hit, heights, marker, color=colour, ms=4, transform=whole_height, label=name)
