"""Makes a scan's record from its file's headers, for a scan that the saved state has lost."""

from pathlib import Path

from ccbmgr.archive.ccb_format import setup_from
from ccbmgr.archive.progress_cards import read_progress
from ccbmgr.base.errors import FileError, cause_of
from ccbmgr.base.times import NS_PER_S, from_iso
from ccbmgr.fits.header import read_primary
from ccbmgr.fits.stream import last_header
from ccbmgr.history.record import ScanRecord


def record_from_file(path: Path) -> ScanRecord:
    """This does not use fitsio, which would stop every thread if the disk stalled."""
    try:
        primary = read_primary(path)
        with path.open("rb") as file:
            expected = last_header(file.fileno())[1].integer("NPLANNED")
        rows, progress = read_progress(path) or (0, None)
        if progress is None:
            raise OSError("it has been removed")
        setup, start = setup_from(primary.values()), primary.text("DATE-OBS")
        return ScanRecord(
            number=primary.integer("SCAN"),
            path=str(path),
            start=start,
            project=primary.text("PROJID"),
            source=primary.text("OBJECT"),
            tint=setup.duration_s,
            expected=expected,
            rows=rows,
            missing=progress.missing,
            end=progress.end,
            reason=progress.reason,
            part=primary.integer("PART") or 1,
            late_s=max(0, round(progress.start_ns / NS_PER_S - from_iso(start))),
            selftest=setup.selftest,
            simulated=bool(primary.integer("SIMULATE")),
        ).with_troubles(progress.troubles)
    except (OSError, ValueError) as error:
        raise FileError(f"cannot read {path}: {cause_of(error)}") from None
