"""The readings of one or more monitor logs against time, in a panel for each monitor point."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ccbmgr.archive.file_kinds import is_simulated, scheduled_start
from ccbmgr.base.errors import FileError
from ccbmgr.base.text import printable
from ccbmgr.base.times import MJD_OF_UNIX_EPOCH, S_PER_DAY, iso
from ccbmgr.fits.reading import FitsFile, Hdu, Malformed, Rows, open_fits
from ccbmgr.plot import panels
from ccbmgr.plot.binning import BINS, Binned
from ccbmgr.plot.panels import BLUE, Caption

MAX_PANELS = 48
# A log holds about an hour. A row that is further than this from the log's DATE-OBS is padding or
# has a corrupt time, and would squeeze all the others into one pixel.
MAX_LOG_S = 7 * S_PER_DAY


@dataclass
class _Contents:
    """What a first pass over the logs finds."""

    samplers: dict[str, None] = field(default_factory=dict)  # a set that keeps its order
    units: dict[str, str] = field(default_factory=dict)  # by the name of each numeric column
    other_columns: set[str] = field(default_factory=set)
    first_s: float = math.inf
    last_s: float = -math.inf
    rows: int = 0
    rows_without_time: int = 0
    simulated: bool = False

    def add(self, file: FitsFile) -> None:
        table = _table(file)
        self.samplers[f"{file.primary.get('DEVICE')} {file.primary.get('SAMPLER')}"] = None
        self.simulated |= is_simulated(file.primary)
        self.rows_without_time += table.nrows
        for seconds, rows in _timed_chunks(file):
            self.first_s = min(self.first_s, seconds.min())
            self.last_s = max(self.last_s, seconds.max())
            self.rows += len(rows)
            self.rows_without_time -= len(rows)
            for name, number in table.columns.items():
                if not _is_number(rows, name):
                    self.other_columns.add(name)
                elif name != "DMJD":
                    self.units[name] = str(table.header.get(f"TUNIT{number}", ""))


def draw_logs(figure: Figure, paths: Sequence[Path]) -> Caption:
    contents = _Contents()
    for path in paths:
        with open_fits(path) as file:
            contents.add(file)
    if len(contents.samplers) > 1:
        raise FileError(
            f"these are the logs of {' and '.join(contents.samplers)}; name the folder of just one"
        )
    if not contents.units:
        raise FileError(f"{paths[0]}: it has no readings to draw")

    names = list(contents.units)[:MAX_PANELS]
    span_s = max(contents.last_s - contents.first_s, 1)
    binned = _bin_readings(paths, names, contents.first_s, span_s)
    middles_s = contents.first_s + (np.arange(BINS) + 0.5) * span_s / BINS
    times = (middles_s * 1e6).astype("datetime64[us]")

    columns = 1 if len(names) <= 4 else 2 if len(names) <= 16 else 3
    rows = -(-len(names) // columns)
    figure.set_size_inches(12, 0.7 + 1.3 * rows)
    grid = figure.subplots(rows, columns, sharex=True, squeeze=False)
    for index, axes in enumerate(grid.T.flat):
        if index >= len(names):
            axes.set_visible(False)
            continue
        _draw_readings(axes, times, binned, index)
        unit = contents.units[names[index]]
        title = f"{names[index]}, {unit}" if unit else names[index]
        axes.set_title(printable(title), loc="left", size=9, pad=3)
        if index % rows == rows - 1 or index == len(names) - 1:
            panels.label_times(axes)
    margin = (times[-1] - times[0]) / 50
    grid[0, 0].set_xlim(times[0] - margin, times[-1] + margin)
    return _caption(contents, names)


def _table(file: FitsFile) -> Hdu:
    if len(file.hdus) < 2 or "DMJD" not in file.hdus[1].columns:
        raise Malformed("it has no table with a DMJD column")
    return file.hdus[1]


def _is_number(rows: Rows, name: str) -> bool:
    return name in (rows.dtype.names or ()) and rows.dtype[name].kind in "biuf"


def _timed_chunks(file: FitsFile) -> Iterator[tuple[NDArray[np.float64], Rows]]:
    """The rows that have a believable time, with those times in Unix seconds."""
    if (start_s := scheduled_start(file.primary)) is None:
        raise Malformed("its DATE-OBS is missing or is not a date")
    start_dmjd = MJD_OF_UNIX_EPOCH + start_s / S_PER_DAY
    for rows in _table(file).chunks():
        timed = rows[np.abs(rows["DMJD"] - start_dmjd) < MAX_LOG_S / S_PER_DAY]
        if len(timed):
            yield (timed["DMJD"] - MJD_OF_UNIX_EPOCH) * S_PER_DAY, timed


def _bin_readings(paths: Sequence[Path], names: list[str], first_s: float, span_s: float) -> Binned:
    binned = Binned(BINS, len(names))
    for path in paths:
        with open_fits(path) as file:
            for seconds, rows in _timed_chunks(file):
                values = np.full((len(rows), len(names)), np.nan)
                for index, name in enumerate(names):
                    if _is_number(rows, name):  # the set of points can change between logs
                        values[:, index] = rows[name]
                values[np.isinf(values)] = np.nan
                bins = ((seconds - first_s) / span_s * BINS).astype(np.int64)
                binned.add(bins.clip(0, BINS - 1), values)
    return binned


def _draw_readings(axes: Axes, times: NDArray[np.datetime64], binned: Binned, index: int) -> None:
    filled = ~np.isnan(binned.low[:, index])
    low, mean, high = (part[filled, index] for part in (binned.low, binned.mean, binned.high))
    axes.vlines(times[filled], low, high, BLUE, alpha=0.5, linewidth=0.8)
    axes.plot(times[filled], mean, ".", color=BLUE, ms=2.5)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.margins(y=0.15)
    panels.add_grid(axes)
    if not filled.any():
        panels.say_why_empty(axes, "no readings")


def _caption(contents: _Contents, names: list[str]) -> Caption:
    facts = [
        f"{iso(round(contents.first_s))} to {iso(round(contents.last_s))} UTC",
        f"{contents.rows:,} samples",
        *(["SIMULATED"] if contents.simulated else []),
    ]
    notes = []
    if contents.rows_without_time:
        notes.append(f"Rows left out because they have no time: {contents.rows_without_time:,}.")
    if contents.other_columns:
        listed = textwrap.shorten(", ".join(sorted(contents.other_columns)), 200)
        notes.append(f"Columns left out because they are not single numbers: {listed}.")
    if len(contents.units) > len(names):
        notes.append(f"Only the first {len(names)} of {len(contents.units)} points are drawn.")
    return Caption(f"{next(iter(contents.samplers))} log", ", ".join(facts), notes)
