"""Headers as fixed-format cards, so that one value can be rewritten in place.

fitsio's `write_key` will not do for this: it turns a string that leaves no room for its comment
into CONTINUE cards, which moves every card after it, and it blanks characters that it dislikes.
"""

import os
import re
import textwrap
from collections.abc import Iterable
from typing import NamedTuple

from ccbmgr.fits import checksum

BLOCK = 2880
CARD = 80
_BLANK = " " * CARD
_END = "END".ljust(CARD)
_MAX_BLOCKS = 100
_TEXT_CARD = re.compile(r"([\w-]+) *= '((?:[^']|'')*)'")
_NUMBER_CARD = re.compile(r"([\w-]+) *= +(-?\d+(\.\d*(?:E[-+]?\d+)?)?) *(?:/|$)")


def padded(length: int) -> int:
    return length + -length % BLOCK


class Card(NamedTuple):
    keyword: str
    value: str | bool | int | float
    comment: str = ""

    def __str__(self) -> str:
        if self.keyword == "COMMENT":
            field = f"COMMENT {self.value}"
        else:
            field = f"{self.keyword:8}= {_format(self.value)}"
        if len(field) > CARD or not (field.isascii() and field.isprintable()):
            raise ValueError(f"{self.value!r} does not fit the header card {self.keyword}")
        if self.comment and len(field) < CARD - 3:
            field += f" / {self.comment}"
        return field[:CARD].ljust(CARD)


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
    """As much of our own free text as one card can hold."""
    return re.sub(r"[^ -&(-~]", "?", text.replace("'", '"'))[: CARD - 12].rstrip()


class Header:
    def __init__(self, cards: Iterable[Card | str] = ()) -> None:
        self._cards = [str(card) for card in cards]
        self._places: dict[str, int | None] = {}  # where each was last found, as every commit asks

    @classmethod
    def parse(cls, raw: bytes) -> "Header | None":
        """The header at the start of `raw`, or None if its END is not there."""
        text = raw.decode("latin-1")
        cards = [text[at : at + CARD] for at in range(0, len(text), CARD)]
        return cls(cards[: cards.index(_END)]) if _END in cards else None

    @classmethod
    def read(cls, fd: int, offset: int) -> "Header | None":
        for blocks in (4, _MAX_BLOCKS):
            if header := cls.parse(os.pread(fd, blocks * BLOCK, offset)):
                return header
        return None

    def __bytes__(self) -> bytes:
        return "".join([*self._cards, _END]).ljust(self.size).encode("latin-1")

    def __contains__(self, keyword: str) -> bool:
        return self._find(keyword) is not None

    def copy(self) -> "Header":
        return Header(self._cards)

    @property
    def size(self) -> int:
        return padded(CARD * (len(self._cards) + 1))

    @property
    def rows_bytes(self) -> int:
        return self.integer("NAXIS1") * self.integer("NAXIS2")

    def text(self, keyword: str) -> str:
        found = re.match(r"'((?:[^']|'')*)'", self._field(keyword))
        return found[1].replace("''", "'").rstrip() if found else ""

    def integer(self, keyword: str) -> int:
        found = re.match(r" *(\d+) *(/|$)", self._field(keyword))
        return int(found[1]) if found else 0

    def values(self) -> dict[str, str | int | float]:
        """Each keyword that holds text or a number."""
        values: dict[str, str | int | float] = {}
        for card in self._cards:
            if found := _TEXT_CARD.match(card):
                values[found[1]] = found[2].replace("''", "'").rstrip()
            elif found := _NUMBER_CARD.match(card):
                values[found[1]] = float(found[2]) if found[3] else int(found[2])
        return values

    def extend(self, cards: Iterable[Card]) -> None:
        self._cards += map(str, cards)

    def put(self, cards: Iterable[Card]) -> None:
        """Rewrite each card where it stands, or else in the first of the room left for more."""
        for card in cards:
            index = self._find(card.keyword)
            self._cards[self._cards.index(_BLANK, 0, -2) if index is None else index] = str(card)

    def set(self, keyword: str, value: str | int, comment: str | None = None) -> None:
        """Rewrite a card where it stands. With no `comment`, it keeps the one that it has."""
        index = self._find(keyword)
        if index is None:
            raise KeyError(keyword)
        if comment is None:
            comment = re.sub(r"^'(?:[^']|'')*'", "", self._field(keyword)).partition("/ ")[2]
        self._cards[index] = str(Card(keyword, value, comment.rstrip()))

    def leave_room(self, cards: int) -> None:
        """Make room for this many more cards, and for the seal."""
        self._cards += [_BLANK] * (cards + 2)

    @property
    def spare_cards(self) -> int:
        """How many new cards `put` can still add."""
        return self._cards[:-2].count(_BLANK)

    @property
    def has_room_for_seal(self) -> bool:
        return self._cards[-2:] == [_BLANK, _BLANK]

    def seal(self, datasum: int) -> None:
        """Add DATASUM and CHECKSUM, in the room left for them if there is any."""
        if self.has_room_for_seal:
            del self._cards[-2:]
        self.extend(
            [
                Card("DATASUM", str(datasum), "data unit checksum"),
                Card("CHECKSUM", "0" * 16, "HDU checksum"),
            ]
        )
        self.set(
            "CHECKSUM", checksum.encode(checksum.add(datasum, checksum.sum_bytes(bytes(self))))
        )

    def _find(self, keyword: str) -> int | None:
        start, index = f"{keyword:8}= ", self._places.get(keyword)
        if index is None or not "".join(self._cards[index : index + 1]).startswith(start):
            index = next((i for i, card in enumerate(self._cards) if card.startswith(start)), None)
            self._places[keyword] = index
        return index

    def _field(self, keyword: str) -> str:
        index = self._find(keyword)
        return "" if index is None else self._cards[index][10:]
