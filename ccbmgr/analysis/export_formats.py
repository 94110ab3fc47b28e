"""Writes a table as FITS or as CSV, a chunk of rows at a time."""

import contextlib
import math
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from ccbmgr.analysis.overrides import AnyPath
from ccbmgr.analysis.robust_statistics import Values
from ccbmgr.archive import gbt
from ccbmgr.archive.file_kinds import device_of, kind_of
from ccbmgr.base import disk
from ccbmgr.base.errors import DiskError, FileError
from ccbmgr.fits import checksum
from ccbmgr.fits.header import CARD, Card, padded
from ccbmgr.fits.reading import open_fits
from ccbmgr.fits.table import Column, Table

INSTRUMENT = "ccbmgr export"
ABOUT_COLUMN = "ABOUT"
NO_FACT = b"."  # pandas takes an empty cell for a missing value, and `dropna` then drops its row

# The facts that every GBT file has in its primary header, in the order of Software Project Note 4.
_PRIMARY_KEYWORDS = ("DATE-OBS", "TIMESYS", "TELESCOP", "OBJECT", "PROJID", "OBSID", "SCAN")
_TEXT_PER_CARD = CARD - len("CONTINUE  '&'")
_CSV_LINES_AT_ONCE = 512  # with 700 lists or more, the garbage collector would run for each piece
_POWERS_OF_TEN = np.array([float(10**power) for power in range(22)])
_DIGITS = 7  # the precision of a 1E column

Cells = Sequence[NDArray[Any]]  # a chunk of rows, as an array for each column


class Fact(NamedTuple):
    """One item of the table's provenance. FITS stores it by `keyword`, and CSV by `name`."""

    keyword: str
    name: str
    value: object


class Output:
    """An open file. A failed write raises a DiskError that names `path`."""

    def __init__(self, path: Path, fd: int) -> None:
        self._path, self._fd = path, fd
        self.size = 0

    def append(self, data: bytes | memoryview) -> None:
        self.write_at(self.size, data)
        self.size += len(data)

    def write_at(self, offset: int, data: bytes | memoryview) -> None:
        with disk.writing(self._path):
            disk.write_at(self._fd, data, offset)


@contextlib.contextmanager
def new_file(path: Path, overwrite: bool, inputs: Iterable[AnyPath | None]) -> Iterator[Output]:
    """Write under a hidden name, and rename on success, so that `path` is whole or untouched."""
    _refuse_to_replace_data(path, inputs)
    draft = disk.draft_of(path.with_name(f"export-{secrets.token_hex(4)}{path.suffix}"))
    with disk.writing(path):
        fd = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
    try:
        yield Output(path, fd)
        with disk.writing(path):
            os.fsync(fd)
            if not overwrite:
                # This fails if the name was taken while we worked. A hard link would do the same,
                # but a USB stick or a Windows share may not have hard links.
                path.touch(exist_ok=False)
            os.replace(draft, path)
    finally:
        os.close(fd)
        draft.unlink(missing_ok=True)


def _refuse_to_replace_data(output: Path, inputs: Iterable[AnyPath | None]) -> None:
    """A table can be made again, but a scan cannot. `-o *.fits` is an easy slip to make."""
    if os.path.exists(output) and any(output.samefile(path) for path in inputs if path):
        raise DiskError(f"{output} is one of the files being read, so it cannot be the output")
    try:
        with open_fits(output) as file:
            primary = file.primary
    except FileError:
        return  # there is no such file, or it is not FITS
    from_telescope = kind_of(primary) != "other" or "GBTMCVER" in primary
    if from_telescope and device_of(primary) != INSTRUMENT:
        raise DiskError(f"{output} is one of the telescope's own files, so it cannot be the output")


def write_fits(
    output: Output,
    name: str,
    version: str,
    columns: Sequence[Column],
    facts: Sequence[Fact],
    chunks: Iterable[Cells],
) -> int:
    """Write one binary table, with the facts in its header. Returns the number of rows."""
    simulated = any(fact.keyword == "SIMULATE" and fact.value for fact in facts)
    cards = _cards(fact for fact in facts if fact.keyword in _PRIMARY_KEYWORDS)
    output.append(gbt.primary_hdu(INSTRUMENT, version, simulated, cards))
    table = Table(name, columns)
    header = table.header.copy()
    header.extend(_cards(facts))
    header.leave_room(0)  # for the checksums, which are known only after the last row
    header_at = output.size
    output.append(bytes(header))

    rows = datasum = 0
    names = [column.name for column in columns]
    for cells in chunks:
        data = table.encode(len(cells[0]), dict(zip(names, cells, strict=True)))
        datasum = checksum.add(datasum, checksum.sum_bytes(data, rows * table.row_bytes))
        output.append(data)
        rows += len(cells[0])
    output.append(bytes(padded(output.size) - output.size))

    header.set("NAXIS2", rows)
    header.seal(datasum)
    output.write_at(header_at, bytes(header))
    return rows


def _cards(facts: Iterable[Fact]) -> list[Card]:
    cards: list[Card] = []
    for keyword, name, value in facts:
        if isinstance(value, int | float):
            cards.append(Card(keyword, _rounded(value), name))
        else:
            cards += _text_cards(keyword, as_ascii(value), name)
    if any(card.keyword == "CONTINUE" for card in cards):
        cards.append(Card("LONGSTRN", "OGIP 1.0", "long text goes on in CONTINUE cards"))
    return cards


class _ContinueCard(Card):
    """The rest of the text of the card before. Unlike other cards, it has no equals sign."""

    def __str__(self) -> str:
        return super().__str__().replace("=", " ", 1)


def _text_cards(keyword: str, text: str, comment: str) -> list[Card]:
    """One card, and as many CONTINUE cards as the text needs. An & marks that more follows."""
    pieces = [""]
    for char in text:
        if len((pieces[-1] + char).replace("'", "''")) > _TEXT_PER_CARD:  # FITS doubles a quote
            pieces.append("")
        pieces[-1] += char
    first, *rest = [piece + "&" for piece in pieces[:-1]] + pieces[-1:]
    return [Card(keyword, first, comment), *(_ContinueCard("CONTINUE", piece) for piece in rest)]


def write_csv(
    output: Output, columns: Sequence[Column], facts: Sequence[Fact], chunks: Iterable[Cells]
) -> int:
    """Write a line of column names, and then one or more rows. Returns the number of rows.

    CSV has no comments that spreadsheets, astropy and pandas all skip. So the facts go in a last
    column, one in each row from the top. A table with too few rows for that has several in each.
    """
    names = [column.name for column in columns]
    output.append(f"{','.join([*names, ABOUT_COLUMN])}\n".encode())

    pieces = _csv_pieces(columns, chunks)
    first_lines: list[bytes] = []
    while len(first_lines) < len(facts) and (piece := next(pieces, None)):
        first_lines += piece.splitlines(keepends=True)
    rows = len(first_lines)
    facts_per_row = math.ceil(len(facts) / rows)
    for row, first in enumerate(range(0, len(facts), facts_per_row)):
        about = _about_cell(facts[first : first + facts_per_row])
        first_lines[row] = first_lines[row].rpartition(b",")[0] + f",{about}\n".encode()
    output.append(b"".join(first_lines))
    for piece in pieces:
        output.append(piece)
        rows += piece.count(b"\n")
    return rows


def _csv_pieces(columns: Sequence[Column], chunks: Iterable[Cells]) -> Iterator[bytes]:
    """Whole lines, with no facts yet. A masked value is an empty cell.

    msgspec writes JSON far faster than `%` writes numbers, and `[1.5,null,null]` needs only one
    pass to become `1.5,,.`. The last null keeps the place of the ABOUT column.
    """
    for cells in chunks:
        pairs = zip(columns, cells, strict=True)
        numbers = [_to_digits(v) if column.form == "1E" else v for column, v in pairs]
        table = np.column_stack([*numbers, np.full(len(cells[0]), np.nan)])
        for start in range(0, len(table), _CSV_LINES_AT_ONCE):
            lines = table[start : start + _CSV_LINES_AT_ONCE].tolist()
            as_json = msgspec.json.Encoder().encode_lines(lines)
            yield as_json.translate(bytes.maketrans(b"]", NO_FACT), delete=b"[null")


def _to_digits(values: Values) -> Values:
    """Round to _DIGITS significant digits."""
    decimals = _DIGITS - 1 - np.floor(np.log10(np.fmax(np.abs(values), 1e-15)))
    scale = _POWERS_OF_TEN.take(decimals.astype(np.intp), mode="clip")
    return np.asarray(np.rint(values * scale) / scale)


def _about_cell(facts: Sequence[Fact]) -> str:
    """A quoted cell, such as `"source: 3C286"`.

    It always starts with a name of ours, so a spreadsheet cannot take a user's text for a number
    or a date.
    """
    text = never_a_formula(" | ".join(f"{fact.name}: {_without_commas(fact)}" for fact in facts))
    return '"{}"'.format(text.replace('"', '""'))


def never_a_formula(text: str) -> str:
    """Put an apostrophe wherever a formula could start. Some spreadsheets split at semicolons."""
    return re.sub(r'(^|;)(?=[ "]*[-+=@])', r"\1'", text)


def _without_commas(fact: Fact) -> str:
    """awk and numpy split even a quoted cell at a comma. A name or a path must stay exact."""
    is_users_text = fact.keyword in _PRIMARY_KEYWORDS or fact.keyword.endswith("FILE")
    return as_ascii(_rounded(fact.value)).replace(",", r"\x2c" if is_users_text else ";")


def _rounded(value: Any) -> Any:
    return float(f"{value:.{_DIGITS}g}") if isinstance(value, float) else value


def as_ascii(value: object) -> str:
    """Text in printable ASCII, which is all that FITS allows. An é, for example, becomes \\xe9."""
    text = str(value).replace("−", "-")
    return re.sub(r"[^ -~]", lambda found: ascii(found[0])[1:-1], text)
