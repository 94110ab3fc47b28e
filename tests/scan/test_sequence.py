import pytest

from ccbmgr.scan.sequence import Sequence
from tests.support.scans import START_S, make_batch, make_plan


@pytest.mark.parametrize("size", [1, 2, 100])
@pytest.mark.parametrize(
    ("arrived", "kept", "missing", "rejected"),
    [
        ([0, 1, 2], [0, 1, 2], 0, 0),
        ([2, 3, 6], [2, 3, 6], 4, 0),
        ([0, 1, 1, 0, 2], [0, 1, 2], 0, 2),
        ([0, 2, 1, 3], [0, 2, 3], 1, 1),
        ([0, 8, 9, 10, 11], [0, 8, 9], 7, 0),
        ([0, 12], [0], 9, 0),
    ],
)
def test_gaps_repeats_and_the_end(arrived, kept, missing, rejected, size):
    sequence, batch = Sequence(make_plan(expected=10)), make_batch(arrived)
    parts = [sequence.accept(batch[at : at + size]) for at in range(0, len(batch), size)]
    assert [number for part in parts for number in part["number"]] == kept
    assert (sequence.missing, sequence.rejected) == (missing, rejected)
    assert sequence.start_ns == START_S * 10**9


@pytest.mark.parametrize("place", [0, 1, 3])
def test_a_wild_number_costs_one_integration_and_not_the_scan(place):
    sequence, batch = Sequence(make_plan(expected=1000)), make_batch(range(5))
    batch["number"][place] = 900
    assert sequence.accept(batch)["number"].tolist() == [n for n in range(5) if n != place]
    assert (sequence.missing, sequence.rejected, sequence.finished) == (1, 1, False)


def test_a_step_back_of_the_server_s_clock_loses_nothing():
    sequence, batch = Sequence(make_plan()), make_batch([0, 1, 1, 2, 3])
    batch["time_ns"][2:] -= 10**10
    assert sequence.accept(batch)["number"].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(("size", "kept"), [(5, [0, 1, 50, 51, 52]), (1, [0, 1, 51, 52])])
def test_the_scan_goes_on_after_a_gap_in_which_the_clock_stepped_back(size, kept):
    sequence, batch = Sequence(make_plan()), make_batch([0, 1, 50, 51, 52])
    batch["time_ns"][2:] -= 10**12
    parts = [sequence.accept(batch[at : at + size]) for at in range(0, 5, size)]
    assert [number for part in parts for number in part["number"]] == kept
