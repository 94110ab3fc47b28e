"""The rules of the Spectrometer, log and ScanLog files that relate one part to another."""

import collections
from pathlib import Path

import numpy as np

from ccbmgr.archive.project_folder import ProjectFolder
from ccbmgr.base.times import S_PER_DAY
from ccbmgr.fits.reading import FitsFile
from ccbmgr.verify.model import Finding, Findings, Rule
from ccbmgr.verify.row_findings import Tally


def samplers(file: FitsFile) -> Findings:
    ports = set(file.table("PORT").read(["BANK", "PORT"]).tolist())
    table = file.table("SAMPLER")
    inputs = {side: table.read([f"BANK_{side}", f"PORT_{side}"]).tolist() for side in "AB"}
    tally = Tally(table.name)
    for side, named in inputs.items():
        unknown = np.array([port not in ports for port in named], dtype=bool)
        tally.add(Rule.SAMPLER_PORT, f"PORT_{side}", "is not in the PORT table", unknown)
    if table.header.get("POLARIZE") == "AUTO":
        crossed = np.array([a != b for a, b in zip(*inputs.values(), strict=True)], dtype=bool)
        tally.add(Rule.SAMPLER_AUTO, "POLARIZE", "is AUTO, but two ports are correlated", crossed)
    yield from tally.findings()


def actual_states(file: FitsFile) -> Findings:
    table = file.table("ACT_STATE")
    rows = table.read()
    switching = sum(len(np.unique(rows[name])) > 1 for name in table.columns)
    if not len(rows) == len(set(rows.tolist())) == 2**switching:
        text = f"{switching} signals switch, so there must be {2**switching} different rows"
        yield Finding(Rule.ACT_STATE_ROWS, table.name, "NAXIS2", text)


def log_start(file: FitsFile) -> Findings:
    start = file.primary.get("UTSTART")
    for first in file.hdus[1].read(["DMJD"], 0, 1)["DMJD"].tolist():
        if start is not None and abs(first - start) * S_PER_DAY > 1:
            text = f"is {start}, but the first sample is at {first}"
            yield Finding(Rule.LOG_START, "PRIMARY", "UTSTART", text)


def listed_files(file: FitsFile) -> Findings:
    """Every file that a ScanLog lists must be there.

    Entries read ./PROJECT/DEVICE/NAME. PROJECT is ignored, since the folder may have been renamed.
    """
    table = file.table("ScanLog")
    project = ProjectFolder(file.path.parent)
    # Each file once, although a receiver's cal file is listed again for every scan.
    entries = dict.fromkeys(
        entry for rows in table.chunks(["FILEPATH"]) for entry in rows["FILEPATH"].tolist()
    )
    absent: dict[str, list[str]] = collections.defaultdict(list)
    for entry in entries:
        device, name = Path(entry).parent.name, Path(entry).name
        is_file = "/" in entry  # the other entries mark a scan's start and end
        if is_file and not project.find(device, name):
            absent[device].append(entry)
    for device, (first, *others) in absent.items():
        more = f", nor are {len(others)} more of {device}" if others else ""
        yield Finding(Rule.LISTED_FILE, table.name, "FILEPATH", f"{first} is not there{more}")
