"""The IF file (Software Project Note 10): what signal reaches each port of each backend."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ccbmgr.archive import gbt
from ccbmgr.base import disk
from ccbmgr.fits.header import comments
from ccbmgr.fits.reading import FitsFile
from ccbmgr.fits.table import Column, Table
from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.instrument.setup import Diode

COLUMNS = (
    Column("BACKEND", "32A", "none", "backend at which the path ends"),
    Column("BANK", "2A", "none", "its set of inputs"),
    Column("PORT", "1J", "none", "its input"),
    Column("RECEIVER", "32A", "none", "receiver at which the path begins"),
    Column("FEED", "1J", "none", "its feed; 0 if not known"),
    Column("SRFEED1", "1J", "none", "first feed of the SIG/REF pair"),
    Column("SRFEED2", "1J", "none", "second feed of the SIG/REF pair"),
    Column("RECEPTOR", "8A", "none", "its detector"),
    Column("LO_CIRCUIT", "32A", "none", "circuit of the tracking oscillator"),
    Column("LO_COMPONENT", "32A", "none", "component of the tracking oscillator"),
    Column("SIDEBAND", "2A", "none", "U for upper, L for lower"),
    Column("POLARIZE", "2A", "none", "X, Y, R, L, or U if not known"),
    Column("CENTER_IF", "1E", "Hz", "centre of the band at the port"),
    Column("CENTER_SKY", "1E", "Hz", "centre of the band on the sky"),
    Column("BANDWDTH", "1E", "Hz", "width of the band; 0 if not known"),
    Column("HIGH_CAL", "1J", "none", "1 if a high calibrator was used"),
    Column("TEST_TONE_IF", "1E", "Hz", "test tone at the port, if any"),
    Column("TEST_TONE_SKY", "1E", "Hz", "test tone on the sky, if any"),
    Column("TEST_TONE_CIRCUIT", "32A", "none", "circuit of the test tone"),
    Column("TEST_TONE_COMPONENT", "32A", "none", "component of the test tone"),
    Column("SFF_MULTIPLIER", "1D", "none", "factor on LO1 in the sky frequency"),
    Column("SFF_SIDEBAND", "1D", "none", "factor on IF in the sky frequency"),
    Column("SFF_OFFSET", "1D", "none", "constant in the sky frequency"),
    Column("TRANSFORM_COUNT", "1J", "none", "steps listed in TRANSFORMS"),
    # The observatory's own form for this column fails fitsverify, so this is a plain string.
    Column("TRANSFORMS", "4096A", "none", "the steps of the path, in MHz"),
)
# In the order of SignalPath's fields.
_REQUIRED_COLUMNS = (
    "BACKEND", "BANK", "PORT", "RECEIVER", "FEED", "POLARIZE", "CENTER_SKY", "BANDWDTH"
)  # fmt: skip
_OPTIONAL_COLUMNS = ("SRFEED1", "SRFEED2", "RECEPTOR")  # the observatory's early files lack some
_POLARIZATIONS = {"R": "right_circular", "L": "left_circular", "X": "linear_x", "Y": "linear_y"}
_DIODES: dict[str, Diode] = {"X": "XL", "L": "XL", "Y": "YR", "R": "YR"}


@dataclass(frozen=True)
class SignalPath:
    """One row of an IF file: the path from a receiver's feed to a backend's port."""

    backend: str
    bank: str
    port: int
    receiver: str
    feed: int
    polarization: str
    center_hz: float
    bandwidth_hz: float
    other_feed: int = 0  # the feed that the port looks through in REF; 0 if not known
    receptor: str = ""  # such as R1; empty if not known
    other_receptor: str = ""  # the receptor of `other_feed`; empty if not known

    @property
    def diode(self) -> Diode | None:
        """The cal diode that shines into its own feed."""
        return _DIODES.get(self.polarization)

    @property
    def label(self) -> str:
        if not self.center_hz > 0:
            return self.receiver
        return f"{self.receiver} feed {self.feed} {self.polarization} {self.center_hz / 1e9:g} GHz"


def read_paths(file: FitsFile) -> list[SignalPath]:
    table = file.table("IF")
    columns = [*_REQUIRED_COLUMNS, *(name for name in _OPTIONAL_COLUMNS if name in table.columns)]
    paths = [
        _path_from(dict(zip(columns, row, strict=True)))
        for chunk in table.chunks(columns)
        for row in chunk.tolist()
    ]
    receptors = {(path.backend, path.receiver, path.feed): path.receptor for path in paths}
    return [
        replace(path, other_receptor=receptors.get((path.backend, path.receiver, other), ""))
        if (other := path.other_feed)
        else path
        for path in paths
    ]


def _path_from(row: dict[str, Any]) -> SignalPath:
    first, second = row.get("SRFEED1", 0), row.get("SRFEED2", 0)
    other_feed = {first: second, second: first}.get(row["FEED"], 0)
    required = (row[name] for name in _REQUIRED_COLUMNS)
    return replace(SignalPath(*required), other_feed=other_feed, receptor=row.get("RECEPTOR", ""))


def write_if_file(path: Path, plan: ScanPlan) -> None:
    rows = [_row(plan.device, port) for port in plan.cabled]
    table = Table(
        "IF", COLUMNS, comments("sky = SFF_SIDEBAND*IF + SFF_MULTIPLIER*LO1 + SFF_OFFSET")
    )
    primary = gbt.primary_hdu("IFManager", "2.3", plan.simulated, gbt.scan_cards(plan))
    values = {column.name: [row[column.name] for row in rows] for column in COLUMNS}
    disk.write_file(path, primary + table.whole(len(rows), values))


def _row(device: str, port: Port) -> dict[str, Any]:
    signal = port.signal
    center_hz = signal.center_ghz * 1e9 if signal else math.nan
    steps = _transforms(device, port)
    # The CCB detects the sky band directly: no oscillator, no mixing and no test tone.
    return {
        "BACKEND": device,
        "BANK": "A",
        "PORT": port.number,
        "RECEIVER": port.receiver,
        "FEED": signal.feed if signal else 0,
        "SRFEED1": port.about.sig_ref_feeds[0] if signal else 0,
        "SRFEED2": port.about.sig_ref_feeds[1] if signal else 0,
        "RECEPTOR": signal.receptor if signal else port.output,
        "LO_CIRCUIT": "none",
        "LO_COMPONENT": "none",
        "SIDEBAND": "U",
        "POLARIZE": signal.polarization if signal else "U",
        "CENTER_IF": center_hz,
        "CENTER_SKY": center_hz,
        "BANDWDTH": signal.bandwidth_ghz * 1e9 if signal else 0,
        "HIGH_CAL": 0,
        "TEST_TONE_IF": math.nan,
        "TEST_TONE_SKY": math.nan,
        "TEST_TONE_CIRCUIT": "",
        "TEST_TONE_COMPONENT": "",
        "SFF_MULTIPLIER": 0,
        "SFF_SIDEBAND": 1,
        "SFF_OFFSET": 0,
        "TRANSFORM_COUNT": len(steps),
        "TRANSFORMS": " ".join(f"{step};" for step in steps),
    }


def _transforms(device: str, port: Port) -> list[str]:
    """The steps from the feed to the port, worded as in the observatory's IF files."""
    steps = [f"({port.receiver}:{port.output}): ", f"({device}:J{port.number}): "]
    if (signal := port.signal) is None:
        return steps
    band = port.about.band_ghz
    passband = f"{1e3 * band[0]:g} to {1e3 * band[1]:g}, " if band else ""
    polarization = _POLARIZATIONS[signal.polarization]
    low, high = (1e3 * (signal.center_ghz + side * signal.bandwidth_ghz / 2) for side in (-1, 1))
    return [
        f"feed({port.receiver}:{signal.receptor}): {passband}{polarization} polarization",
        *([f"tone({port.receiver}:{signal.tone}): 0 x0"] if signal.tone else []),
        f"filter({port.receiver}:{signal.filter}): {low:g} to {high:g}",
        *steps,
    ]
