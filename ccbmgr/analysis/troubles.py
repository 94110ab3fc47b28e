"""The troubles of a scan that has been written to a file."""

from collections.abc import Mapping

from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.archive.check_settings_reader import read_check_settings
from ccbmgr.instrument.setup import Diode
from ccbmgr.instrument.troubles import Trouble
from ccbmgr.quality.file_checks import FileChecker


def troubles_of(reader: CcbReader, diodes: Mapping[int, Diode]) -> dict[str, Trouble]:
    """The troubles that the header records or, if it keeps no record, that the rows show.

    `diodes` gives the diode of each port's own feed, for a file that does not record them.
    """
    if reader.troubles is not None:
        return reader.troubles
    checker = FileChecker(read_check_settings(reader, diodes))
    for rows in reader.chunks():
        checker.see(reader.as_batch(rows))
    return checker.troubles
