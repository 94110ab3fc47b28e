"""A summary of any GBT file, as plain data that can go straight to JSON."""

import math
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ccbmgr.analysis.ccb_statistics import CcbStatistics
from ccbmgr.analysis.labels import Labels
from ccbmgr.archive.ccb_format import cal_a_from
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.archive.if_file import read_paths
from ccbmgr.archive.kinds import kind_of, scheduled_start
from ccbmgr.archive.scan_log import FINISHED, STARTING
from ccbmgr.base.fields import fields_of
from ccbmgr.base.times import from_dmjd, iso
from ccbmgr.fits.reading import FitsFile, Hdu, Malformed, open_fits
from ccbmgr.instrument.setup import Setup

Json = dict[str, Any]

# Each fact about the scan, and the keywords that may hold it: Note 4's first, then the DCR's.
_SCAN_FACTS = {
    "device": ("DEVICE", "BACKEND", "INSTRUME"),
    "sampler": ("SAMPLER",),
    "project": ("PROJID", "PROJECT"),
    "number": ("SCAN",),
    "source": ("OBJECT",),
    "obsid": ("OBSID", "SCANID"),
}


def summarize(path: Path, if_path: Path | None = None) -> Json:
    with open_fits(path) as file:
        kind, primary = kind_of(file.primary), file.primary
        scan = {
            name: primary[keyword]
            for name, keywords in _SCAN_FACTS.items()
            if (keyword := next((k for k in keywords if k in primary), None))
        }
        if (start_s := scheduled_start(primary)) is not None:
            scan["start"] = iso(start_s)
        if "SIMULATE" in primary:
            scan["simulated"] = bool(primary["SIMULATE"])
        summary: Json = {"file": str(path), "kind": kind, "scan": scan, "time": {}, "notes": []}
        if kind in _BACKENDS:
            labels = Labels(file, if_path)
            summary |= {"if_file": labels.if_path and str(labels.if_path), "notes": labels.notes}
            details = _BACKENDS[kind](file, labels)
        else:
            details = _OTHERS[kind](file)
        scan |= details.pop("scan", {})
        return dict(_without_nan(summary | details))


def _ccb(file: FitsFile, labels: Labels) -> Json:
    reader = CcbReader(file)
    setup, header = reader.setup, reader.table.header
    statistics = CcbStatistics(reader)
    ports = zip(reader.ports.tolist(), reader.slaves.tolist(), statistics.ports(), strict=True)
    return {
        "scan": {
            "end": header.get("SCANEND"),
            **({"reason": header["ENDCAUSE"]} if header.get("ENDCAUSE") else {}),
            "planned": header.get("NPLANNED"),
            "missing": header.get("NMISSING"),
            "gaps": statistics.gap_count,
            "unusable": statistics.unusable,
        },
        "setup": {
            "layout": reader.layout.name,
            "tint": setup.duration_s,
            "cal_a": cal_a_from(file.primary),
            **{name: getattr(setup, name) for name in fields_of(Setup)},
        },
        "states": [
            {"PHIA": phase.a, "PHIB": phase.b, "role": "SIG" if phase.is_sig else "REF"}
            for phase in reader.phases
        ],
        "ports": [{**labels.describe("A", p), "slave": slave, **seen} for p, slave, seen in ports],
        "gaps": statistics.gaps,
        **_rows_and_time(reader.table, "DMJD", setup.duration_s),
    }


def _dcr(file: FitsFile, labels: Labels) -> Json:
    bank = file.primary.get("INPBNK", "A")
    channels = file.table("RECEIVER").read(["CHANNELID"])["CHANNELID"].tolist()
    return {
        "setup": _keywords(file.primary, "CYCLETIM CYCLES DURATION NPHASES NRCVRS INPBNK"),
        "states": _listed(file.table("STATE"), "BLANKTIM PHASETIM SIGREF CAL"),
        # CHANNELID counts from 0, and the IF file's PORT from 1.
        "ports": [{"channel": c, **labels.describe(bank, c + 1)} for c in channels],
        **_rows_and_time(file.table("DATA"), "TIMETAG", file.primary.get("DURATION", 0)),
    }


def _spectrometer(file: FitsFile, labels: Labels) -> Json:
    data = file.table("DATA")
    factors = [data.header.get(keyword, 0) for keyword in ("HBTLNGTH", "HBTPERSW", "SWPERINT")]
    return {
        "setup": {
            **_keywords(file.primary, "BANK QUADRANT MODE NLAGS FFT NYQUIST SELFTEST"),
            **_keywords(file.table("SAMPLER").header, "POLARIZE NUMSAMP"),
            "correlations": file.table("SAMPLER").nrows,
        },
        "states": _listed(file.table("ACT_STATE")),
        "ports": [
            labels.describe(*row) for row in file.table("PORT").read(["BANK", "PORT"]).tolist()
        ],
        **_rows_and_time(data, "DMJD", math.prod(factors)),
    }


def _if(file: FitsFile) -> Json:
    paths = [asdict(path) for path in read_paths(file)]
    return {"rows": len(paths), "paths": paths}


def _scan_log(file: FitsFile) -> Json:
    table = file.table("ScanLog")
    scans: dict[tuple[str, int], Json] = {}
    for rows in table.chunks(["DATE-OBS", "SCAN", "FILEPATH"]):
        for start, number, entry in rows.tolist():
            blank = {"number": number, "start": start, "finished": False, "devices": []}
            scan = scans.setdefault((start, number), blank)
            if entry.startswith(FINISHED):
                scan["finished"] = True
            elif not entry.startswith(STARTING):
                scan["devices"].append(Path(entry).parent.name)
    starts = sorted(start for start, _ in scans)
    time = {"first": starts[0], "last": starts[-1]} if starts else {}
    return {"rows": table.nrows, "time": time, "scans": list(scans.values())}


def _log(file: FitsFile) -> Json:
    if len(file.hdus) < 2:
        raise Malformed("it has no table")
    table = file.hdus[1]
    names = list(table.columns)[1:]
    ranges: dict[str, list[float]] = {name: [] for name in names}
    for rows in table.chunks():
        for name in names:
            if rows[name].dtype.kind in "biuf":
                values = np.append(rows[name], ranges[name]).astype(np.float64)
                ranges[name] = [float(f"{f.reduce(values):.7g}") for f in (np.fmin, np.fmax)]
    points = [
        {
            "name": name,
            "unit": table.header.get(f"TUNIT{table.columns[name]}"),
            "min": low,
            "max": high,
        }
        for name in names
        for low, high in [ranges[name] or (math.nan, math.nan)]
    ]
    return {"points": points, **_rows_and_time(table, "DMJD", 0)}


def _other(file: FitsFile) -> Json:
    tables = ", ".join(f"{hdu.name} ({hdu.nrows} rows)" for hdu in file.hdus[1:]) or "none"
    return {"rows": None, "notes": [f"This kind of file is not known. Its tables: {tables}."]}


_BACKENDS: dict[str, Callable[[FitsFile, Labels], Json]] = {
    "CCB": _ccb,
    "DCR": _dcr,
    "Spectrometer": _spectrometer,
}
_OTHERS = {"IF": _if, "ScanLog": _scan_log, "log": _log, "other": _other}


def _keywords(header: Json, keywords: str) -> Json:
    return {keyword: header[keyword] for keyword in keywords.split() if keyword in header}


def _listed(table: Hdu, columns: str = "") -> list[Json]:
    rows = table.read(columns.split())
    return [dict(zip(rows.dtype.names or (), row, strict=True)) for row in rows.tolist()]


def _rows_and_time(table: Hdu, column: str, row_s: float) -> Json:
    """The span runs from the start of the first row to the end of the last."""
    if not table.nrows:
        return {"rows": 0}
    first, last = (
        from_dmjd(float(table.read([column], row, row + 1)[column][0]))
        for row in (0, table.nrows - 1)
    )
    time = {
        "first": iso(round(first, 4), "milliseconds"),
        "last": iso(round(last, 4), "milliseconds"),
    }
    return {"rows": table.nrows, "time": {**time, "span_s": round(last - first + row_s, 4)}}


def _without_nan(value: Any) -> Any:
    """JSON has no NaN, so it becomes null."""
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
