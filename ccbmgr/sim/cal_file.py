"""Writes a receiver cal file for the simulator, so that its scans can be calibrated in kelvin."""

import collections
from collections.abc import Sequence
from pathlib import Path

from ccbmgr.archive import cal_file, gbt
from ccbmgr.base import disk
from ccbmgr.base.times import from_iso
from ccbmgr.fits.header import Card, comments
from ccbmgr.fits.table import Column, Table
from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.receivers import Output
from ccbmgr.sim.signal_model import TCAL_K

# The simulator's diode temperatures are those that the observatory measured on this day.
DATE = "2010-12-01"
# Each band's rows stop this far short of its edges, so that no two rows share a frequency.
EDGE_GAP_GHZ = 1e-4

_COLUMNS = (
    Column("FREQUENCY", "1E", "Hz", "sky frequency"),
    Column("LOW_CAL_TEMP", "1E", "K", "temperature of the noise diode"),
)
_WARNING = "These are the diodes of ccbmgr's simulator. Do not use this file for real data."


def write_cal_file(project_folder: Path, ports: Sequence[Port]) -> Path:
    """Put the file where the analysis looks for it, unless it is there, and return its path.

    `ports` are the simulator's cabled ports, which must all belong to one receiver.
    """
    date_s, receiver = from_iso(f"{DATE}T00:00:00"), ports[0].receiver
    path = project_folder / receiver / gbt.file_name(date_s)
    if path.exists():
        return path
    cards = [
        *gbt.date_cards(date_s, "when the diodes were measured"),
        gbt.TELESCOPE,
        Card("OBJECT", "noise_diode"),
        gbt.project_card(project_folder.name),
        Card("OBSID", "simulator"),
        Card("SCAN", 0),
        Card("RECEIVER", receiver, "name of the receiver"),
        *comments(_WARNING),
    ]
    bands_by_feed: dict[int, list[tuple[Output, float]]] = collections.defaultdict(list)
    for port in ports:
        if band := port.signal:
            tcals_k = TCAL_K[band.diode]
            bands_by_feed[band.feed].append((band, tcals_k[(port.number - 1) % len(tcals_k)]))
    tables = b"".join(map(_feed_table, bands_by_feed.values()))
    disk.write_file(path, gbt.primary_hdu("Measurements", "2.2", True, cards) + tables)
    return path


def _feed_table(bands: Sequence[tuple[Output, float]]) -> bytes:
    """The table for one feed, given each band and its Tcal. Tcal is flat across a band."""
    rows = sorted(
        (1e9 * (band.center_ghz + side * (band.bandwidth_ghz / 2 - EDGE_GAP_GHZ)), tcal_k)
        for band, tcal_k in bands
        for side in (-1, 1)
    )
    frequency_hz, tcal_k = zip(*rows, strict=True)
    signal = bands[0][0]
    cards = [
        Card("EXTVER", signal.feed),
        Card("TESTDATE", DATE, "when the diode was measured"),
        Card("RECEPTOR", signal.receptor),
        Card("FEED", signal.feed),
        Card("POLARIZE", signal.polarization),
    ]
    table = Table(cal_file.TABLE, _COLUMNS, cards)
    return table.whole(len(rows), {"FREQUENCY": frequency_hz, "LOW_CAL_TEMP": tcal_k})
