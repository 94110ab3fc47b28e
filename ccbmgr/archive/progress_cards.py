"""The cards of a CCB file's DATA header that change as its scan goes on."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ccbmgr.archive.ccb_format import RUNNING
from ccbmgr.archive.trouble_cards import trouble_cards, troubles_from
from ccbmgr.base.errors import FileError, cause_of
from ccbmgr.base.times import MJD_OF_UNIX_EPOCH, NS_PER_DAY, NS_PER_S, utc
from ccbmgr.fits.header import Card, card_text
from ccbmgr.fits.stream import last_header
from ccbmgr.instrument.plan import End, Progress


def progress_cards(progress: Progress) -> list[Card]:
    return [
        *end_cards(progress.missing, progress.end, progress.reason),
        *trouble_cards(progress.troubles),
    ]


def end_cards(missing: int, end: End | None, reason: str) -> list[Card]:
    return [
        Card("NMISSING", missing, "integrations spanned that have no row"),
        Card("SCANEND", end.value if end else RUNNING, "how the scan ended"),
        Card("ENDCAUSE", card_text(reason), "why, if there is more to say"),
    ]


def true_start_ns(header: Mapping[str, Any]) -> int:
    """When integration 0 really began, as Unix time."""
    day = int(header["UTDSTART"]) - MJD_OF_UNIX_EPOCH
    return day * NS_PER_DAY + round(float(header["UTCSTART"]) * NS_PER_S)


def read_progress(path: Path) -> tuple[int, Progress] | None:
    """The row count and progress in the header of one of our CCB files. None if there is no file.

    This does not use fitsio, which would stop every thread if the disk stalled.
    """
    try:
        with path.open("rb") as file:
            header = last_header(file.fileno())[1].values()
        utc(true_start_ns(header) / NS_PER_S)  # raises if the start is not a possible date
        return int(header["NAXIS2"]), Progress(
            start_ns=true_start_ns(header),
            missing=int(header["NMISSING"]),
            troubles=troubles_from(header) or {},
            end=None if header["SCANEND"] == RUNNING else End(str(header["SCANEND"])),
            reason=str(header["ENDCAUSE"]),
        )
    except FileNotFoundError:
        return None
    except OSError as error:
        raise FileError(f"cannot read {path}: {cause_of(error)}") from None
    except (KeyError, ValueError, OverflowError):
        raise FileError(f"cannot read {path}: its DATA header is damaged") from None
