import numpy as np

from ccbmgr.quality import spoiled_count
from ccbmgr.quality.spoiled_count import SpoiledCount
from ccbmgr.quality.window import Blame

NPORTS = 10
LAST_PORT = np.arange(NPORTS) == NPORTS - 1


def dated_back(rows):
    """One new row of the last port, and this many before it."""
    return Blame(LAST_PORT[None], rows * LAST_PORT)


def test_a_row_is_counted_once_however_often_it_is_blamed():
    count = SpoiledCount(NPORTS)
    count.add([Blame(np.isin(np.arange(20), [2, 18])[:, None])], 20)
    count.add([], 5)
    count.add([dated_back(10), dated_back(3)], 1)  # rows 15 to 25
    assert count.by_port.tolist() == [2] * 9 + [12]
    count.add([dated_back(16)], 1)  # rows 10 to 26
    assert count.by_port.tolist() == [2] * 9 + [18]


def test_a_fault_is_dated_back_only_over_the_rows_that_are_remembered(monkeypatch):
    monkeypatch.setattr(spoiled_count, "ROWS_REMEMBERED", 8)
    count = SpoiledCount(NPORTS)
    count.add([], 30)
    count.add([dated_back(20)], 1)
    assert count.by_port.tolist() == [0] * 9 + [9]
