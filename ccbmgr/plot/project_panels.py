"""Tsys and gain against time, with a point for each port in each scan of a project."""

import collections
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ccbmgr.analysis.ccb_scan import CcbScan
from ccbmgr.archive.file_kinds import device_of, is_simulated, scan_name, scheduled_start
from ccbmgr.base.errors import FileError
from ccbmgr.base.text import command_line, printable
from ccbmgr.base.times import iso
from ccbmgr.fits.reading import Malformed
from ccbmgr.plot import panels
from ccbmgr.plot.panels import BLUE, GREEN, NOTE, ORANGE, PINK, Caption

# A port's place on its slave sets the colour, and the slave sets the style. So with the Ka
# receiver, a colour is a frequency and a style is a feed.
COLOURS = (BLUE, ORANGE, GREEN, PINK)
STYLES = (("^", ":"), ("D", "-."), ("o", "-"), ("s", "--"))
MAX_NOTES, MAX_SCANS_NAMED = 5, 8
LONE_SCAN_MARGIN = np.timedelta64(60, "s")


class PortGain(NamedTuple):
    """The figures are NaN if the port cannot be calibrated in this scan."""

    name: str
    tsys_k: float
    counts_per_k: float
    counts_per_k_error: float
    troubled: bool


class ScanGains:
    """The little that is kept of each scan, so that a project of any size fits in memory."""

    def __init__(self, scan: CcbScan) -> None:
        primary = scan.reader.file.primary
        if (start_s := scheduled_start(primary)) is None:
            raise Malformed("its DATE-OBS is missing or is not a date")
        self.start_s = start_s  # as scheduled, which does not depend on the server's clock
        self.path = scan.reader.file.path
        self.project = str(primary.get("PROJID"))
        self.device = device_of(primary)
        self.number = scan_name(primary)
        self.simulated = is_simulated(primary)
        self.calibrated = not all(map(math.isnan, scan.tsys_k))
        self.notes = scan.labels.notes + scan.calibration.notes
        self.ports: dict[int, PortGain] = {}
        for column, gain in enumerate(scan.calibration.gains):
            self.ports[scan.ports[column]] = PortGain(
                panels.port_name(scan, column),
                scan.tsys_k[column],
                gain.counts_per_k,
                gain.error,
                panels.has_trouble(scan, column),
            )


def draw_project(figure: Figure, folder: Path, scans: Sequence[ScanGains]) -> Caption:
    without_copies = {(scan.device, scan.start_s): scan for scan in scans}.values()
    scans = sorted(without_copies, key=lambda scan: scan.start_s)
    calibrated = [scan for scan in scans if scan.calibrated]
    if not calibrated:
        why = " ".join(_notes(scans))
        raise FileError(f"{folder}: Tsys cannot be worked out for any of its scans. {why}")

    devices = sorted({scan.device for scan in calibrated})
    figure.set_size_inches(12, 1.2 + 5.5 * len(devices))
    grid = figure.subplots(2 * len(devices), sharex=True)
    for device, tsys_axes, gain_axes in zip(devices, grid[0::2], grid[1::2], strict=True):
        tsys_axes.set_title(printable(device), loc="left", size=10)
        _draw_device(tsys_axes, gain_axes, [scan for scan in scans if scan.device == device])
    grid[-1].set_xlabel("UTC")
    first, last = _starts(scans)[[0, -1]]
    margin = max((last - first) / 25, LONE_SCAN_MARGIN)
    grid[-1].set_xlim(first - margin, last + margin)

    projects = ", ".join(sorted({scan.project for scan in scans}))
    facts = [
        f"{iso(scans[0].start_s)} to {iso(scans[-1].start_s)} UTC",
        f"{len(calibrated):,} of {len(scans):,} scans calibrated",
        *(["SIMULATED"] if any(scan.simulated for scan in scans) else []),
    ]
    return Caption(f"{projects}: Tsys and gain", ", ".join(facts), _notes(scans))


def _draw_device(tsys_axes: Axes, gain_axes: Axes, scans: Sequence[ScanGains]) -> None:
    for port in sorted({port for scan in scans for port in scan.ports}):
        _draw_port(tsys_axes, gain_axes, port, [scan for scan in scans if port in scan.ports])
    if any(port.troubled for scan in scans for port in scan.ports.values()):
        gain_axes.plot([], [], "o", c=NOTE, mfc="white", label="hollow: the port had a trouble")
    tsys_axes.set_ylabel("Tsys, K")
    gain_axes.set_ylabel("Gain, counts per sample per K")


def _draw_port(tsys_axes: Axes, gain_axes: Axes, port: int, scans: Sequence[ScanGains]) -> None:
    slave, place = divmod(port - 1, len(COLOURS))
    colour, (marker, linestyle) = COLOURS[place], STYLES[slave % len(STYLES)]
    times = _starts(scans)
    names, tsys_k, gains, errors, troubled = map(
        np.array, zip(*(scan.ports[port] for scan in scans), strict=True)
    )
    label = max(names.tolist(), key=len)  # a scan that has no IF file gives only the number
    gain_axes.vlines(times, gains - errors, gains + errors, colour, linewidth=1)
    for axes, values in ((gain_axes, gains), (tsys_axes, tsys_k)):
        axes.plot(times, values, c=colour, marker=marker, ls=linestyle, ms=4.5, lw=0.9, label=label)
        axes.plot(times[troubled], values[troubled], marker, c=colour, ms=6, mfc="white", zorder=3)


def _starts(scans: Sequence[ScanGains]) -> NDArray[np.datetime64]:
    return np.array([round(scan.start_s * 1e3) for scan in scans], "datetime64[ms]")


def _notes(scans: Sequence[ScanGains]) -> list[str]:
    """Each note once, with the scans that it is about. Those of uncalibrated scans come first."""
    scans_with: dict[str, list[ScanGains]] = collections.defaultdict(list)
    for scan in sorted(scans, key=lambda scan: scan.calibrated):
        for note in scan.notes:
            scans_with[note].append(scan)
    notes = [f"{_name_scans(its_scans)}: {note}" for note, its_scans in scans_with.items()]
    if len(notes) > MAX_NOTES:
        inspect = command_line("inspect", list(scans_with.values())[MAX_NOTES][0].path)
        notes[MAX_NOTES:] = [f"There are more notes. To see the next, run {inspect}."]
    return notes


def _name_scans(scans: Sequence[ScanGains]) -> str:
    numbers = [scan.number for scan in scans]
    unnamed = len(numbers) - MAX_SCANS_NAMED
    more = f" and {unnamed:,} more" if unnamed > 0 else ""
    return f"Scan{'s' if len(numbers) > 1 else ''} {', '.join(numbers[:MAX_SCANS_NAMED])}{more}"
