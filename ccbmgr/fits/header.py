"""FITS headers as lists of fixed-format cards, so that one value can be rewritten in place.

fitsio's `write_key` cannot be used for this. If a string leaves no room for its comment, it adds
CONTINUE cards, which moves every later card. It also blanks some characters without an error.

This module also sets the limits on headers. Every reader finds its headers through `read_header`
or `walk_headers`, so a file with an absurd header is refused before it can exhaust the memory.
"""

import functools
import itertools
import math
import os
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from ccbmgr.fits import checksum

BLOCK = 2880
CARD = 80

# Real files stay far below these limits. One header has room for the widest table that FITS allows
# (999 columns) with a dozen cards for each column.
MAX_HEADER_BYTES = 2**20
MAX_ALL_HEADERS_BYTES = 2**23
MAX_HDUS = 1000

_MAX_AXES = 999  # by the FITS standard
_USUAL_HEADER_BYTES = 4 * BLOCK
_FIRST_KEYWORDS = (b"SIMPLE", b"XTENSION")
_SEAL_CARDS = 2  # DATASUM and CHECKSUM
_BLANK = " " * CARD
_END = "END".ljust(CARD)
# Each of these matches what follows a card's equals sign.
_TEXT = re.compile(r" *'((?:[^']|'')*)'")
_NUMBER = re.compile(r" *([-+]?\d+)(\.\d*(?:E[-+]?\d+)?)? *(?:/|$)")
_COMMENT = re.compile(r" *(?:'(?:[^']|'')*')?[^/]*/ ?(.*)")

ReadAt = Callable[[int, int], bytes]  # takes a size and an offset, like `os.pread` on one file


def padded(length: int) -> int:
    """`length` rounded up to whole FITS blocks."""
    return length + -length % BLOCK


class Card(NamedTuple):
    keyword: str
    value: str | bool | int | float
    comment: str = ""

    def __str__(self) -> str:
        """The card's 80 characters. A long comment is cut, but a long value raises ValueError."""
        keyword, value, comment = self
        image = f"COMMENT {value}" if keyword == "COMMENT" else f"{keyword:8}= {_format(value)}"
        if len(image) > CARD or not (image.isascii() and image.isprintable()):
            raise ValueError(f"{value!r} does not fit the header card {keyword}")
        if comment and len(image) < CARD - 3:
            image += f" / {comment}"
        return image[:CARD].ljust(CARD)


def _format(value: str | bool | int | float) -> str:
    if isinstance(value, str):
        escaped = value.replace("'", "''")
        return f"'{escaped:8}'".ljust(20)
    if isinstance(value, bool):
        return ("T" if value else "F").rjust(20)
    if isinstance(value, float):
        return re.sub(r"^(-?\d+)E", r"\1.0E", repr(value).upper()).rjust(20)
    return str(value).rjust(20)


def comments(text: str) -> list[Card]:
    return [Card("COMMENT", line) for line in textwrap.wrap(text, CARD - 8)]


def card_text(text: str) -> str:
    """Free text, cut to fit one card, with `?` for each character that FITS does not allow."""
    return re.sub(r"[^ -&(-~]", "?", text.replace("'", '"'))[: CARD - 12].rstrip()


class Header:
    """The cards of one header, without its END card."""

    def __init__(self, cards: Iterable[Card | str] = ()) -> None:
        self._cards: list[str] = []
        self._index_of: dict[str, int] = {}  # the first card of each keyword that has a value
        self.extend(cards)

    @classmethod
    def parse(cls, raw: bytes) -> "Header | None":
        """The header at the start of `raw`, or None if its END card is not there."""
        text = raw.decode("latin-1")
        for end in range(0, len(text) - CARD + 1, CARD):
            if text[end : end + 8].rstrip(" \0") == "END":
                return cls(text[at : at + CARD] for at in range(0, end, CARD))
        return None

    def __bytes__(self) -> bytes:
        return "".join([*self._cards, _END]).ljust(self.size).encode("latin-1")

    def __contains__(self, keyword: str) -> bool:
        return keyword in self._index_of

    def copy(self) -> "Header":
        return Header(self._cards)

    @property
    def size(self) -> int:
        return padded(CARD * (len(self._cards) + 1))

    @property
    def rows_bytes(self) -> int:
        return self.integer("NAXIS1") * self.integer("NAXIS2")

    @property
    def data_bytes(self) -> int:
        """The size of the data that follow any kind of header, before padding."""
        axes = range(1, min(self.integer("NAXIS"), _MAX_AXES) + 1)
        lengths = [self.integer(f"NAXIS{axis}") for axis in axes]
        if not lengths:
            return 0
        if "GROUPS" in self and lengths[0] == 0:  # random groups mark themselves with an empty axis
            del lengths[0]
        values = max(1, self.integer("GCOUNT")) * (self.integer("PCOUNT") + math.prod(lengths))
        bitpix = self._value("BITPIX")  # negative for floating point
        return values * abs(bitpix) // 8 if isinstance(bitpix, int) else 0

    def text(self, keyword: str) -> str:
        """The keyword's value if it is text, or else an empty string."""
        value = self._value(keyword)
        return value if isinstance(value, str) else ""

    def integer(self, keyword: str) -> int:
        """The keyword's value if it is a whole number that is not negative, or else 0."""
        value = self._value(keyword)
        return max(0, value) if isinstance(value, int) else 0

    def values(self) -> dict[str, str | int | float]:
        """Each keyword that holds text or a number."""
        values = ((keyword, self._value(keyword)) for keyword in self._index_of)
        return {keyword: value for keyword, value in values if value is not None}

    def extend(self, cards: Iterable[Card | str]) -> None:
        for image in map(str, cards):
            if image[8:9] == "=":
                self._index_of.setdefault(image[:8].rstrip(), len(self._cards))
            self._cards.append(image)

    def put(self, cards: Iterable[Card]) -> None:
        """Rewrite each card in place. A new keyword takes the first card that `leave_room` left."""
        for card in cards:
            image = str(card)
            if card.keyword not in self._index_of:
                self._index_of[card.keyword] = self._cards.index(_BLANK, 0, -_SEAL_CARDS)
            self._cards[self._index_of[card.keyword]] = image

    def set(self, keyword: str, value: str | int, comment: str | None = None) -> None:
        """Rewrite an existing card in place. With no `comment`, it keeps the one that it has."""
        index = self._index_of[keyword]
        if comment is None:
            found = _COMMENT.match(self._cards[index], 9)
            comment = found[1].rstrip() if found else ""
        self._cards[index] = str(Card(keyword, value, comment))

    def leave_room(self, cards: int) -> None:
        """Add blank cards for this many new keywords, and for the two checksums."""
        self._cards += [_BLANK] * (cards + _SEAL_CARDS)

    @property
    def spare_cards(self) -> int:
        """How many new cards `put` can still add."""
        return self._cards[:-_SEAL_CARDS].count(_BLANK)

    @property
    def has_room_for_seal(self) -> bool:
        return self._cards[-_SEAL_CARDS:] == [_BLANK] * _SEAL_CARDS

    def seal(self, datasum: int) -> None:
        """Add DATASUM and CHECKSUM, in the room left for them if there is any."""
        if self.has_room_for_seal:
            del self._cards[-_SEAL_CARDS:]
        self.extend(
            [
                Card("DATASUM", str(datasum), "data unit checksum"),
                Card("CHECKSUM", "0" * 16, "HDU checksum"),
            ]
        )
        hdu_sum = checksum.add(datasum, checksum.sum_bytes(bytes(self)))
        self.set("CHECKSUM", checksum.encode(hdu_sum))

    def _value(self, keyword: str) -> str | int | float | None:
        if keyword not in self._index_of:
            return None
        image = self._cards[self._index_of[keyword]]
        if text := _TEXT.match(image, 9):
            return text[1].replace("''", "'").rstrip()
        if number := _NUMBER.match(image, 9):
            whole, fraction = number.groups()
            return float(whole + fraction) if fraction else int(whole)
        return None


def walk_headers(read_at: ReadAt) -> Iterator[tuple[int, Header]]:
    """The offset and header of each HDU, until no whole header follows. Raises OSError."""
    offset = all_headers_bytes = 0
    for count in itertools.count(1):
        if (header := read_header(read_at, offset)) is None:
            return
        all_headers_bytes += header.size
        if count > MAX_HDUS:
            raise OSError(f"it has more than {MAX_HDUS:,} HDUs, which is the limit")
        if all_headers_bytes > MAX_ALL_HEADERS_BYTES:
            limit = f"{MAX_ALL_HEADERS_BYTES // 2**20} MiB"
            raise OSError(f"its headers together are larger than {limit}, which is the limit")
        yield offset, header
        offset += header.size + padded(header.data_bytes)


def read_primary(path: Path | str) -> Header:
    """A file's primary header, which is empty if the file is not FITS. Raises OSError."""
    with open(path, "rb") as file:
        return read_header(functools.partial(os.pread, file.fileno()), 0) or Header()


def read_header(read_at: ReadAt, offset: int) -> Header | None:
    """The header at `offset`, or None if no whole header is there. Raises OSError."""
    if offset >= 2**62:  # a damaged size can point beyond the end of any file
        return None
    for size in (_USUAL_HEADER_BYTES, MAX_HEADER_BYTES):
        raw = read_at(size, offset)
        if not raw.startswith(_FIRST_KEYWORDS):
            return None
        if header := Header.parse(raw):
            return header
        if len(raw) < size:  # the file ends inside the header
            return None
    limit = f"{MAX_HEADER_BYTES // 2**20} MiB"
    raise OSError(f"one of its headers does not end within {limit}, which is the limit")
