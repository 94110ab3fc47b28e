"""Whether a file is the one that its name says. A file copied over another one fails this."""

from collections.abc import Mapping
from typing import Any

from ccbmgr.archive import gbt
from ccbmgr.archive.file_kinds import kind_of, scheduled_start
from ccbmgr.archive.project_folder import time_in_name
from ccbmgr.base.times import iso
from ccbmgr.fits.reading import FitsFile
from ccbmgr.verify.devices import is_full_date
from ccbmgr.verify.model import Finding, Findings, Rule

# The observatory's software rounds a start time in some places and truncates it in others.
OBSERVATORY_TOLERANCE_S = 1
# If a log's name is taken, as after a step of the clock, it gets the next second that is free.
LOG_TOLERANCE_S = 60


def check(file: FitsFile) -> Findings:
    """A name that is not a time stamp was chosen by a user, and is no fault."""
    primary = file.primary
    named_s, start_s = time_in_name(file.path), scheduled_start(primary)
    malformed_date = "DATE-OBS" in primary and not is_full_date(primary["DATE-OBS"])
    if named_s is None or start_s is None or malformed_date:
        return
    if abs(round(start_s) - named_s) > _tolerance_s(primary):
        keyword = "DATE-OBS" if "DATE-OBS" in primary else "UTCSTART"
        text = (
            f"gives {iso(round(start_s))}, but the file's name says {iso(named_s)}; "
            "another file may have been copied over this one"
        )
        yield Finding(Rule.FILE_NAME, "PRIMARY", keyword, text)


def _tolerance_s(primary: Mapping[str, Any]) -> int:
    if kind_of(primary) == "log":
        return LOG_TOLERANCE_S
    return 0 if gbt.is_ours(primary.get("GBTMCVER")) else OBSERVATORY_TOLERANCE_S
