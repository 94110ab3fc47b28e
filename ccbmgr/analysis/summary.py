"""Summarizes any GBT file as plain dicts and lists, which is what `ccbmgr inspect` prints."""

import math
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from ccbmgr.analysis.ccb_scan import CcbScan
from ccbmgr.analysis.overrides import AnyPath, Overrides
from ccbmgr.analysis.port_labels import PortLabels
from ccbmgr.analysis.port_sums import BOTH_ON, XL_ON, YR_ON
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.archive.file_kinds import BACKENDS, is_simulated, kind_of, part_of, scheduled_start
from ccbmgr.archive.if_file import read_paths
from ccbmgr.archive.scan_log import FINISHED, STARTING
from ccbmgr.base.fields import fields_of
from ccbmgr.base.times import from_dmjd, iso
from ccbmgr.fits.reading import FitsFile, Hdu, Malformed, open_fits
from ccbmgr.instrument.setup import Setup
from ccbmgr.instrument.troubles import Troubles

Json = dict[str, Any]

# Each fact about a scan, and the keywords that may hold it. The first one present is used. The DCR
# has older keywords than those of Software Project Note 4.
_SCAN_FACTS = {
    "device": ("DEVICE", "BACKEND", "INSTRUME"),
    "sampler": ("SAMPLER",),
    "project": ("PROJID", "PROJECT"),
    "number": ("SCAN",),
    "source": ("OBJECT",),
    "obsid": ("OBSID", "SCANID"),
}


def summarize(
    path: AnyPath,
    if_path: AnyPath | None = None,
    cal_path: AnyPath | None = None,
    *,
    ignore: Iterable[str] = (),
    cal_a: str | None = None,
    gain_from: AnyPath | None = None,
) -> Json:
    """What `ccbmgr inspect --json` prints for one file. The arguments are as in `calibrate`."""
    overrides = Overrides.of(if_path, cal_path, ignore, cal_a, gain_from)
    with open_fits(Path(path)) as file:
        kind = kind_of(file.primary)
        if kind == "CCB":
            details = _ccb(CcbScan(file, overrides))
        else:
            overrides.refuse_those_for_ccb()
            details = _details(file, kind, overrides.if_path)
        span = rows_and_time(file, kind)
        scan = scan_facts(file.primary) | details.pop("scan", {})
    notes = details.pop("notes", []) + span.pop("notes", [])
    summary = {"file": str(path), "kind": kind, "scan": scan, "time": {}, "notes": notes}
    return dict(without_nan(summary | details | span))


def _details(file: FitsFile, kind: str, if_path: Path | None) -> Json:
    """The part of the summary that depends on the kind of file, for all but CCB files."""
    match kind:
        case "DCR":
            return _dcr(file, PortLabels(file, if_path))
        case "Spectrometer":
            return _spectrometer(file, PortLabels(file, if_path))
        case "IF":
            return _if_file(file)
        case "ScanLog":
            return _scan_log(file)
        case "log":
            return _monitor_log(file)
    return _unknown_file(file)


def scan_facts(primary: Json) -> Json:
    """What a primary header says about its scan. A fact that it lacks is left out."""
    scan = {}
    for name, keywords in _SCAN_FACTS.items():
        if present := [keyword for keyword in keywords if keyword in primary]:
            scan[name] = primary[present[0]]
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


def _label_source(labels: PortLabels) -> Json:
    return {"if_file": labels.if_path and str(labels.if_path), "notes": labels.notes}


def _ccb(scan: CcbScan) -> Json:
    reader, statistics, calibration = scan.reader, scan.statistics, scan.calibration
    setup, header = reader.setup, reader.table.header
    return {
        "scan": {
            "part": part_of(reader.file.primary),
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
            "cal_a": scan.cal_a,
            **{name: getattr(setup, name) for name in fields_of(Setup)},
        },
        "states": [
            {"PHIA": phase.a, "PHIB": phase.b, "role": "SIG" if phase.is_sig else "REF"}
            for phase in reader.phases
        ],
        "ports": [_ccb_port(scan, column) for column in range(len(scan.ports))],
        "gaps": statistics.gaps,
        "troubles": troubles_as_json(scan.troubles),
        "ignored": list(scan.overrides.ignore),
        "checks_off": scan.checks_off,
        **_label_source(scan.labels),
        "cal_file": calibration.cal_path and str(calibration.cal_path),
        "notes": scan.notes,
    }


def _ccb_port(scan: CcbScan, column: int) -> Json:
    port, clean = scan.statistics.ports[column], scan.clean_statistics
    gain, mean_steps, steps = scan.calibration.gains[column], port.mean_steps(), {}
    for name, state in (("cal_xl", XL_ON), ("cal_yr", YR_ON), ("cal_both", BOTH_ON)):
        steps[name], in_signal = mean_steps[state].tolist()
        steps[f"{name}_sig_ref"] = in_signal if len(scan.reader.phases) > 1 else None
    return {
        **scan.labels.describe("A", scan.ports[column]),
        "slave": int(scan.reader.slaves[column]),
        "level": port.level,
        "level_off_source": scan.level_off_source(column),
        "sig_ref": port.sig_ref,
        "noise": port.scatter.rms,
        **steps,
        "overflows": int(clean.overflows[column]),
        "slave_failed": int(clean.slave_failed[column]),
        "rows_used": clean.ports[column].rows_used,
        "rows_troubled": int(clean.rows_troubled[column]),
        "left_out": scan.not_clean[column],
        "noise_ratio": scan.noise_ratio(column),
        "counts_per_k": gain.counts_per_k,
        "counts_per_k_error": gain.error,
        "diodes_differ": gain.diodes_differ,
        "gain_changed": gain.changed,
        "tsys_k": scan.tsys_k[column],
        "tcals": [asdict(tcal) | {"table": tcal.table} for tcal in gain.tcals],
    }


def _dcr(file: FitsFile, labels: PortLabels) -> Json:
    bank = file.primary.get("INPBNK", "A")
    channels = file.table("RECEIVER").read(["CHANNELID"])["CHANNELID"].tolist()
    return {
        "setup": _keywords(file.primary, "CYCLETIM CYCLES DURATION NPHASES NRCVRS INPBNK"),
        "states": _rows_as_dicts(file.table("STATE"), "BLANKTIM PHASETIM SIGREF CAL"),
        # CHANNELID counts from 0, and the IF file's PORT from 1.
        "ports": [{"channel": c, **labels.describe(bank, c + 1)} for c in channels],
        **_label_source(labels),
    }


def _spectrometer(file: FitsFile, labels: PortLabels) -> Json:
    return {
        "setup": {
            **_keywords(file.primary, "BANK QUADRANT MODE NLAGS FFT NYQUIST SELFTEST"),
            **_keywords(file.table("SAMPLER").header, "POLARIZE NUMSAMP"),
            "correlations": file.table("SAMPLER").nrows,
        },
        "states": _rows_as_dicts(file.table("ACT_STATE")),
        "ports": [
            labels.describe(*row) for row in file.table("PORT").read(["BANK", "PORT"]).tolist()
        ],
        **_label_source(labels),
    }


def _if_file(file: FitsFile) -> Json:
    paths = [asdict(path) for path in read_paths(file)]
    return {"rows": len(paths), "paths": paths}


def _scan_log(file: FitsFile) -> Json:
    scans = logged_scans(file)
    starts = [scan["start"] for scan in scans]
    time = {"first": min(starts), "last": max(starts)} if starts else {}
    return {"rows": file.table("ScanLog").nrows, "time": time, "scans": scans}


def logged_scans(file: FitsFile) -> list[Json]:
    """The scans that a ScanLog lists, each with the devices that wrote a file for it."""
    scans: dict[tuple[str, int], Json] = {}
    for rows in file.table("ScanLog").chunks(["DATE-OBS", "SCAN", "FILEPATH"]):
        for start, number, entry in rows.tolist():
            new_scan = {"number": number, "start": start, "finished": False, "devices": []}
            scan = scans.setdefault((start, number), new_scan)
            if entry.startswith(FINISHED):
                scan["finished"] = True
            elif not entry.startswith(STARTING):
                scan["devices"].append(Path(entry).parent.name)
    return list(scans.values())


def _monitor_log(file: FitsFile) -> Json:
    """The unit and range of each monitor point. Rows without a time are padding, and ignored."""
    if len(file.hdus) < 2:
        raise Malformed("it has no table")
    table = file.hdus[1]
    names = list(table.columns)[1:]
    lowest, highest = dict.fromkeys(names, math.nan), dict.fromkeys(names, math.nan)
    for chunk in table.chunks(["DMJD", *(name for name in names if name != "DMJD")]):
        rows = chunk[_is_time(chunk["DMJD"])]
        for name in names:
            if rows[name].dtype.kind in "biuf":  # flags and numbers, but not text
                values = rows[name].astype(np.float64)
                lowest[name] = np.fmin.reduce(values, axis=None, initial=lowest[name])
                highest[name] = np.fmax.reduce(values, axis=None, initial=highest[name])
    points = [
        {
            "name": name,
            "unit": table.header.get(f"TUNIT{table.columns[name]}"),
            "min": float(f"{lowest[name]:.7g}"),  # the precision of a 1E column
            "max": float(f"{highest[name]:.7g}"),
        }
        for name in names
    ]
    return {"points": points}


def _unknown_file(file: FitsFile) -> Json:
    tables = ", ".join(f"{hdu.name} ({hdu.nrows} rows)" for hdu in file.hdus[1:]) or "none"
    return {"rows": None, "notes": [f"This kind of file is not known. Its tables: {tables}."]}


def _keywords(header: Json, keywords: str) -> Json:
    return {keyword: header[keyword] for keyword in keywords.split() if keyword in header}


def _rows_as_dicts(table: Hdu, columns: str = "") -> list[Json]:
    rows = table.read(columns.split())
    return [dict(zip(rows.dtype.names or (), row, strict=True)) for row in rows.tolist()]


def rows_and_time(file: FitsFile, kind: str) -> Json:
    """The number of rows and the time that they span. Empty if this kind of file has no times."""
    if kind == "log":
        return _span(file.hdus[1], "DMJD", 0)
    if kind not in BACKENDS:
        return {}
    data = file.table("DATA")
    if kind == "CCB":
        return _span(data, "DMJD", CcbReader(file).setup.duration_s)
    if kind == "DCR":
        return _span(data, "TIMETAG", file.primary.get("DURATION", 0))
    # A Spectrometer's row is a number of switching periods, each a number of heartbeats long.
    factors = [data.header.get(keyword, 0) for keyword in ("HBTLNGTH", "HBTPERSW", "SWPERINT")]
    return _span(data, "DMJD", math.prod(factors))


def _span(table: Hdu, column: str, row_s: float) -> Json:
    """The time from the start of the first row to the end of the last, ignoring padding."""
    result: Json = {"rows": table.nrows}
    if not table.nrows:
        return result
    ends = np.concatenate([table.read([column], n, n + 1)[column] for n in (0, table.nrows - 1)])
    if not _is_time(ends).all():  # only then is it worth reading every row
        times = np.concatenate([rows[column].copy() for rows in table.chunks([column])])
        times = times[_is_time(times)]
        ends, padding = np.append(times[:1], times[-1:]), table.nrows - len(times)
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


def without_nan(value: Any) -> Any:
    """JSON has no NaN, so it becomes null."""
    if isinstance(value, dict):
        return {key: without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
