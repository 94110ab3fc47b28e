"""The spectrum and the Allan deviation, in two panels for each port."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ccbmgr.analysis.ccb_scan import CcbScan
from ccbmgr.analysis.noise import PortNoise, noise_of
from ccbmgr.analysis.robust_statistics import Values
from ccbmgr.plot import panels
from ccbmgr.plot.panels import BLUE, ORANGE

MAINS_HZ = (60, 120, 180)
BANDS_PER_DECADE = 50
LINES_NAMED = 3
MEASURED: dict[str, Any] = {"color": BLUE, "linewidth": 1.1}
RADIOMETER: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
MAINS: dict[str, Any] = {"color": ORANGE, "linewidth": 2.5, "alpha": 0.4, "zorder": 0}


def draw_noise(figure: Figure, scan: CcbScan, in_kelvin: bool) -> list[str]:
    """Returns notes for the reader."""
    ports, mains = noise_of(scan), _mains_aliases(1 / scan.reader.setup.duration_s)
    rows, columns = panels.grid_shape(scan)
    width, height = 10 if columns == 1 else 14, 1.1 + 1.65 * rows
    figure.set_size_inches(width, height)
    # The margins are fixed, since measuring the labels of 32 panels takes as long as drawing them.
    figure.set_layout_engine(None)
    figure.subplots_adjust(left=0.8 / width, right=1 - 0.2 / width, wspace=0.25)
    figure.subplots_adjust(bottom=0.85 / height, top=1 - 0.25 / height, hspace=0.38)
    grid = figure.subplots(rows, 2 * columns, squeeze=False, width_ratios=[9, 5] * columns)
    spectrum_label = f"Spectrum of {panels.quantity(scan)}: frequency, Hz"
    spectra = panels.fill_grid(grid[:, 0::2], len(ports), spectrum_label)
    allans = panels.fill_grid(grid[:, 1::2], len(ports), "Allan deviation: averaging time, s")
    unit, scale_per_unit = ("mK", 1e-3) if in_kelvin else ("counts", 1)
    for column, port in enumerate(ports):
        spectrum, allan = spectra[column], allans[column]
        panels.name_port(spectrum, scan, column)
        if not math.isnan(ratio := scan.noise_ratio(column)):
            allan.set_title(f"noise {ratio:.2f} × radiometer", loc="right")
        counts_per_unit = panels.counts_per_unit(scan, in_kelvin)[column] * scale_per_unit
        if why := _why_nothing_to_draw(port, counts_per_unit):
            panels.say_why_empty(spectrum, why)
        else:
            _draw_spectrum(spectrum, port, counts_per_unit, mains)
            allan.loglog(port.tau_s, port.allan / counts_per_unit, marker="o", ms=3, **MEASURED)
            allan.loglog(port.tau_s, port.radiometer_allan / counts_per_unit, **RADIOMETER)
        spectrum.set_ylabel(f"{unit}/√Hz")
        allan.set_ylabel(unit)
    _give_one_scale(spectra)
    _give_one_scale(allans)
    return scan.left_out_notes + _notes(ports)


def _mains_aliases(rate_hz: float) -> dict[int, float]:
    """Where each mains harmonic appears when sampled at this rate, unless that is at 0 Hz."""
    aliases = {hz: abs(hz - rate_hz * round(hz / rate_hz)) for hz in MAINS_HZ}
    return {hz: alias_hz for hz, alias_hz in aliases.items() if alias_hz > 0.01}


def _why_nothing_to_draw(port: PortNoise, counts_per_unit: float) -> str | None:
    if math.isnan(counts_per_unit):
        return "no kelvin"
    if not len(port.density):
        return "too few clean rows"
    return None if port.density.any() else "the data do not change"


def _draw_spectrum(
    axes: Axes, port: PortNoise, counts_per_unit: float, mains: dict[int, float]
) -> None:
    frequency_hz, density = _in_bands(port.frequency_hz, port.density)
    amplitude = np.sqrt(density) / counts_per_unit
    axes.loglog(frequency_hz, amplitude, label="measured", **MEASURED)
    radiometer = math.sqrt(port.radiometer_density) / counts_per_unit
    axes.plot(frequency_hz[[0, -1]], [radiometer] * 2, label="radiometer equation", **RADIOMETER)
    places = [f"{hz} Hz" + (f" (at {at:.3g})" if at != hz else "") for hz, at in mains.items()]
    for hz in mains.values():
        axes.axvline(hz, label=f"mains: {', '.join(places)}", **MAINS)
    if named := sorted(list(port.lines)[:LINES_NAMED]):
        tops = [amplitude[np.abs(frequency_hz - hz).argmin()] * 1.35 for hz in named]
        axes.plot(named, tops, "v", color="black", markersize=3.5)
        text = f"▼ {', '.join(f'{hz:#.3g}'.rstrip('.') for hz in named)} Hz"
        axes.set_title(text, loc="right", size=8)


def _in_bands(frequency_hz: Values, density: Values) -> tuple[Values, Values]:
    """Means over bands of equal width in log frequency. Otherwise the top decade is a blur."""
    bands = np.floor(BANDS_PER_DECADE * np.log10(frequency_hz / frequency_hz[-1]) - 1e-9)
    _, starts, sizes = np.unique(bands, return_index=True, return_counts=True)
    return np.add.reduceat(frequency_hz, starts) / sizes, np.add.reduceat(density, starts) / sizes


def _give_one_scale(group: list[Axes]) -> None:
    """Give the panels the same limits, so that a port that is worse than the rest stands out."""
    drawn = [axes for axes in group if axes.lines]
    limits = np.array([(*axes.get_xlim(), *axes.get_ylim()) for axes in drawn] or [(1, 10, 1, 10)])
    (left, _, low, _), (_, right, _, high) = limits.min(axis=0), limits.max(axis=0)
    low, high = low / 1.5, max(high * 1.2, low * 10)
    for axes in group:
        axes.set(xscale="log", yscale="log", xlim=(left, right), ylim=(low, high))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
            axis.set_minor_locator(LogLocator(subs=(2, 5)))  # all eight would take seconds to draw
        if high < 60 * low:
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 20 * low else (1, 3)))


def _notes(ports: list[PortNoise]) -> list[str]:
    notes = []
    if most := max(port.left_out for port in ports):
        share = f"{max(most, 0.01):.0%}"
        notes.append(f"Up to {share} of a port's rows are left out, where a source came or went.")
    if any(math.isnan(port.radiometer_density) and port.density.any() for port in ports):
        notes.append("The radiometer line needs sky data, and the bandwidth from an IF file.")
    return notes
