"""A summary of any GBT file, as plain data that can go straight to JSON."""

import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from ccbmgr.analysis.ccb_scan import CcbScan
from ccbmgr.analysis.port_labels import Labels
from ccbmgr.archive.ccb_format import cal_a_from
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.archive.file_kinds import BACKENDS, is_simulated, kind_of, scheduled_start
from ccbmgr.archive.if_file import read_paths
from ccbmgr.archive.scan_log import FINISHED, STARTING
from ccbmgr.base.fields import fields_of
from ccbmgr.base.times import from_dmjd, iso
from ccbmgr.fits.reading import FitsFile, Hdu, Malformed, open_fits
from ccbmgr.instrument.setup import Setup
from ccbmgr.instrument.troubles import Troubles

Json = dict[str, Any]
AnyPath = str | os.PathLike[str]

# Each fact about the scan, and the keywords that may hold it: Note 4's first, then the DCR's.
_SCAN_FACTS = {
    "device": ("DEVICE", "BACKEND", "INSTRUME"),
    "sampler": ("SAMPLER",),
    "project": ("PROJID", "PROJECT"),
    "number": ("SCAN",),
    "source": ("OBJECT",),
    "obsid": ("OBSID", "SCANID"),
}


def summarize(
    path: AnyPath, if_path: AnyPath | None = None, cal_path: AnyPath | None = None
) -> Json:
    """What `ccbmgr inspect --json` prints for one file. Raises FileError."""
    if_path, cal_path = (Path(named) if named else None for named in (if_path, cal_path))
    with open_fits(Path(path)) as file:
        kind, scan = kind_of(file.primary), scan_facts(file.primary)
        if kind == "CCB":
            details = _ccb(CcbScan(file, if_path, cal_path))
        elif kind in BACKENDS:
            labels = Labels(file, if_path)
            details = (_dcr if kind == "DCR" else _spectrometer)(file, labels) | _about(labels)
        else:
            details = _OTHERS[kind](file)
        scan |= details.pop("scan", {})
        summary: Json = {"file": str(path), "kind": kind, "scan": scan, "time": {}, "notes": []}
        for part in (details, rows_and_time(file, kind)):
            summary |= part | {"notes": summary["notes"] + part.get("notes", [])}
        return dict(_without_nan(summary))


def scan_facts(primary: Json) -> Json:
    scan = {
        name: primary[keyword]
        for name, keywords in _SCAN_FACTS.items()
        if (keyword := next((k for k in keywords if k in primary), None))
    }
    if (start_s := scheduled_start(primary)) is not None:
        scan["start"] = iso(start_s)
    if "SIMULATE" in primary:
        scan["simulated"] = is_simulated(primary)
    return scan


def troubles_as_json(troubles: Troubles) -> Json:
    return {
        name: msgspec.structs.asdict(trouble) | {"ports": list(trouble.ports)}
        for name, trouble in troubles.items()
    }


def _about(labels: Labels) -> Json:
    return {"if_file": labels.if_path and str(labels.if_path), "notes": labels.notes}


def _ccb(scan: CcbScan) -> Json:
    reader, statistics, calibration = scan.reader, scan.statistics, scan.calibration
    setup, header = reader.setup, reader.table.header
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
            "cal_a": cal_a_from(reader.file.primary),
            **{name: getattr(setup, name) for name in fields_of(Setup)},
        },
        "states": [
            {"PHIA": phase.a, "PHIB": phase.b, "role": "SIG" if phase.is_sig else "REF"}
            for phase in reader.phases
        ],
        "ports": [
            {**scan.labels.describe("A", port), "slave": int(reader.slaves[n]), **scan.figures(n)}
            for n, port in enumerate(scan.ports)
        ],
        "gaps": statistics.gaps,
        "troubles": troubles_as_json(scan.troubles),
        **_about(scan.labels),
        "cal_file": calibration.cal_path and str(calibration.cal_path),
        "notes": scan.notes,
    }


def _dcr(file: FitsFile, labels: Labels) -> Json:
    bank = file.primary.get("INPBNK", "A")
    channels = file.table("RECEIVER").read(["CHANNELID"])["CHANNELID"].tolist()
    return {
        "setup": _keywords(file.primary, "CYCLETIM CYCLES DURATION NPHASES NRCVRS INPBNK"),
        "states": _listed(file.table("STATE"), "BLANKTIM PHASETIM SIGREF CAL"),
        # CHANNELID counts from 0, and the IF file's PORT from 1.
        "ports": [{"channel": c, **labels.describe(bank, c + 1)} for c in channels],
    }


def _spectrometer(file: FitsFile, labels: Labels) -> Json:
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
    for chunk in table.chunks(["DMJD", *(name for name in names if name != "DMJD")]):
        rows = chunk[_is_time(chunk["DMJD"])]
        for name in names:
            if len(rows) and rows[name].dtype.kind in "biuf":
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
    return {"points": points}


def _other(file: FitsFile) -> Json:
    tables = ", ".join(f"{hdu.name} ({hdu.nrows} rows)" for hdu in file.hdus[1:]) or "none"
    return {"rows": None, "notes": [f"This kind of file is not known. Its tables: {tables}."]}


_OTHERS = {"IF": _if, "ScanLog": _scan_log, "log": _log, "other": _other}


def _keywords(header: Json, keywords: str) -> Json:
    return {keyword: header[keyword] for keyword in keywords.split() if keyword in header}


def _listed(table: Hdu, columns: str = "") -> list[Json]:
    rows = table.read(columns.split())
    return [dict(zip(rows.dtype.names or (), row, strict=True)) for row in rows.tolist()]


def rows_and_time(file: FitsFile, kind: str) -> Json:
    """Nothing, for a kind of file whose rows have no times."""
    if kind == "log":
        return _span(file.hdus[1], "DMJD", 0)
    if kind not in BACKENDS:
        return {}
    data = file.table("DATA")
    if kind == "CCB":
        return _span(data, "DMJD", CcbReader(file).setup.duration_s)
    if kind == "DCR":
        return _span(data, "TIMETAG", file.primary.get("DURATION", 0))
    factors = [data.header.get(keyword, 0) for keyword in ("HBTLNGTH", "HBTPERSW", "SWPERINT")]
    return _span(data, "DMJD", math.prod(factors))


def _span(table: Hdu, column: str, row_s: float) -> Json:
    """From the start of the first row to the end of the last, of those that have a time."""
    result: Json = {"rows": table.nrows}
    if not table.nrows:
        return result
    ends = np.concatenate([table.read([column], n, n + 1)[column] for n in (0, table.nrows - 1)])
    if not _is_time(ends).all():
        ends, padding = np.empty(0), 0
        for rows in table.chunks([column]):
            timed = _is_time(rows[column])
            times = np.append(ends, rows[column][timed])
            ends, padding = np.append(times[:1], times[-1:]), padding + int((~timed).sum())
        result["notes"] = [f"{column} holds no time in {padding:,} of the rows, as in padding."]
    if len(ends):
        first, last = map(from_dmjd, ends.tolist())
        result["time"] = {
            "first": iso(round(first, 4), "milliseconds"),
            "last": iso(round(last, 4), "milliseconds"),
            "span_s": round(last - first + row_s, 4),
        }
    return result


def _is_time(dmjd: NDArray[np.float64]) -> NDArray[np.bool_]:
    return np.asarray(np.isfinite(dmjd) & (dmjd > 0))


def _without_nan(value: Any) -> Any:
    """JSON has no NaN, so it becomes null."""
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
