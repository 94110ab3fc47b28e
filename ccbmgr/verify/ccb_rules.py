"""The rules that compare a CCB file's rows with its headers."""

import numpy as np

from ccbmgr import catalogue
from ccbmgr.analysis.file_checks import FileChecker
from ccbmgr.archive import gbt
from ccbmgr.archive.ccb_format import RUNNING, SETUP_KEYWORDS, setup_from
from ccbmgr.archive.ccb_reader import CcbReader, ScanData
from ccbmgr.archive.check_cards import VERSION_KEYWORD, limits_from
from ccbmgr.archive.file_kinds import scheduled_start
from ccbmgr.archive.trouble_cards import COUNT
from ccbmgr.base.errors import FileError, ParameterError
from ccbmgr.base.times import S_PER_DAY, from_dmjd
from ccbmgr.fits.reading import FitsFile
from ccbmgr.instrument.integrations import OVERFLOW, Batch
from ccbmgr.instrument.plan import End
from ccbmgr.instrument.setup import A, B
from ccbmgr.instrument.troubles import Troubles, describe
from ccbmgr.quality.row_checks import Integers, RowRules
from ccbmgr.quality.window import diodes_lit
from ccbmgr.verify.model import Finding, Findings, Rule
from ccbmgr.verify.row_findings import Tally

# These are reported row by row, under rules of their own.
_TALLIED = {catalogue.DATA_TIME.id, catalogue.DATA_LEAP_SECOND.id, catalogue.DATA_CAL_FLAGS.id}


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

    known_rules = file.primary.get(VERSION_KEYWORD) in range(1, catalogue.RULES_VERSION + 1)
    if known_rules and limits_from(file.primary) is None:
        text = "is present, but the limits in the other CHK cards are illegal"
        yield Finding(Rule.CCB_SETUP, "PRIMARY", VERSION_KEYWORD, text)

    reader = CcbReader(file)
    if reader.phases != setup.phases:
        found, derived = ([tuple(p) for p in phases] for phases in (reader.phases, setup.phases))
        text = f"the states are {found}, but ACTPSW, INPSWSTA and INPSWSTB give {derived}"
        yield Finding(Rule.CCB_STATES, "CCBSTATE", "PHIA, PHIB", text)
    yield from _check_start_and_end(reader)
    try:
        checker = FileChecker(reader, {})
    except FileError:
        return  # other rules report an illegal port or slave, and the rows mean nothing with one
    if reader.phases == setup.phases:
        yield from _check_rows(reader, checker)


def _check_start_and_end(reader: CcbReader) -> Findings:
    header, scheduled_s = reader.table.header, scheduled_start(reader.file.primary)
    if header.get("SCANEND") == RUNNING and "CHECKSUM" in header:
        yield Finding(Rule.KEYWORD_VALUE, "DATA", "SCANEND", "is running, but the file is closed")
    if scheduled_s is not None and "UTDSTART" in header:
        # A scan can start late, but not by a day.
        days = (from_dmjd(header["UTDSTART"]) + header.get("UTCSTART", 0) - scheduled_s) / S_PER_DAY
        if abs(days) > 1:
            yield Finding(Rule.CCB_START, "DATA", "UTDSTART", f"is {days:+.1f} days from DATE-OBS")


def _check_rows(reader: CcbReader, checker: FileChecker) -> Findings:
    tally, off = Tally("DATA"), checker.limits.off
    # A row's place in the cal cycle depends on its number, which a file does not hold. Its time
    # gives the number unless the stamps are wrong, and counting does unless rows were removed.
    flags_by_time, flags_by_count = _CalFlags(checker.rules), _CalFlags(checker.rules)
    next_by_time = 0
    for rows in reader.chunks():
        batch = reader.as_batch(rows)
        numbers_by_time = batch["number"].astype(np.int64)
        checker.see(batch)
        flags_by_time.add(batch, numbers_by_time)
        flags_by_count.add(batch, batch["number"].astype(np.int64))
        if catalogue.DATA_TIME.id not in off:
            _tally_times(tally, batch, numbers_by_time, reader, checker.rules)
        _tally_overflows(tally, rows, reader)
        tally.advance(len(batch))
        next_by_time = int(numbers_by_time[-1]) + 1

    yield from tally.findings()
    can_number = checker.stamps_give_numbers or not reader.missing
    if can_number and catalogue.DATA_CAL_FLAGS.id not in off:
        yield from min(flags_by_time, flags_by_count, key=lambda f: f.wrong).tally.findings()
    mistimed = not checker.troubles.keys().isdisjoint(
        {catalogue.DATA_TIME.id, catalogue.DATA_LEAP_SECOND.id}
    )
    yield from _check_missing(reader, next_by_time if mistimed else checker.numbering.next_number)
    expected = _troubles_to_expect(reader)
    if mistimed or not can_number:
        expected -= {catalogue.DATA_UNUSABLE.id}
    yield from _check_troubles(reader, {n: t for n, t in checker.troubles.items() if n in expected})


class _CalFlags:
    """Tallies the rows whose cal flags are wrong, under one way of numbering the rows."""

    def __init__(self, rules: RowRules) -> None:
        self._rules = rules
        self.tally, self.wrong = Tally("DATA"), 0

    def add(self, batch: Batch, numbers: Integers) -> None:
        diodes, _ = self._rules.flag_errors(diodes_lit(batch), batch["usable"], numbers)
        for column, diode in (("CALA", A), ("CALB", B)):
            problem = "does not follow the cal cycle in the header"
            self.tally.add(Rule.CCB_CAL, column, problem, diodes & diode != 0)
        self.tally.advance(len(batch))
        self.wrong += int(np.count_nonzero(diodes))


def _tally_times(
    tally: Tally, batch: Batch, numbers: Integers, reader: CcbReader, rules: RowRules
) -> None:
    mistimed = rules.mistimed(rules.time_errors_ns(batch, numbers, reader.start_ns))
    problem = f"is not a whole number of {reader.setup.duration_s:g} s steps from the scan's start"
    tally.add(Rule.CCB_TIME_STEP, "DMJD", problem, mistimed)


def _tally_overflows(tally: Tally, rows: ScanData, reader: CcbReader) -> None:
    values, flagged, marker = rows.data.data, rows.overflow, reader.layout.overflow_value
    has_marker = values == marker
    # We have no specification that says what another writer's `archive` layout puts there.
    if not gbt.is_ours(reader.file.primary.get("GBTMCVER")):
        has_marker |= values == OVERFLOW
    for problem, wrong in (
        (f"is T where DATA is not {marker}", flagged & ~has_marker),
        ("is F where DATA holds the overflow marker", ~flagged & (values == OVERFLOW)),
    ):
        tally.add(Rule.CCB_OVERFLOW, "OVRFLOW", problem, wrong.any(axis=(1, 2)))


def _troubles_to_expect(reader: CcbReader) -> set[str]:
    """The troubles that the file's writer must have recorded, if the rows show them."""
    primary, recorded = reader.file.primary, reader.troubles or {}
    if catalogue.CHECKS_FAILED.id in recorded:
        return {catalogue.SCAN_GAPS.id}
    version = primary.get(VERSION_KEYWORD, 0)
    known_rules = version in range(catalogue.RULES_VERSION + 1) and limits_from(primary) is not None
    # After a restart, or when rows were dropped, the daemon did not see the rows as we see them.
    same_rows = {catalogue.SCAN_RESUMED.id, catalogue.SCAN_BUFFER_FULL.id}.isdisjoint(recorded)
    newest = version if known_rules and same_rows else 0
    checks = {check.id for check in catalogue.CHECKS.values() if check.rules_version <= newest}
    return (checks - _TALLIED) | {catalogue.SCAN_GAPS.id}


def _check_troubles(reader: CcbReader, shown: Troubles) -> Findings:
    """A file that records its troubles must not leave out one that its rows show."""
    if (recorded := reader.troubles) is None:
        return
    if (count := reader.table.header[COUNT]) != len(recorded):
        text = f"is {count!r}, but {len(recorded)} TROUBn cards can be read"
        yield Finding(Rule.CCB_TROUBLES, "DATA", COUNT, text)
    # We compare ports and not ids, since an older release may have named another root cause.
    named = {port for trouble in recorded.values() for port in trouble.ports}
    for name, trouble in shown.items():
        if not (recorded and named.issuperset(trouble.ports)):
            text = f"the rows show {describe(name, trouble)}, which the header leaves out"
            yield Finding(Rule.CCB_TROUBLES, "DATA", COUNT, text)


def _check_missing(reader: CcbReader, next_number: int) -> Findings:
    """NMISSING must agree with the gaps between the rows, and with the length of the scan."""
    header, nrows = reader.table.header, reader.table.nrows
    if "NMISSING" not in header:
        return
    missing, planned, end = header["NMISSING"], header.get("NPLANNED"), header.get("SCANEND")
    least = most = in_gaps = next_number - nrows
    if isinstance(planned, int):
        # Integrations lost after the last row leave no gap, so only the plan can bound them.
        most = planned - nrows
        if end == End.COMPLETE and next_number <= planned:
            least = most
    if not least <= missing <= most:
        plan = f", and the scan is {end} with {nrows} of {planned} rows" if planned else ""
        text = f"is {missing}, but the gaps in DMJD come to {in_gaps}{plan}"
        yield Finding(Rule.CCB_MISSING, "DATA", "NMISSING", text)
