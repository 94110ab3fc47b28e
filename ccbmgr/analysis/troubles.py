"""The troubles of a finished scan."""

from collections.abc import Mapping

from ccbmgr.archive.ccb_format import cal_a_from
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.instrument.setup import Diode
from ccbmgr.instrument.troubles import Trouble
from ccbmgr.quality.file_checks import FileChecker
from ccbmgr.quality.row_layout import RowLayout


def troubles_of(reader: CcbReader, diodes: Mapping[int, Diode]) -> dict[str, Trouble]:
    """Those that the header records or, if it keeps no record, those that the rows show.

    `diodes` has the diode of each port's own feed, as far as that is known.
    """
    if reader.troubles is not None:
        return reader.troubles
    cal_a = cal_a_from(reader.file.primary)
    view = RowLayout.of_file(reader.setup, reader.ports, reader.slaves, cal_a, diodes)
    judge = FileChecker(view, reader.start_ns)
    for rows in reader.chunks():
        judge.see(reader.as_batch(rows))
    return judge.troubles
