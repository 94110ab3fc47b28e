"""The quick-look figure of `ccbmgr plot`. It needs the `plot` extra."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ccbmgr.analysis.ccb_statistics import CAL_STATES
from ccbmgr.analysis.envelope import Envelope, reduce_scan
from ccbmgr.analysis.labels import Labels
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.base import disk
from ccbmgr.base.errors import FileError
from ccbmgr.base.text import printable
from ccbmgr.fits.reading import open_fits

# Colours that stay apart for the colour-blind.
COLOURS = dict(zip(CAL_STATES, ("#0072B2", "#E69F00", "#009E73", "#CC79A7"), strict=True))
GAP = "#BBBBBB"
MARKS = {"overflow": ("v", "#D00000", 0.95), "slave not OK": ("x", "#000000", 0.05)}


def draw(path: Path, output: Path, if_path: Path | None) -> None:
    with open_fits(path) as file:
        reader = CcbReader(file)
        if not reader.table.nrows:
            raise FileError(f"{path}: it has no rows to draw")
        envelope = reduce_scan(reader)
        labels = Labels(file, if_path)
        titles = [f"J{port}  {labels.of('A', port) or ''}" for port in reader.ports.tolist()]
        heading = _heading(reader)
        quantity = "SIG − REF" if len(reader.phases) > 1 else "Power"

    columns = 1 if len(titles) <= 4 else 2
    rows = -(-len(titles) // columns)
    figure = Figure(figsize=(12, 1.3 + 1.45 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, squeeze=False)
    for column, axes in enumerate(grid.T.flat):
        if column < len(titles):
            axes.set_title(printable(titles[column]), loc="left", size=9, pad=3, parse_math=False)
            _draw_port(axes, envelope, column)
        else:
            axes.set_visible(False)
    for axes in (grid[-1, 0], grid.T.flat[len(titles) - 1]):
        axes.tick_params(labelbottom=True)
        axes.set_xlabel("Seconds from the start of the scan")
    figure.suptitle(heading, size=11, parse_math=False)
    figure.supylabel(f"{quantity}, counts a sample", size=10)
    figure.legend(handles=_legend(envelope), loc="outside lower center", ncols=7, frameon=False)
    with disk.writing(output):
        figure.savefig(output, dpi=110)


def _heading(reader: CcbReader) -> str:
    primary, data = reader.file.primary, reader.table.header
    what = f"{primary.get('PROJID')} scan {primary.get('SCAN')}: {primary.get('OBJECT')}"
    rows = f"{reader.table.nrows:,} rows of {reader.setup.duration_s * 1e3:g} ms"
    facts = [f"{primary.get('DATE-OBS')} UTC", rows, f"{data.get('NMISSING', 0):,} missing"]
    cautions = {"SIMULATE": "SIMULATED", "SELFTEST": "TEST PATTERN"}
    facts += [str(data.get("SCANEND", "")), *(w for key, w in cautions.items() if primary.get(key))]
    return f"{printable(what)}\n{printable(', '.join(filter(None, facts)))}"


def _draw_port(axes: Axes, envelope: Envelope, column: int) -> None:
    seconds = envelope.seconds
    for state, colour in enumerate(COLOURS.values()):
        low, mean, high = (
            part[state, :, column] for part in (envelope.low, envelope.mean, envelope.high)
        )
        seen = ~np.isnan(mean)
        axes.vlines(seconds[seen], low[seen], high[seen], colour, alpha=0.25, linewidth=0.8)
        axes.plot(seconds[seen], mean[seen], ".", color=colour, markersize=2)
    whole_height = axes.get_xaxis_transform()
    axes.broken_barh(
        envelope.gaps, (0, 1), color=GAP, linewidth=1, transform=whole_height, zorder=0
    )
    for name, (marker, colour, height) in MARKS.items():
        hit = seconds[envelope.troubles[name][:, column]]
        axes.plot(
            hit, np.full(len(hit), height), marker, color=colour, ms=4, transform=whole_height
        )
    axes.set_xlim(0, envelope.length_s)
    axes.margins(y=0.15)
    axes.grid(alpha=0.25)
    axes.tick_params(labelsize=8)


def _legend(envelope: Envelope) -> list[Line2D | Patch]:
    handles: list[Line2D | Patch] = [
        Line2D([], [], color=colour, marker="o", linestyle="", label=name)
        for state, (name, colour) in enumerate(COLOURS.items())
        if not np.isnan(envelope.mean[state]).all()
    ]
    handles.append(Patch(color=GAP, label="gap"))
    for name, (marker, colour, _) in MARKS.items():
        handles.append(Line2D([], [], color=colour, marker=marker, linestyle="", label=name))
    return handles
