"""The CCB's rules that hold the rows to the header."""

from ccbmgr.archive import gbt
from ccbmgr.archive.ccb_format import RUNNING, SETUP_KEYWORDS, cal_a_from, setup_from
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.archive.file_kinds import scheduled_start
from ccbmgr.archive.trouble_cards import COUNT
from ccbmgr.base.errors import ParameterError
from ccbmgr.base.times import S_PER_DAY, from_dmjd
from ccbmgr.fits.reading import FitsFile
from ccbmgr.health import catalogue, data_catalogue
from ccbmgr.instrument.integrations import OVERFLOW
from ccbmgr.instrument.plan import End
from ccbmgr.instrument.setup import NPORTS_MAX, NSLAVES, A, B, Setup
from ccbmgr.instrument.troubles import Troubles, describe
from ccbmgr.quality import row_checks
from ccbmgr.quality.file_checks import FileChecker
from ccbmgr.quality.row_layout import RowLayout
from ccbmgr.verify.model import Finding, Findings, Rule
from ccbmgr.verify.row_findings import Tally

# The troubles that need neither the limits nor the cabling, and have no rule of their own.
_WHATEVER_THE_LIMITS = {
    kind.id
    for kind in (
        data_catalogue.DATA_SLAVE,
        data_catalogue.DATA_OVERFLOW,
        data_catalogue.DATA_STUCK,
        data_catalogue.DATA_PATTERN,
        data_catalogue.DATA_UNUSABLE,
        catalogue.SCAN_GAPS,
    )
}


def check(file: FitsFile) -> Findings:
    try:
        setup = setup_from(file.primary)
    except ParameterError as error:
        keyword, _, text = str(error).partition(": ")
        if keyword in file.primary:
            yield Finding(Rule.CCB_SETUP, "PRIMARY", keyword, text)
        return
    for keyword in ("CALCYCLN", "INTEGRAT"):
        found, derived = file.primary.get(keyword), getattr(setup, SETUP_KEYWORDS[keyword][0])
        if found not in (derived, None):
            text = f"is {found}, but the other keywords give {derived}"
            yield Finding(Rule.CCB_SETUP, "PRIMARY", keyword, text)

    reader = CcbReader(file)
    if reader.phases != setup.phases:
        found, derived = ([tuple(p) for p in phases] for phases in (reader.phases, setup.phases))
        text = f"the states are {found}, but ACTPSW, INPSWSTA and INPSWSTB give {derived}"
        yield Finding(Rule.CCB_STATES, "CCBSTATE", "PHIA, PHIB", text)
    yield from _check_start_and_end(reader)
    yield from _check_rows(reader, setup)


def _check_start_and_end(reader: CcbReader) -> Findings:
    header, scheduled_s = reader.table.header, scheduled_start(reader.file.primary)
    if header.get("SCANEND") == RUNNING and "CHECKSUM" in header:
        yield Finding(Rule.KEYWORD_VALUE, "DATA", "SCANEND", "is running, but the file is closed")
    if scheduled_s is not None and "UTDSTART" in header:
        # A scan can start late, but not by a day.
        days = (from_dmjd(header["UTDSTART"]) + header.get("UTCSTART", 0) - scheduled_s) / S_PER_DAY
        if abs(days) > 1:
            yield Finding(Rule.CCB_START, "DATA", "UTDSTART", f"is {days:+.1f} days from DATE-OBS")


def _check_rows(reader: CcbReader, setup: Setup) -> Findings:
    view = RowLayout.of_file(
        setup, reader.ports, reader.slaves, cal_a_from(reader.file.primary), {}
    )
    legal = all(
        1 <= port.number <= NPORTS_MAX and 0 <= port.slave < NSLAVES for port in view.inputs
    )
    if not legal or reader.phases != setup.phases:
        return  # that has been reported, and without them the rows mean nothing
    marker, start_ns = reader.layout.overflow_value, reader.start_ns
    # No specification that we could read says what another writer's `archive` layout puts there.
    also = marker if gbt.is_ours(reader.file.primary.get("GBTMCVER")) else OVERFLOW
    off_step = f"is not a whole number of {setup.duration_s:g} s steps from the scan's start"
    tally, judge = Tally("DATA"), FileChecker(view, start_ns)
    spanned = 0
    for rows in reader.chunks():
        judge.see(batch := reader.as_batch(rows))
        errors_ns = row_checks.time_errors_ns(batch, start_ns, setup)
        tally.add(Rule.CCB_TIME_STEP, "DMJD", off_step, row_checks.off_step(errors_ns))
        diodes = row_checks.wrong_diodes(batch, view.cal_steps)
        for column, diode in (("CALA", A), ("CALB", B)):
            wrong = diodes & diode != 0
            tally.add(Rule.CCB_CAL, column, "does not follow the cal cycle in the header", wrong)
        values, flagged = rows.data.data, rows.overflow
        for problem, wrong in (
            (f"is T where DATA is not {marker}", flagged & (values != marker) & (values != also)),
            ("is F where DATA holds the overflow marker", ~flagged & (values == OVERFLOW)),
        ):
            tally.add(Rule.CCB_OVERFLOW, "OVRFLOW", problem, wrong.any(axis=(1, 2)))
        tally.advance(len(batch))
        spanned = int(batch["number"][-1]) + 1
    # A row's place in the cal cycle comes from its time, so wrong times would blame good flags.
    timed = judge.troubles.keys().isdisjoint(
        {data_catalogue.DATA_TIME.id, data_catalogue.DATA_LEAP_SECOND.id}
    )
    yield from (each for each in tally.findings() if timed or each.rule != Rule.CCB_CAL)
    yield from _check_missing(reader, spanned)
    yield from _check_troubles(reader, judge.troubles)


def _check_troubles(reader: CcbReader, shown: Troubles) -> Findings:
    """A file that records its troubles must not leave out one that its rows show."""
    if (recorded := reader.troubles) is None:
        return
    if (count := reader.table.header[COUNT]) != len(recorded):
        text = f"is {count!r}, but {len(recorded)} TROUBn cards can be read"
        yield Finding(Rule.CCB_TROUBLES, "DATA", COUNT, text)
    # By ports and not by name: with other limits, a port can have had another root cause.
    named = {port for trouble in recorded.values() for port in trouble.ports}
    for name, trouble in shown.items():
        if name in _WHATEVER_THE_LIMITS and not (recorded and named.issuperset(trouble.ports)):
            text = f"the rows show {describe(name, trouble)}, which the header leaves out"
            yield Finding(Rule.CCB_TROUBLES, "DATA", COUNT, text)


def _check_missing(reader: CcbReader, spanned: int) -> Findings:
    """Integrations lost after the last row leave no gap, so only the plan can bound them."""
    header, nrows = reader.table.header, reader.table.nrows
    if "NMISSING" not in header:
        return
    missing, planned, end = header["NMISSING"], header.get("NPLANNED"), header.get("SCANEND")
    least = most = spanned - nrows
    if isinstance(planned, int):
        most = planned - nrows
        least = most if end == End.COMPLETE and spanned <= planned else least
    if not least <= missing <= most:
        plan = f", and the scan is {end} with {nrows} of {planned} rows" if planned else ""
        text = f"is {missing}, but the gaps in DMJD come to {spanned - nrows}{plan}"
        yield Finding(Rule.CCB_MISSING, "DATA", "NMISSING", text)
