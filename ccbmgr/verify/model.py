"""The terms in which each device's rules are written, and in which findings are reported."""

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from ccbmgr.fits.reading import FitsFile


class Rule(StrEnum):
    """The `rule` of a finding in `verify --json`. Scripts depend on these values."""

    HDU_MISSING = "hdu-missing"
    HDU_ORDER = "hdu-order"
    KEYWORD_MISSING = "keyword-missing"
    KEYWORD_TYPE = "keyword-type"
    KEYWORD_VALUE = "keyword-value"
    KEYWORD_ORDER = "keyword-order"
    COLUMN_MISSING = "column-missing"
    COLUMN_TYPE = "column-type"
    COLUMN_VALUE = "column-value"
    COLUMN_ORDER = "column-order"
    DUPLICATE_ROW = "duplicate-row"
    ROW_COUNT = "row-count"
    AXES = "axes"
    AXIS_NAMES = "axis-names"
    ROW_ORDER = "row-order"
    CHECKSUM = "checksum"
    DATASUM = "datasum"
    UNSEALED = "unsealed"
    TRAILING_BYTES = "trailing-bytes"
    DEPARTURE = "departure"
    CCB_SETUP = "ccb-setup"
    CCB_STATES = "ccb-states"
    CCB_TIME_STEP = "ccb-time-step"
    CCB_START = "ccb-start"
    CCB_MISSING = "ccb-missing"
    CCB_CAL = "ccb-cal"
    CCB_OVERFLOW = "ccb-overflow"
    CCB_TROUBLES = "ccb-troubles"
    SAMPLER_PORT = "sampler-port"
    SAMPLER_AUTO = "sampler-auto"
    ACT_STATE_ROWS = "act-state-rows"
    LOG_START = "log-start"
    LISTED_FILE = "listed-file"
    SCAN_NUMBER = "scan-number"
    FILE_NAME = "file-name"
    PROJECT_ID = "project-id"


@dataclass(frozen=True)
class Finding:
    rule: Rule
    hdu: str
    item: str  # a keyword or a column, if it is about one
    text: str
    known: bool = False  # a known departure: the observatory's undamaged files have it too

    def __str__(self) -> str:
        return f"{self.hdu} {self.item}".strip() + f": {self.text}"


Findings = Iterator[Finding]


@dataclass(frozen=True)
class Legal:
    """The values that are allowed, and the words that describe them in a finding."""

    words: str
    values: Container[object] | Callable[[object], bool]

    def __contains__(self, value: object) -> bool:
        return self.values(value) if callable(self.values) else value in self.values


def one_of(*values: object) -> Legal:
    return Legal(" or ".join(map(str, values)), values)


def between(low: int, high: int) -> Legal:
    return Legal(f"from {low} to {high}", range(low, high + 1))


@dataclass(frozen=True)
class Key:
    """The rules for one header keyword."""

    types: tuple[type, ...]
    legal: Legal | None = None
    rows_of: str = ""  # the table whose rows it counts
    required: bool = True


@dataclass(frozen=True)
class Col:
    """The rules for one column."""

    # A TFORM such as "1J", or several joined by " or ". Letters alone, such as "ED", allow any of
    # those types with any length.
    form: str
    legal: Legal | None = None
    axes: tuple[str, ...] = ()  # tables or primary keywords that size the cell, fastest first
    tdesc: str = ""
    tdesc_required: bool = True
    tzero: int = 0
    required: bool = True


@dataclass(frozen=True)
class Table:
    """The rules for one table. If it has the column DMJD or DATA, that must be first or last."""

    columns: Mapping[str, Col]
    keys: Mapping[str, Key] = field(default_factory=dict)
    rising: str = "DMJD"  # the column whose values must increase, if the table has it
    unique: tuple[str, ...] = ()  # columns that no two rows may have all the same


ABSENT, PRESENT = object(), object()


@dataclass(frozen=True)
class Departure:
    """A known way in which a device's files differ from Note 4."""

    hdu: str
    keyword: str
    found: object  # a value, ABSENT or PRESENT
    standard: str  # what Note 4 has instead


@dataclass(frozen=True)
class Device:
    """The rules for one kind of file."""

    keys: Mapping[str, Key]
    tables: Mapping[str, Table] = field(default_factory=dict)
    ordered: bool = False  # the tables come in this order
    departures: Sequence[Departure] = ()
    # Rules that need code. They run once the tables have the columns and axes that they rely on.
    checks: Sequence[Callable[[FitsFile], Findings]] = ()
