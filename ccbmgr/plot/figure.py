"""The figures of `ccbmgr plot`, and the words around them. They need the `plot` extra."""

import math
import textwrap
from pathlib import Path

from matplotlib.figure import Figure

from ccbmgr.analysis.ccb_scan import CcbScan
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.archive.file_kinds import is_simulated
from ccbmgr.base import disk
from ccbmgr.base.errors import FileError
from ccbmgr.base.text import printable
from ccbmgr.fits.reading import open_fits
from ccbmgr.instrument.troubles import describe
from ccbmgr.plot.noise_panels import draw_noise
from ccbmgr.plot.panels import TROUBLE, Scale
from ccbmgr.plot.time_panels import draw_time

HEADING_INCHES, LINE_INCHES = 0.55, 0.19
LETTERS_PER_INCH = 12


def draw(
    path: Path,
    output: Path,
    if_path: Path | None = None,
    cal_path: Path | None = None,
    *,
    noise: bool = False,
    kelvin: bool = False,
) -> None:
    figure = Figure(layout="constrained")
    with open_fits(path) as file:
        scan = CcbScan(file, if_path, cal_path)
        if not scan.reader.table.nrows:
            raise FileError(f"{path}: it has no rows to draw")
        notes = scan.labels.notes + (scan.calibration.notes if kelvin else [])
        scale = Scale(True, scan.calibration.counts_per_k) if kelvin else Scale.counts(scan)
        if all(map(math.isnan, scale.counts_per_unit)):
            raise FileError(f"{path}: it cannot be drawn in kelvin. {' '.join(notes)}")
        notes += (draw_noise if noise else draw_time)(figure, scan, scale)
        troubles = "; ".join(describe(*trouble) for trouble in scan.troubles.items())
        _add_words(figure, _heading(scan.reader), troubles and f"Troubles: {troubles}", notes)
    with disk.writing(output):
        figure.savefig(output, dpi=110)


def _heading(reader: CcbReader) -> list[str]:
    primary, data = reader.file.primary, reader.table.header
    what = f"{primary.get('PROJID')} scan {primary.get('SCAN')}: {primary.get('OBJECT')}"
    facts = [
        f"{primary.get('DATE-OBS')} UTC",
        f"{reader.table.nrows:,} rows of {reader.setup.duration_s * 1e3:g} ms",
        f"{data['NMISSING']:,} missing" if "NMISSING" in data else "",
        str(data.get("SCANEND", "")),
        "SIMULATED" if is_simulated(primary) else "",
        "TEST PATTERN" if primary.get("SELFTEST") else "",
    ]
    return [printable(what), printable(", ".join(filter(None, facts)))]


def _add_words(figure: Figure, heading: list[str], troubles: str, notes: list[str]) -> None:
    """The figure grows to hold them, so that the panels keep their size."""
    width, height = figure.get_size_inches()
    lines = [
        (line, colour)
        for text, colour in [(troubles, TROUBLE), *((note, "#444444") for note in notes)]
        for line in textwrap.wrap(printable(text), int(width * LETTERS_PER_INCH))
    ]
    total = height + HEADING_INCHES + LINE_INCHES * len(lines)
    figure.set_size_inches(width, total)
    figure.set_layout_engine("constrained", rect=(0, 0, 1, height / total))

    def write(inches_down: float, text: str, size: int, colour: str) -> None:
        y = 1 - inches_down / total
        figure.text(0.5, y, text, size=size, color=colour, ha="center", va="top", parse_math=False)

    write(0.1, "\n".join(heading), 11, "black")
    for number, (line, colour) in enumerate(lines):
        write(HEADING_INCHES + LINE_INCHES * number, line, 9, colour)
