"""The results of `ccbmgr nod` as JSON, and as a FITS or CSV table."""

import csv
import io
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ccbmgr.analysis.export import new_file, refuse_to_replace_raw_data
from ccbmgr.analysis.export_formats import INSTRUMENT
from ccbmgr.analysis.nod import NodFit
from ccbmgr.analysis.summary import Json, scan_facts, without_nan
from ccbmgr.archive import gbt
from ccbmgr.base.text import printable
from ccbmgr.fits.header import Card, card_text
from ccbmgr.fits.table import Column, Table
from ccbmgr.instrument.nod_timing import timing_text

# Raise the minor number when columns are added. Never remove or redefine one.
FORMAT_VERSION = "1.0"
_UNITS = {"FREQUENCY_HZ": "Hz", "KELVIN": "K", "ERROR_K": "K", "TSYS_K": "K"}
_FITS_FORMS = {bool: "1L", int: "1J", float: "1D"}
_LIKE_A_FORMULA = re.compile(r'(^|;)(?=[ "]*[-+=@])')  # some spreadsheets split at semicolons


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
    refuse_to_replace_raw_data(output)
    with new_file(output, overwrite) as file:
        file.append(_as_csv(rows) if output.suffix.lower() == ".csv" else _as_fits(rows))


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
    return printable(text or "none").encode("ascii", "backslashreplace").decode()


def _as_csv(rows: list[Json]) -> bytes:
    def cell(value: object) -> object:
        if not isinstance(value, str):
            return f"{value:.7g}"
        # awk and numpy would split even a quoted cell at a comma.
        return _LIKE_A_FORMULA.sub(r"\1'", value.replace(",", ";"))

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([list(rows[0]), *(map(cell, row.values()) for row in rows)])
    return text.getvalue().encode()


def _as_fits(rows: list[Json]) -> bytes:
    cells = {name: [row[name] for row in rows] for name in rows[0]}
    columns = []
    for name, values in cells.items():
        form = _FITS_FORMS.get(type(values[0])) or f"{max(map(len, values))}A"
        columns.append(Column(name, form, _UNITS.get(name, "")))
    cards = [  # every GBT file must have these
        Card("DATE-OBS", rows[0]["START"], "scheduled start of the first scan"),
        Card("TIMESYS", "UTC", "scale of all times"),
        gbt.TELESCOPE,
        Card("OBJECT", "see SOURCE"),
        gbt.project_card(card_text(rows[0]["PROJECT"])),
        Card("OBSID", "nod"),
        Card("SCAN", rows[0]["SCAN"], "number of the first scan"),
    ]
    primary = gbt.primary_hdu(INSTRUMENT, FORMAT_VERSION, any(cells["SIMULATED"]), cards)
    return primary + Table("NODS", columns).whole(len(rows), cells)
