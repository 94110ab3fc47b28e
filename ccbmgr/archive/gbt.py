"""The primary header cards and the file names that Software Project Note 4 gives all GBT files."""

from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path

from ccbmgr.base.times import iso, utc
from ccbmgr.fits.header import Card, Header
from ccbmgr.fits.table import finished_hdu
from ccbmgr.instrument.plan import ScanPlan

WRITER = "ccbmgr"  # GBTMCVER starts with this in every file that we write
SCAN_LOG_NAME = "ScanLog.fits"
IF_FOLDER = "IF"
TELESCOPE = Card("TELESCOP", "NRAO_GBT", "Robert C. Byrd Green Bank Telescope")

_RELEASE = f"{WRITER}-{version('ccbmgr')}"
_BUILT = iso(Path(__file__).stat().st_mtime)


def file_name(unix_s: float) -> str:
    return utc(unix_s).strftime("%Y_%m_%d_%H:%M:%S.fits")


def scan_path(data_dir: Path, project: str, folder: str, start_s: float) -> Path:
    return data_dir / project / folder / file_name(start_s)


def is_ours(gbtmcver: object) -> bool:
    return str(gbtmcver).startswith(WRITER)


def primary_hdu(instrument: str, fitsver: str, simulated: bool, cards: Iterable[Card]) -> bytes:
    header = Header(
        [
            Card("SIMPLE", True, "conforms to the FITS standard"),
            Card("BITPIX", 8, "bits in a pixel"),
            Card("NAXIS", 0, "no image follows"),
            Card("EXTEND", True, "extensions follow"),
            Card("ORIGIN", "NRAO Green Bank"),
            Card("INSTRUME", instrument, "device or program that made the data"),
            Card("GBTMCVER", _RELEASE, "release of the control software"),
            Card("FITSVER", fitsver, "version of this file's definition"),
            Card("DATEBLD", _BUILT, "when the software was installed"),
            Card("SIMULATE", int(simulated), "1 if the data come from a simulator"),
            *cards,
        ]
    )
    return finished_hdu(header)


def date_cards(unix_s: float, meaning: str) -> list[Card]:
    return [Card("DATE-OBS", iso(unix_s), meaning), Card("TIMESYS", "UTC", "scale of all times")]


def project_card(project: str) -> Card:
    return Card("PROJID", project, "manager parameter projectId")


def scan_cards(plan: ScanPlan) -> list[Card]:
    return [
        *date_cards(plan.start_s, "scheduled start of the scan"),
        TELESCOPE,
        Card("OBJECT", plan.source, "manager parameter source"),
        project_card(plan.project),
        Card("OBSID", plan.obsid, "manager parameter scanId"),
        Card("SCAN", plan.number, "manager parameter scanNumber"),
    ]
