"""The readings of one or more monitor logs against time, in a panel for each monitor point."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ccbmgr.archive.file_kinds import is_simulated
from ccbmgr.base.errors import FileError
from ccbmgr.base.text import printable
from ccbmgr.base.times import MJD_OF_UNIX_EPOCH, S_PER_DAY, iso
from ccbmgr.fits.reading import FitsFile, Hdu, Malformed, Rows, open_fits
from ccbmgr.plot import panels
from ccbmgr.plot.binning import BINS, Binned
from ccbmgr.plot.panels import BLUE, Caption

MAX_PANELS = 48
# From 1970, which a server with no clock may boot in, to 2100. Anything else is padding or corrupt.
FIRST_DMJD, LAST_DMJD = MJD_OF_UNIX_EPOCH, 88_069
# Readings this far apart get separate panels, or else each group would be squeezed into a pixel.
DAYS_BETWEEN_PERIODS, MAX_PERIODS = 365, 3

Period = tuple[float, float]  # the first and last time, in Unix seconds
Times = NDArray[np.datetime64]


@dataclass
class _Contents:
    """What a first pass over the logs finds."""

    samplers: dict[str, None] = field(default_factory=dict)  # a set that keeps its order
    units: dict[str, str] = field(default_factory=dict)  # by the name of each numeric column
    other_columns: set[str] = field(default_factory=set)
    days: dict[float, Period] = field(default_factory=dict)  # the readings of each day
    rows: int = 0
    rows_without_time: int = 0
    simulated: bool = False

    def add(self, file: FitsFile) -> None:
        table = _table(file)
        self.samplers[f"{file.primary.get('DEVICE')} {file.primary.get('SAMPLER')}"] = None
        self.simulated |= is_simulated(file.primary)
        self.rows_without_time += table.nrows
        for seconds, rows in _timed_chunks(file):
            days = seconds // S_PER_DAY
            for day in np.unique(days).tolist():
                times_s = np.append(seconds[days == day], self.days.get(day, ()))
                self.days[day] = times_s.min(), times_s.max()
            self.rows += len(rows)
            self.rows_without_time -= len(rows)
            for name, number in table.columns.items():
                if not _is_number(rows, name):
                    self.other_columns.add(name)
                elif name != "DMJD":
                    self.units[name] = str(table.header.get(f"TUNIT{number}", ""))

    def periods(self) -> list[Period]:
        """All the readings, divided at the longest leaps in their dates."""
        days = np.array(sorted(self.days))
        leaps = np.diff(days)
        longest = np.argsort(-leaps)[: MAX_PERIODS - 1]
        cuts = sorted(longest[leaps[longest] > DAYS_BETWEEN_PERIODS] + 1)
        return [(self.days[part[0]][0], self.days[part[-1]][1]) for part in np.split(days, cuts)]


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

    names, periods = list(contents.units)[:MAX_PANELS], contents.periods()
    columns = 1 if len(names) <= 4 else 2 if len(names) <= 16 else 3
    rows = -(-len(names) // columns)
    figure.set_size_inches(12, (0.7 + 1.3 * rows) * len(periods))
    parts = figure.subfigures(len(periods), squeeze=False).flat
    for part, period in zip(parts, periods, strict=True):
        grid = part.subplots(rows, columns, sharex=True, squeeze=False)
        times, binned = _bin_readings(paths, names, period)
        for index, axes in enumerate(panels.fill_grid(grid, len(names), "UTC")):
            _draw_readings(axes, times, binned, index)
            name, unit = names[index], contents.units[names[index]]
            axes.set_title(printable(f"{name}, {unit}" if unit else name), loc="left")
    return _caption(contents, names)


def _table(file: FitsFile) -> Hdu:
    if len(file.hdus) < 2 or "DMJD" not in file.hdus[1].columns:
        raise Malformed("it has no table with a DMJD column")
    return file.hdus[1]


def _is_number(rows: Rows, name: str) -> bool:
    return name in (rows.dtype.names or ()) and rows.dtype[name].kind in "biuf"


def _timed_chunks(file: FitsFile) -> Iterator[tuple[NDArray[np.float64], Rows]]:
    """The rows that have a date, with their times in Unix seconds."""
    for rows in _table(file).chunks():
        timed = rows[(rows["DMJD"] >= FIRST_DMJD) & (rows["DMJD"] < LAST_DMJD)]
        if len(timed):
            yield (timed["DMJD"] - MJD_OF_UNIX_EPOCH) * S_PER_DAY, timed


def _bin_readings(paths: Sequence[Path], names: list[str], period: Period) -> tuple[Times, Binned]:
    """The middle of each bin, and its readings."""
    first_s, span_s = period[0], max(period[1] - period[0], 1)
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
                in_period = (bins >= 0) & (bins <= BINS)
                binned.add(bins[in_period].clip(0, BINS - 1), values[in_period])
    middles_s = first_s + (np.arange(BINS) + 0.5) * span_s / BINS
    return (middles_s * 1e6).astype("datetime64[us]"), binned


def _draw_readings(axes: Axes, times: Times, binned: Binned, index: int) -> None:
    filled = ~np.isnan(binned.low[:, index])
    low, mean, high = (part[filled, index] for part in (binned.low, binned.mean, binned.high))
    axes.vlines(times[filled], low, high, BLUE, alpha=0.5, linewidth=0.8)
    axes.plot(times[filled], mean, ".", color=BLUE, ms=2.5)
    axes.margins(y=0.15)
    margin = (times[-1] - times[0]) / 50
    axes.set_xlim(times[0] - margin, times[-1] + margin)
    # The usual number of labels would run together under a narrow panel.
    locator = AutoDateLocator(minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    if not filled.any():
        panels.say_why_empty(axes, "no readings")


def _caption(contents: _Contents, names: list[str]) -> Caption:
    periods = [f"{iso(round(first))} to {iso(round(last))}" for first, last in contents.periods()]
    facts = [
        f"{periods[-1]} UTC",
        f"{contents.rows:,} samples",
        *(["SIMULATED"] if contents.simulated else []),
    ]
    notes = []
    if len(periods) > 1:
        notes.append(
            "The dates leap by over a year, as when a clock is set. The upper panels have the "
            f"earlier readings: {' and '.join(periods[:-1])}."
        )
    if contents.rows_without_time:
        notes.append(f"Rows left out because they have no time: {contents.rows_without_time:,}.")
    if contents.other_columns:
        listed = textwrap.shorten(", ".join(sorted(contents.other_columns)), 200)
        notes.append(f"Columns left out because they are not single numbers: {listed}.")
    if len(contents.units) > len(names):
        notes.append(f"Only the first {len(names)} of {len(contents.units)} points are drawn.")
    return Caption(f"{next(iter(contents.samplers))} log", ", ".join(facts), notes)
