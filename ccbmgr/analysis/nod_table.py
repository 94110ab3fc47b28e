"""The results of `ccbmgr nod` as JSON, and as a FITS or CSV table."""

import csv
import io
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ccbmgr.analysis.export_formats import (
    Fact,
    Output,
    as_ascii,
    never_a_formula,
    new_file,
    write_fits,
)
from ccbmgr.analysis.nod import NodFit
from ccbmgr.analysis.summary import Json, scan_facts, without_nan
from ccbmgr.archive import gbt
from ccbmgr.fits.table import Column
from ccbmgr.instrument.nod_timing import timing_text

# Raise the minor number when columns are added. Never remove or redefine one.
FORMAT_VERSION = "1.0"
_UNITS = {"FREQUENCY_HZ": "Hz", "KELVIN": "K", "ERROR_K": "K", "TSYS_K": "K"}
_FITS_FORMS = {bool: "1L", int: "1J", float: "1D"}


def as_json(nod: NodFit) -> Json:
    """The scan, its results, and the choices that they depend on. What is not known is None."""
    facts, overrides = scan_facts(nod.header), nod.overrides
    port_figures = ("kelvin", "error_k", "chi2", "tsys_k")
    content = {
        **{name: facts.get(name) for name in ("project", "number", "source", "start")},
        "simulated": bool(facts.get("simulated")),
        "steady": nod.steady,
        "bands": [band._asdict() for band in nod.bands],
        "ports": [
            {"port": port} | {name: float(getattr(nod, name)[column]) for name in port_figures}
            for column, port in enumerate(nod.ports.tolist())
        ],
        "timing": timing_text(nod.timing),
        "ignore": list(overrides.ignore),
        "cal_a": overrides.cal_a,
        "gain_from": overrides.gain_from and os.path.abspath(overrides.gain_from),
        "file": os.path.abspath(nod.path),
        "cal_file": nod.cal_file and os.path.abspath(nod.cal_file),
        "notes": nod.notes,
    }
    return dict(without_nan(content))


def write_table(nods: Sequence[Json], output: Path, overwrite: bool) -> None:
    """Write a row for each band of each nod. Raises DiskError."""
    rows = [_row(nod, band) for nod in nods for band in nod["bands"]]
    inputs = (nod[name] for nod in nods for name in ("file", "cal_file"))
    with new_file(output, overwrite, inputs) as file:
        (_write_csv if output.suffix.lower() == ".csv" else _write_fits)(file, rows)


def _row(nod: Json, band: Json) -> Json:
    labels = {name: _text(nod[name]) for name in ("project", "source", "start")}
    number = nod["number"] if isinstance(nod["number"], int) else 0
    figures = {name: math.nan if value is None else value for name, value in band.items()}
    flags = {name: nod[name] for name in ("steady", "simulated")}
    origin = ("timing", "ignore", "cal_a", "gain_from", "file", "cal_file", "notes")
    row = {"scan": number} | labels | figures | flags | {name: _text(nod[name]) for name in origin}
    return {name.upper(): value for name, value in row.items()}


def _text(value: Any) -> str:
    """In ASCII, and never empty, since pandas would drop the row as incomplete."""
    text = " ".join(value) if isinstance(value, list) else str(value or "")
    return as_ascii(text or "none")


def _write_csv(file: Output, rows: list[Json]) -> None:
    def cell(value: object) -> object:
        if not isinstance(value, str):
            return f"{value:.7g}"
        # awk and numpy would split even a quoted cell at a comma.
        return never_a_formula(value.replace(",", ";"))

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([list(rows[0]), *(map(cell, row.values()) for row in rows)])
    file.append(text.getvalue().encode())


def _write_fits(file: Output, rows: list[Json]) -> None:
    cells = {name: [row[name] for row in rows] for name in rows[0]}
    columns = []
    for name, values in cells.items():
        form = _FITS_FORMS.get(type(values[0])) or f"{max(map(len, values))}A"
        columns.append(Column(name, form, _UNITS.get(name, "")))
    facts = [  # every GBT file must have these
        Fact("DATE-OBS", "scheduled start of the first scan", rows[0]["START"]),
        Fact("TIMESYS", "time scale", "UTC"),
        Fact("TELESCOP", "telescope", gbt.TELESCOPE.value),
        Fact("OBJECT", "source", "see SOURCE"),
        Fact("PROJID", "project of the first scan", rows[0]["PROJECT"]),
        Fact("OBSID", "scan id", "nod"),
        Fact("SCAN", "number of the first scan", rows[0]["SCAN"]),
        Fact("SIMULATE", "simulated", int(any(cells["SIMULATED"]))),
    ]
    write_fits(file, "NODS", FORMAT_VERSION, columns, facts, [list(map(np.array, cells.values()))])
