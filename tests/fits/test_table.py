"""A table's rows are, byte for byte, those that fitsio alone would write to a file."""

import fitsio
import numpy as np
import pytest

from ccbmgr.archive import if_file, scan_log
from ccbmgr.archive.ccb_format import LAYOUTS
from ccbmgr.fits import table
from ccbmgr.fits.table import Column, Table

ROWS = 50
TABLES = {
    "every type": [
        Column("TEXT", "7A"),
        *(Column(f"ONE_{code}", f"1{code}") for code in table._DTYPES),
        *(Column(f"THREE_{code}", f"3{code}") for code in table._DTYPES),
        *(Column(f"GRID_{code}", code, shape=(2, 3)) for code in table._DTYPES),
    ],
    "IF": if_file.COLUMNS,
    "ScanLog": scan_log.COLUMNS,
}
for name, layout in LAYOUTS.items():
    TABLES[f"{name} PORT"] = layout.port_columns()
    TABLES[f"{name} CCBSTATE"] = layout.state_columns()
    for shape in ((4, 16), (2, 3), (1, 1)):
        TABLES[f"{name} DATA {shape}"] = layout.data_columns(*shape)


def awkward_values(column, rng):
    """Random values, with the extremes of the column's type in the first rows."""
    kind, shape = column.dtype.base, (ROWS, *column.dtype.shape)
    if column.code == "A":
        texts = ["", " ", "a b ", "x" * column.repeat, "it's"]
        return rng.choice(texts, ROWS).astype(kind)
    if column.code == "L":
        return rng.random(shape) < 0.5
    if kind.kind == "f":
        values = rng.normal(0, 1e6, shape).astype(kind)
        extremes = [np.nan, np.inf, -np.inf, -0.0, np.finfo(kind).max, np.finfo(kind).tiny]
    else:
        low, high = np.iinfo(kind).min, np.iinfo(kind).max
        values = rng.integers(low, high, shape, kind, endpoint=True)
        extremes = [low, high, 0, high // 2, high // 2 + 1]
    for row, extreme in enumerate(extremes):
        values[row] = extreme
    return values


@pytest.mark.parametrize("name", TABLES)
def test_rows_are_the_bytes_that_fitsio_writes(tmp_path, name):
    ours, rng = Table("T", TABLES[name]), np.random.default_rng(1)
    values = {column.name: awkward_values(column, rng) for column in TABLES[name]}
    with fitsio.FITS(tmp_path / "theirs.fits", "rw") as theirs:
        theirs.create_table_hdu(
            names=list(values),
            formats=[f"{column.repeat}{column.code}" for column in TABLES[name]],
            dims=[column.tdim for column in TABLES[name]],
        )
        theirs[1].write(values)
        rows_at = theirs[1].get_offsets()["data_start"]
    expected = (tmp_path / "theirs.fits").read_bytes()[rows_at : rows_at + ROWS * ours.row_bytes]
    assert bytes(ours.encode(ROWS, values)) == expected

    # The table is used again and again, and nothing of the earlier rows may show through.
    for first in (ROWS - 1, 7, ROWS, 0):
        rest = {name: cells[first:] for name, cells in values.items()}
        assert bytes(ours.encode(ROWS - first, rest)) == expected[first * ours.row_bytes :]


def test_one_value_fills_every_row():
    columns = [Column("FLAG", "1L"), Column("COUNT", "1V"), Column("NAME", "2A")]
    rows = Table("T", columns).encode(2, {"FLAG": True, "COUNT": 1, "NAME": "a"})
    assert bytes(rows) == b"T\x80\0\0\x01a\0" * 2
