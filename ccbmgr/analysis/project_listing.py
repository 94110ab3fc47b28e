"""A line for each scan of many. It reads headers and few rows, so a project lists quickly."""

from pathlib import Path

from ccbmgr.analysis.summary import Json, rows_and_time, scan_facts, troubles_as_json
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.archive.file_kinds import BACKENDS, kind_of
from ccbmgr.fits.reading import open_fits

_FACTS = ("project", "device", "number", "start", "source")


def scan_line(path: Path) -> Json | None:
    """None if it is not a backend's file. What a file does not record is None. Raises FileError."""
    with open_fits(path) as file:
        if (kind := kind_of(file.primary)) not in BACKENDS:
            return None
        facts, table = scan_facts(file.primary), file.table("DATA")
        reader = CcbReader(file) if kind == "CCB" else None
        missing = table.header.get("NMISSING")
        if reader and missing is not None:
            length_s = round((table.nrows + missing) * reader.setup.duration_s, 4)
        else:
            length_s = rows_and_time(file, kind).get("time", {}).get("span_s")
        troubles = reader.troubles if reader else None
        return {
            "file": str(path),
            **{name: facts.get(name) for name in _FACTS},
            "length_s": length_s,
            "end": table.header.get("SCANEND"),
            "missing": missing,
            "troubles": None if troubles is None else troubles_as_json(troubles),
            "simulated": facts.get("simulated"),
            "selftest": bool(file.primary.get("SELFTEST")),
        }
