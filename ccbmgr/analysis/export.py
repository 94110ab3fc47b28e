"""`ccbmgr export`: writes a scan's SIG − REF in kelvin as a table, in bounded memory.

This module decides what the table holds. `export_formats` turns it into FITS or CSV.
"""

import math
import os
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import numpy as np

from ccbmgr.analysis.ccb_scan import CcbScan
from ccbmgr.analysis.export_formats import Cells, Fact, new_file, write_csv, write_fits
from ccbmgr.analysis.kelvin import averaged_kelvin, kelvin_chunks, require_calibration
from ccbmgr.archive.file_kinds import is_simulated
from ccbmgr.base.errors import FileError
from ccbmgr.base.times import NS_PER_S, S_PER_DAY, iso
from ccbmgr.fits.table import Column
from ccbmgr.instrument.integrations import dmjd
from ccbmgr.instrument.setup import U32_MAX
from ccbmgr.instrument.troubles import describe

# Raise the minor number when columns or facts are added. Never remove or redefine one.
FORMAT_VERSION = "1.1"
# The keywords that are copied from the CCB file's primary header, and their names in a CSV file.
_SCAN_KEYWORDS = {
    "DATE-OBS": "scheduled start",
    "TIMESYS": "time scale",
    "TELESCOP": "telescope",
    "OBJECT": "source",
    "PROJID": "project",
    "OBSID": "scan id",
    "SCAN": "scan number",
}


def export(
    scan: CcbScan, output: Path, average_s: float | None, overwrite: bool
) -> tuple[int, float]:
    """Returns the number of rows, and their length in seconds. Raises FileError or DiskError."""
    require_calibration(scan)
    path, tint_s = scan.reader.file.path, scan.reader.setup.duration_s
    if len(set(scan.ports)) < len(scan.ports):
        raise FileError(f"{path}: its PORT table lists a port twice")
    if average_s is None:
        integrations, chunks = 1, _every_row(scan)
    else:
        integrations = max(1, round(min(average_s / tint_s, U32_MAX)))
        chunks = _averaged_rows(scan, integrations)
    columns = _columns(scan.ports, averaged=average_s is not None)
    facts = list(_facts(scan, integrations))
    inputs = [path, scan.labels.if_path, scan.calibration.cal_path]
    with new_file(output, overwrite, inputs) as file:
        if output.suffix.lower() == ".csv":
            rows = write_csv(file, columns, facts, chunks)
        else:
            rows = write_fits(file, "KELVIN", FORMAT_VERSION, columns, facts, chunks)
    return rows, integrations * tint_s


def _columns(ports: list[int], averaged: bool) -> list[Column]:
    columns = [
        Column("DMJD", "1D", "d", "start of the row, as an MJD in UTC"),
        Column("SECONDS", "1D", "s", "start of the row, since ZEROTIME"),
        *(Column(f"KELVIN_{port}", "1E", "K", f"SIG - REF of port {port}") for port in ports),
    ]
    if averaged:
        columns += [Column(f"EXPOSURE_{p}", "1E", "s", f"time in KELVIN_{p}'s mean") for p in ports]
    return [*columns, Column("DMJD_MID", "1D", "d", "middle of the row, as an MJD in UTC")]


def _every_row(scan: CcbScan) -> Iterator[Cells]:
    half_row_d = scan.reader.setup.duration_s / 2 / S_PER_DAY
    for times, kelvin in kelvin_chunks(scan):
        yield [times, scan.reader.seconds(times), *kelvin.T, times + half_row_d]


def _averaged_rows(scan: CcbScan, integrations: int) -> Iterator[Cells]:
    reader, setup = scan.reader, scan.reader.setup
    scan_length = int(reader.numbers(reader.read(reader.table.nrows - 1).dmjd)[0]) + 1
    for averages in averaged_kelvin(scan, lambda times: reader.numbers(times) // integrations):
        firsts = averages.intervals * integrations
        # The scan's end cuts one interval short. If the clock has stepped back, others come later.
        left = scan_length - firsts
        lengths = np.where(left > 0, left.clip(max=integrations), integrations)
        since_start_ns = firsts * setup.duration_ns
        exposure_s = averages.counts * setup.duration_s
        times = dmjd(reader.start_ns + since_start_ns)
        middles = dmjd(reader.start_ns + since_start_ns + lengths * setup.duration_ns // 2)
        yield [times, since_start_ns / NS_PER_S, *averages.means.T, *exposure_s.T, middles]


def _facts(scan: CcbScan, integrations: int) -> Iterator[Fact]:
    """Where the table came from, and how it was calibrated. What is not known is left out."""
    primary, data_header = scan.reader.file.primary, scan.reader.table.header
    scan_cards = {"OBSID": "unknown"} | primary  # our files must have it; the observatory's may not
    facts = [
        ("EXPORTV", "export format", FORMAT_VERSION),
        ("CREATOR", "written by", f"ccbmgr {version('ccbmgr')}"),
        *((keyword, name, scan_cards.get(keyword)) for keyword, name in _SCAN_KEYWORDS.items()),
        ("PART", "part of the scan", primary.get("PART")),
        ("ZEROTIME", "zero of SECONDS", iso(scan.reader.start_ns / NS_PER_S, "microseconds")),
        ("SIMULATE", "simulated", int(is_simulated(primary))),
        ("SCANEND", "how the scan ended", data_header.get("SCANEND")),
        ("CCBFILE", "CCB file", _full_path(scan.reader.file.path)),
        ("CCBSUM", "DATASUM of the CCB file's rows", data_header.get("DATASUM")),
        ("IFFILE", "IF file", _full_path(scan.labels.if_path)),
        ("CALFILE", "cal file", _full_path(scan.calibration.cal_path)),
        ("GAINFILE", "gains taken from", _full_path(scan.overrides.gain_from)),
        ("CAL_A", "cal_a given by the user", scan.overrides.cal_a),
        ("METHOD", "method", "(SIG - REF) / gain, where gain = cal steps / Tcal"),
        ("TINT", "integration time in s", scan.reader.setup.duration_s),
        ("AVERAGED", "integrations in each row", integrations),
    ]
    for column in range(len(scan.ports)):
        facts += _port_facts(scan, column)
    lists = {
        ("TRBL", "trouble"): [describe(*trouble) for trouble in scan.troubles.items()],
        ("IGNORE", "trouble that was ignored"): list(scan.overrides.ignore),
        ("CHKOFF", "check that was off"): scan.checks_off,
        ("NOTE", "note"): scan.notes,
    }
    for (prefix, name), texts in lists.items():
        facts += [(f"{prefix}{n}", name, text) for n, text in enumerate(texts, start=1)]

    for keyword, name, value in facts:
        is_known = math.isfinite(value) if isinstance(value, float) else value is not None
        if is_known:
            yield Fact(keyword, name, value)


def _port_facts(scan: CcbScan, column: int) -> list[tuple[str, str, object]]:
    port, path, gain = scan.ports[column], scan.paths[column], scan.calibration.gains[column]
    facts: list[tuple[str, str, object]] = [
        ("FEED", "feed", path and path.feed),
        ("POL", "polarization", path and path.polarization),
        ("FREQ", "centre frequency in Hz", path and path.center_hz),
        ("BANDW", "bandwidth in Hz", path and path.bandwidth_hz),
        ("TSYS", "Tsys in K", scan.tsys_k[column]),
        ("GAIN", "gain in counts per sample per K", gain.counts_per_k),
        ("GERR", "standard error of the gain", gain.error),
        ("LEFT", "share of rows that are not clean", scan.not_clean[column]),
    ]
    for tcal in gain.tcals:
        facts.append((f"TCAL{tcal.diode}", f"{tcal.diode} Tcal in K", tcal.tcal_k))
        facts.append((f"GAIN{tcal.diode}", f"gain by {tcal.diode} alone", tcal.counts_per_k))
        facts.append((f"CTAB{tcal.diode}", f"{tcal.diode} cal table", tcal.table))
    return [(f"{prefix}{port}", f"port {port} {name}", value) for prefix, name, value in facts]


def _full_path(path: Path | None) -> str | None:
    return os.path.abspath(path) if path else None
