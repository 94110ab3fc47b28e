"""The one checker: it holds a file to the rules of its device."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ccbmgr.archive.file_kinds import BACKENDS, device_of, kind_of, project_of, scheduled_start
from ccbmgr.base.errors import FileError
from ccbmgr.fits.reading import FitsFile, Hdu, open_fits
from ccbmgr.verify import integrity, other_rules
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
    Rule,
    Table,
)
from ccbmgr.verify.row_findings import Tally

_TYPE_WORDS = {str: "text", int: "an integer", float: "a real number", bool: "T or F"}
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
    start_s: float


@dataclass
class Report:
    path: Path
    kind: str | None = None
    being_written: bool = False
    findings: list[Finding] = field(default_factory=list)
    error: str | None = None  # why the file could not be checked
    device: str = ""
    scan: NumberedScan | None = None  # if no other scan should have its number

    @property
    def ok(self) -> bool:
        return not (self.findings or self.error)

    @property
    def sound(self) -> bool:
        """It has nothing wrong but known departures."""
        return not self.error and all(finding.known for finding in self.findings)


def verify_file(path: Path, in_project: bool = False) -> Report:
    """`in_project` also holds a ScanLog to the files beside it."""
    report = Report(path)
    try:
        with open_fits(path) as file:
            report.kind = kind_of(file.primary)
            device = rules_for(report.kind, file)
            report.device, report.scan = device_of(file.primary), _numbered_scan(file.primary)
            report.findings += (marked_if_known(f, file.primary) for f in _check_form(file, device))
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
    """A self-test takes no number of its own. Only a backend's file tells that it was one."""
    start_s = scheduled_start(primary)
    if kind_of(primary) not in BACKENDS or primary.get("SELFTEST") or start_s is None:
        return None
    return (
        NumberedScan(project_of(primary), primary["SCAN"], start_s) if "SCAN" in primary else None
    )


def _check_form(file: FitsFile, device: Device) -> Findings:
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
    sound = set()
    for name, column in rules.columns.items():
        if not (column.required or name in hdu.columns):
            continue
        findings = list(_check_column(file, hdu, name, column))
        yield from findings
        if not findings:
            sound.add(name)
    names = list(hdu.columns)
    for name, index, place in ((rules.first, 0, "first"), (rules.last, -1, "last")):
        if name in names and names[index] != name:
            yield Finding(Rule.COLUMN_ORDER, hdu.name, name, f"must be the {place} column")
    yield from _check_rows(hdu, rules, sound)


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
    found = re.match(r"\s*(\d*)(.?)", tform)
    assert found is not None
    return int(found[1] or 1), found[2]


def _check_axes(file: FitsFile, hdu: Hdu, name: str, column: Col, repeat: int) -> Findings:
    number = hdu.columns[name]
    tdim, tdesc = (hdu.header.get(f"{keyword}{number}") for keyword in ("TDIM", "TDESC"))
    named = tdesc is not None or column.tdesc_required
    if column.tdesc and named and str(tdesc).replace(" ", "") != column.tdesc:
        text = f"TDESC{number} is {tdesc or 'missing'}, not {column.tdesc}"
        yield Finding(Rule.AXIS_NAMES, hdu.name, name, text)
    sizes = [t.nrows if (t := file.find(axis)) else file.primary.get(axis) for axis in column.axes]
    if not all(isinstance(size, int) for size in sizes):
        return  # what is missing has been reported
    found = [int(size) for size in re.findall(r"\d+", str(tdim))]
    # Note 5 also describes INTEGRAT with one more axis, of length 1, in front.
    if found not in (sizes, [1, *sizes]) or repeat != math.prod(found):
        wanted = f"({','.join(map(str, sizes))})"
        text = f"TDIM{number} is {tdim or 'missing'} for {repeat} values, but "
        yield Finding(Rule.AXES, hdu.name, name, f"{text}{' and '.join(column.axes)} give {wanted}")


def _check_rows(hdu: Hdu, rules: Table, sound: set[str]) -> Findings:
    legal = {name: c.legal for name, c in rules.columns.items() if c.legal and name in sound}
    ordered = rules.rising in sound
    if not (legal or ordered or rules.unique):
        return
    tally = Tally(hdu.name)
    previous = -np.inf
    seen: set[tuple[object, ...]] = set()
    for rows in hdu.chunks():
        for name, values in legal.items():
            illegal = [value for value in np.unique(rows[name]).tolist() if value not in values]
            tally.add(
                Rule.COLUMN_VALUE, name, f"is not {values.words}", np.isin(rows[name], illegal)
            )
        if ordered:
            column = rows[rules.rising]
            risen = np.diff(column, prepend=previous) > 0
            tally.add(Rule.ROW_ORDER, rules.rising, "does not rise from the row before", ~risen)
            previous = column[-1]
        if rules.unique and sound.issuperset(rules.unique):
            repeated = []
            for identity in rows[list(rules.unique)].tolist():
                repeated.append(identity in seen)
                seen.add(identity)
            tally.add(
                Rule.DUPLICATE_ROW, rules.unique[-1], "repeats an earlier row", np.array(repeated)
            )
        tally.advance(len(rows))
    yield from tally.findings()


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
