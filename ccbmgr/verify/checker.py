"""Checking one file against the rules that `devices` gives for its kind."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccbmgr.archive import cal_file
from ccbmgr.archive.file_kinds import (
    BACKENDS,
    device_of,
    kind_of,
    part_of,
    project_of,
    scheduled_start,
)
from ccbmgr.base.errors import FileError
from ccbmgr.fits.reading import FitsFile, Hdu, open_fits
from ccbmgr.verify import file_names, integrity, other_rules
from ccbmgr.verify.devices import NOTE_4, rules_for
from ccbmgr.verify.known_departures import marked_if_known
from ccbmgr.verify.model import (
    ABSENT,
    PRESENT,
    Col,
    Device,
    Finding,
    Findings,
    Key,
    Legal,
    Rule,
    Table,
)
from ccbmgr.verify.row_findings import Tally

_TYPE_WORDS = {str: "text", int: "an integer", float: "a real number", bool: "T or F"}
# After one of these findings, the rules that read the rows could not run or would only mislead.
_UNREADABLE = {
    Rule.HDU_MISSING,
    Rule.COLUMN_MISSING,
    Rule.COLUMN_TYPE,
    Rule.AXES,
    Rule.KEYWORD_TYPE,
}


class NumberedScan(NamedTuple):
    project: object
    number: object
    part: int
    start_s: float


@dataclass
class Report:
    path: Path
    kind: str | None = None
    being_written: bool = False
    findings: list[Finding] = field(default_factory=list)
    error: str | None = None  # why the file could not be checked
    device: str = ""
    scan: NumberedScan | None = None  # set if no other scan should have the same number
    project_id: str = ""  # set if the other files of its project should have the same PROJID

    @property
    def ok(self) -> bool:
        return not (self.findings or self.error)

    @property
    def sound(self) -> bool:
        """Nothing is wrong with the file, apart from known departures."""
        return not self.error and all(finding.known for finding in self.findings)


def verify_file(path: Path, in_project: bool = False) -> Report:
    """With `in_project`, a ScanLog is also checked against the files around it."""
    report = Report(path)
    try:
        with open_fits(path) as file:
            report.kind, report.device = kind_of(file.primary), device_of(file.primary)
            report.scan, report.project_id = _numbered_scan(file.primary), _project_id(file)
            device = rules_for(report.kind, file)
            report.findings += (marked_if_known(f, file.primary) for f in _check_form(file, device))
            report.findings += file_names.check(file)
            if not any(finding.rule in _UNREADABLE for finding in report.findings):
                for check in device.checks:
                    report.findings += check(file)
                if in_project and report.kind == "ScanLog":
                    report.findings += other_rules.listed_files(file)
            report.being_written = integrity.is_being_written(file)
            if not report.being_written:
                report.findings += integrity.check(file)
    except FileError as error:
        report.error = str(error)
    return report


def _numbered_scan(primary: Mapping[str, Any]) -> NumberedScan | None:
    """None for a self-test, which takes no number of its own.

    Only a backend's file says whether it was a self-test, so other devices' files get None too.
    """
    start_s = scheduled_start(primary)
    is_observation = kind_of(primary) in BACKENDS and not primary.get("SELFTEST")
    if not is_observation or start_s is None or "SCAN" not in primary:
        return None
    return NumberedScan(project_of(primary), primary["SCAN"], part_of(primary), start_s)


def _project_id(file: FitsFile) -> str:
    """Empty for a receiver's cal file, which people copy from one project to the next."""
    project_id = file.primary.get("PROJID")
    return project_id if isinstance(project_id, str) and not file.find(cal_file.TABLE) else ""


def _check_form(file: FitsFile, device: Device) -> Findings:
    """The rules that are given as data."""
    yield from _check_keys(file, file.hdus[0], device.keys)
    if not device.departures:
        yield from _check_key_order(file, device)
    for name, rules in device.tables.items():
        if hdu := file.find(name):
            yield from _check_table(file, hdu, rules)
        else:
            yield Finding(Rule.HDU_MISSING, name, "", "the table is missing")
    found = [hdu.name for hdu in file.hdus[1:] if hdu.name in device.tables]
    if device.ordered and found != [name for name in device.tables if name in found]:
        order = ", ".join(device.tables)
        yield Finding(Rule.HDU_ORDER, found[0], "", f"the tables must come in the order {order}")
    yield from _find_departures(file, device)


def _check_keys(file: FitsFile, hdu: Hdu, keys: Mapping[str, Key]) -> Findings:
    for name, key in keys.items():
        value = hdu.header.get(name)
        counted = file.find(key.rows_of) if key.rows_of else None
        if name not in hdu.header:
            if key.required:
                yield Finding(Rule.KEYWORD_MISSING, hdu.name, name, "the keyword is missing")
        elif type(value) not in key.types:
            wanted = " or ".join(_TYPE_WORDS[kind] for kind in key.types)
            yield Finding(Rule.KEYWORD_TYPE, hdu.name, name, f"is {value!r}, not {wanted}")
        elif key.legal and value not in key.legal:
            yield Finding(
                Rule.KEYWORD_VALUE, hdu.name, name, f"is {value!r}, not {key.legal.words}"
            )
        elif counted and value != counted.nrows:
            text = f"is {value}, but {counted.name} has {counted.nrows} rows"
            yield Finding(Rule.ROW_COUNT, hdu.name, name, text)


def _check_key_order(file: FitsFile, device: Device) -> Findings:
    found = [name for name in file.primary if name in NOTE_4 and name in device.keys]
    for name, wanted in zip(found, (name for name in NOTE_4 if name in found), strict=True):
        if name != wanted:
            yield Finding(Rule.KEYWORD_ORDER, "PRIMARY", name, f"Note 4 has {wanted} before it")
            return


def _check_table(file: FitsFile, hdu: Hdu, rules: Table) -> Findings:
    yield from _check_keys(file, hdu, rules.keys)
    well_formed = set()
    for name, column in rules.columns.items():
        if not (column.required or name in hdu.columns):
            continue
        findings = list(_check_column(file, hdu, name, column))
        yield from findings
        if not findings:
            well_formed.add(name)
    names = list(hdu.columns)
    for name, index, place in (("DMJD", 0, "first"), ("DATA", -1, "last")):
        if name in rules.columns and name in names and names[index] != name:
            yield Finding(Rule.COLUMN_ORDER, hdu.name, name, f"must be the {place} column")
    yield from _check_rows(hdu, rules, well_formed)


def _check_column(file: FitsFile, hdu: Hdu, name: str, column: Col) -> Findings:
    if (number := hdu.columns.get(name)) is None:
        yield Finding(Rule.COLUMN_MISSING, hdu.name, name, "the column is missing")
        return
    tform = str(hdu.header[f"TFORM{number}"])
    repeat, code = _parse_form(tform)
    if column.form.isalpha():
        right = code in column.form
    else:
        right = (repeat, code) in map(_parse_form, column.form.split(" or "))
    if not right:
        wanted = " or ".join(column.form) if column.form.isalpha() else column.form
        yield Finding(Rule.COLUMN_TYPE, hdu.name, name, f"TFORM{number} is {tform}, not {wanted}")
    if (tzero := hdu.header.get(f"TZERO{number}", 0)) != column.tzero:
        text = f"TZERO{number} is {tzero}, not {column.tzero}"
        yield Finding(Rule.COLUMN_TYPE, hdu.name, name, text)
    if column.axes:
        yield from _check_axes(file, hdu, name, column, repeat)


def _parse_form(tform: str) -> tuple[int, str]:
    repeat, code = re.findall(r"\s*(\d*)(.?)", tform)[0]
    return int(repeat or 1), code


def _check_axes(file: FitsFile, hdu: Hdu, name: str, column: Col, repeat: int) -> Findings:
    number = hdu.columns[name]
    tdim, tdesc = (hdu.header.get(f"{keyword}{number}") for keyword in ("TDIM", "TDESC"))
    named = tdesc is not None or column.tdesc_required
    if column.tdesc and named and str(tdesc).replace(" ", "") != column.tdesc:
        text = f"TDESC{number} is {tdesc or 'missing'}, not {column.tdesc}"
        yield Finding(Rule.AXIS_NAMES, hdu.name, name, text)
    sizes = [_axis_length(file, axis) for axis in column.axes]
    if not all(isinstance(size, int) for size in sizes):
        return  # the missing table or keyword has its own finding
    found = [int(size) for size in re.findall(r"\d+", str(tdim))]
    # Note 5 also describes INTEGRAT with one more axis, of length 1, in front.
    if found not in (sizes, [1, *sizes]) or repeat != math.prod(found):
        wanted = f"({','.join(map(str, sizes))})"
        text = f"TDIM{number} is {tdim or 'missing'} for {repeat} values, but "
        yield Finding(Rule.AXES, hdu.name, name, f"{text}{' and '.join(column.axes)} give {wanted}")


def _axis_length(file: FitsFile, axis: str) -> object:
    """The number of rows in the table of this name, or else the primary keyword's value."""
    table = file.find(axis)
    return table.nrows if table else file.primary.get(axis)


def _check_rows(hdu: Hdu, rules: Table, well_formed: set[str]) -> Findings:
    """The rules on values. They are applied only to the columns that are `well_formed`."""
    legal_values = {
        name: column.legal
        for name, column in rules.columns.items()
        if column.legal and name in well_formed
    }
    must_rise = rules.rising in well_formed
    must_be_unique = bool(rules.unique) and well_formed.issuperset(rules.unique)
    if not (legal_values or must_rise or must_be_unique):
        return
    tally = Tally(hdu.name)
    previous = -np.inf
    seen: set[tuple[object, ...]] = set()
    for rows in hdu.chunks():
        for name, legal in legal_values.items():
            tally.add(Rule.COLUMN_VALUE, name, f"is not {legal.words}", _illegal(rows[name], legal))
        repeated = np.zeros(len(rows), bool)
        if must_be_unique:
            repeated = _repeated(rows[list(rules.unique)].tolist(), seen)
            tally.add(Rule.DUPLICATE_ROW, rules.unique[-1], "repeats an earlier row", repeated)
        if must_rise:
            risen = np.diff(rows[rules.rising], prepend=previous) > 0
            out_of_order = ~risen & ~repeated  # a repeated row already has its finding
            problem = "does not rise from the row before"
            tally.add(Rule.ROW_ORDER, rules.rising, problem, out_of_order)
            previous = rows[rules.rising][-1]
        tally.advance(len(rows))
    yield from tally.findings()


def _illegal(values: NDArray[Any], legal: Legal) -> NDArray[np.bool_]:
    return np.isin(values, [value for value in np.unique(values).tolist() if value not in legal])


def _repeated(keys: list[tuple[object, ...]], seen: set[tuple[object, ...]]) -> NDArray[np.bool_]:
    """Which of `keys` have come before. They are added to `seen`, for the next chunk."""
    repeated = np.zeros(len(keys), bool)
    for row, key in enumerate(keys):
        repeated[row] = key in seen
        seen.add(key)
    return repeated


def _find_departures(file: FitsFile, device: Device) -> Findings:
    for departure in device.departures:
        hdu = file.hdus[0] if departure.hdu == "PRIMARY" else file.find(departure.hdu)
        if hdu is None:
            continue
        value = hdu.header.get(departure.keyword, ABSENT)
        if value == departure.found or (departure.found is PRESENT and value is not ABSENT):
            seen = {ABSENT: "absent", PRESENT: "present"}.get(departure.found, value)
            text = f"it is {seen}; Note 4 has {departure.standard}"
            yield Finding(Rule.DEPARTURE, hdu.name, departure.keyword, text)
