"""Choosing a figure, adding its heading and notes, and saving it. This needs the `plot` extra."""

import contextlib
import math
import statistics
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure

from ccbmgr.analysis.ccb_scan import CcbScan
from ccbmgr.analysis.nod import nod_of
from ccbmgr.analysis.overrides import Overrides
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.archive.file_kinds import is_simulated, kind_of, scan_name
from ccbmgr.base import disk
from ccbmgr.base.errors import FileError
from ccbmgr.base.progress import tracked
from ccbmgr.base.text import printable
from ccbmgr.fits.reading import open_fits
from ccbmgr.instrument.nod_timing import Timing, describe_timing
from ccbmgr.instrument.troubles import describe
from ccbmgr.plot.log_panels import draw_logs
from ccbmgr.plot.nod_panels import draw_nod
from ccbmgr.plot.noise_panels import draw_noise
from ccbmgr.plot.panels import NOTE, TROUBLE, Caption
from ccbmgr.plot.project_panels import ScanGains, draw_project
from ccbmgr.plot.time_panels import draw_time

DOTS_PER_INCH = 110
HEADING_INCHES, LINE_INCHES = 0.55, 0.19
LETTERS_PER_INCH = 12
LETTERS_PER_SYMBOL = 6  # the room that a legend needs beside each label
# Where all of our figures differ from matplotlib's defaults.
STYLE: dict[Any, Any] = {
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.formatter.useoffset": False,
    "axes.labelsize": 9,
    "axes.titlesize": 9,
    "axes.titlepad": 3,
    "axes.titley": 1,  # or else each panel is measured again to find room for its title
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "date.converter": "concise",
    "legend.fontsize": 8,
    "legend.frameon": False,
    "text.parse_math": False,  # a `$` in a source's name is only a dollar sign
}


class View(NamedTuple):
    """How to draw a scan. The default is SIG − REF against time, in counts."""

    noise: bool = False
    nod_timing: Timing | None = None  # if it is to be fitted as a nod
    average_s: float | None = None
    kelvin: bool = False


def draw(path: Path, output: Path, overrides: Overrides, view: View) -> None:
    """Draw one CCB file or one monitor log."""
    with _saved_figure(output) as figure, open_fits(path) as file:
        kind = kind_of(file.primary)
        if kind == "CCB":
            caption = _draw_scan(figure, CcbScan(file, overrides), view)
        elif kind != "log":
            raise FileError(f"{path}: it is not a CCB file or a monitor log")
        elif view != View():
            raise FileError(f"{path}: it is a monitor log, and those options are for a scan")
        else:
            overrides.refuse_those_for_ccb()
            caption = draw_logs(figure, [path])
        _add_caption(figure, caption)


def draw_folder(
    folder: Path, paths: Iterable[Path], output: Path, overrides: Overrides
) -> list[str]:
    """Draw the Tsys and gain of the scans in `paths`, or the monitor logs if there are no scans.

    Returns the errors of the files that could not be read, which are left out of the figure.
    """
    scans, logs, errors = [], [], []
    for path in tracked(list(paths), "files"):
        try:
            with open_fits(path) as file:
                kind = kind_of(file.primary)
                if kind == "log":
                    logs.append(path)
                elif kind == "CCB" and not file.primary.get("SELFTEST"):
                    scans.append(ScanGains(CcbScan(file, overrides)))
        except FileError as error:
            errors.append(str(error))
    if not (scans or logs):
        raise FileError(" ".join([f"{folder}: it has no CCB scan or monitor log.", *errors[:1]]))
    with _saved_figure(output) as figure:
        caption = draw_project(figure, folder, scans) if scans else draw_logs(figure, logs)
        if errors:
            caption.warning = f"Files left out as unreadable: {len(errors)}. {errors[0]}"
        _add_caption(figure, caption)
    return errors


@contextlib.contextmanager
def _saved_figure(output: Path) -> Iterator[Figure]:
    """A figure in our own style, whatever style is set. It is saved at the end."""
    defaults: dict[Any, Any] = dict(matplotlib.rcParamsDefault.copy().find_all("^(?!backend$)"))
    with matplotlib.rc_context(defaults | STYLE):
        figure = Figure(dpi=DOTS_PER_INCH, layout="constrained")
        yield figure
        _add_legend(figure)
        with disk.writing(output):
            figure.savefig(output)


def _draw_scan(figure: Figure, scan: CcbScan, view: View) -> Caption:
    if not scan.reader.table.nrows:
        raise FileError(f"{scan.reader.file.path}: it has no rows to draw")
    title, facts = _scan_heading(scan.reader)
    if view.nod_timing:
        nod = nod_of(scan, view.nod_timing)
        draw_nod(figure, scan, nod)
        title += ", steady" if nod.steady else ", NOT STEADY"
        notes = [describe_timing(nod.timing), *nod.notes]
    else:
        notes = _draw_rows(figure, scan, view)
    troubles = "; ".join(describe(*trouble) for trouble in scan.troubles.items())
    return Caption(title, facts, notes, troubles and f"Troubles: {troubles}")


def _draw_rows(figure: Figure, scan: CcbScan, view: View) -> list[str]:
    """Returns notes for the reader."""
    notes = scan.labels.notes + scan.damage_notes + (scan.calibration.notes if view.kelvin else [])
    if view.kelvin and all(map(math.isnan, scan.calibration.counts_per_k)):
        raise FileError(f"{scan.reader.file.path}: it cannot be drawn in kelvin. {' '.join(notes)}")
    if view.noise:
        return notes + draw_noise(figure, scan, view.kelvin)
    return notes + draw_time(figure, scan, view.kelvin, view.average_s)


def _scan_heading(reader: CcbReader) -> tuple[str, str]:
    primary, data = reader.file.primary, reader.table.header
    title = f"{primary.get('PROJID')} scan {scan_name(primary)}: {primary.get('OBJECT')}"
    facts = [
        f"{primary.get('DATE-OBS')} UTC",
        f"{reader.table.nrows:,} rows of {reader.setup.duration_s * 1e3:g} ms",
        f"{data['NMISSING']:,} missing" if "NMISSING" in data else "",
        str(data.get("SCANEND", "")),
        "SIMULATED" if is_simulated(primary) else "",
        "TEST PATTERN" if primary.get("SELFTEST") else "",
    ]
    return title, ", ".join(filter(None, facts))


def _add_legend(figure: Figure) -> None:
    """Below the panels, with an entry for each label that is used in any of them."""
    symbols = {
        label: symbol
        for axes in figure.axes
        for symbol, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if symbols:
        mean_letters = LETTERS_PER_SYMBOL + statistics.mean(map(len, symbols))
        columns = max(1, int(figure.get_figwidth() * LETTERS_PER_INCH / mean_letters))
        legend = figure.legend(symbols.values(), symbols, loc="outside lower center", ncols=columns)
        for line in legend.get_lines():
            # Or the colour of a panel's small dots could not be seen. A "." is drawn at half size.
            line.set_markersize(10 if line.get_marker() == "." else 5)


def _add_caption(figure: Figure, caption: Caption) -> None:
    """The figure grows to hold the caption, so that the panels keep their size."""
    width, panels_height = figure.get_size_inches()
    paragraphs = [(caption.warning, TROUBLE), *((note, NOTE) for note in caption.notes)]
    lines = [
        (line, colour)
        for text, colour in paragraphs
        for line in textwrap.wrap(
            printable(text), int(width * LETTERS_PER_INCH), break_on_hyphens=False
        )
    ]
    height = panels_height + HEADING_INCHES + LINE_INCHES * len(lines)
    figure.set_size_inches(width, height)
    share, margins = panels_height / height, figure.subplotpars
    if figure.get_layout_engine():
        figure.set_layout_engine("constrained", rect=(0, 0, 1, share))
    else:
        figure.subplots_adjust(bottom=margins.bottom * share, top=margins.top * share)

    def write(inches_down: float, text: str, size: int, colour: str) -> None:
        figure.text(0.5, 1 - inches_down / height, text, size=size, c=colour, ha="center", va="top")

    write(0.1, f"{printable(caption.title)}\n{printable(caption.facts)}", 11, "black")
    for number, (line, colour) in enumerate(lines):
        write(HEADING_INCHES + LINE_INCHES * number, line, 9, colour)
