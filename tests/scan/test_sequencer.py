import pytest

from ccbmgr.instrument.troubles import Trouble
from ccbmgr.scan.account import Account
from ccbmgr.scan.sequencer import Sequencer
from tests.support.scans import START_S, make_batch, make_plan

each_size = pytest.mark.parametrize("size", [1, 2, 3, 100, 1000])


def passed(batch, size, expected=1000):
    account = Account(make_plan(expected))
    sequencer = Sequencer(account)
    parts = [sequencer.accept(batch[at : at + size]) for at in range(0, len(batch), size)]
    numbers = [number for part in parts for number in part["number"].tolist()]
    assert account.accepted == len(numbers)
    return numbers, account


@each_size
@pytest.mark.parametrize(
    ("arrived", "kept", "missing", "rejected"),
    [
        ([0, 1, 2], [0, 1, 2], 0, 0),
        ([2, 3, 6], [2, 3, 6], 4, 0),
        ([0, 1, 1, 0, 2], [0, 1, 2], 0, 2),
        ([0, 1, 2, 1, 2, 3, 4], [0, 1, 2, 3, 4], 0, 2),
        ([0, 2, 1, 3], [0, 2, 3], 1, 1),
        ([0, 8, 9, 10, 11, 3], [0, 8, 9], 7, 0),
        ([0, 12], [0], 9, 0),
    ],
)
def test_gaps_repeats_and_the_end(arrived, kept, missing, rejected, size):
    numbers, account = passed(make_batch(arrived), size, expected=10)
    assert (numbers, account.missing, account.rejected) == (kept, missing, rejected)
    assert (account.start_ns, account.lost_on_link) == (START_S * 10**9, missing)


@each_size
@pytest.mark.parametrize("place", [0, 1, 390])
@pytest.mark.parametrize("error", [1, 2, 64, 900, 2**30, -1, -64])
def test_a_wrong_number_costs_one_integration(place, error, size):
    batch = make_batch(range(500))
    batch["number"][place] = (place + error) % 2**32
    numbers, account = passed(batch, size)
    assert numbers == [number for number in range(500) if number != place]
    assert (account.missing, account.rejected, account.finished) == (1, 1, False)


@each_size
def test_a_wrong_number_just_after_a_long_gap_costs_one_integration(size):
    batch = make_batch([0, 1, *range(700, 800)])
    batch["number"][2] += 64
    assert passed(batch, size)[0] == [0, 1, *range(701, 800)]


@pytest.mark.parametrize(("off_ms", "kept"), [(2.4, 1), (-2.4, 1), (2.6, 0), (-2.6, 0)])
def test_a_lone_jump_is_believed_if_its_time_is_within_half_an_integration(off_ms, kept):
    batch = make_batch([0, 50])
    batch["time_ns"][1] += int(off_ms * 10**6)
    numbers, account = passed(batch, 1)
    assert (numbers, account.rejected) == ([0, 50][: 1 + kept], 1 - kept)


@each_size
def test_a_step_of_the_server_s_clock_loses_nothing_even_in_a_gap(size):
    batch = make_batch([0, 1, 2, 50, 51, 52, 60])
    batch["time_ns"][2:] -= 10**10
    batch["time_ns"][3:] -= 10**12
    numbers, account = passed(batch, size)
    assert (numbers, account.rejected) == ([0, 1, 2, 50, 51, 52, 60], 0)


def test_gaps_and_a_late_start_are_troubles():
    batch = make_batch([0, 1, 4, 5, 10])
    assert passed(batch[:2], 1)[1].troubles == {}
    assert passed(batch, 1)[1].troubles == {"scan.gaps": Trouble((), 0.01, 0.05)}
    for late_ns, troubles in ((900_000, []), (1_100_000, ["scan.late"]), (-(10**9), ["scan.late"])):
        late = make_batch([0, 1])
        late["time_ns"] += late_ns
        assert passed(late, 1)[1].troubles == dict.fromkeys(troubles, Trouble((), 0, 0))


@each_size
def test_wrong_numbers_that_run_on_past_the_end_do_not_end_the_scan(size):
    batch = make_batch(range(100))
    batch["number"][50:53] += 2**20
    numbers, account = passed(batch, size)
    assert (numbers, account.rejected) == ([*range(50), *range(53, 100)], 3)


@each_size
@pytest.mark.parametrize("error_ns", [10**16, -(10**16)])
@pytest.mark.parametrize("row", [0, 1])
def test_a_wild_stamp_on_a_first_row_does_not_move_the_start(row, error_ns, size):
    batch = make_batch(range(5))
    batch["time_ns"][row] += error_ns
    numbers, account = passed(batch, size)
    assert (numbers, account.start_ns, account.troubles) == ([0, 1, 2, 3, 4], START_S * 10**9, {})


@each_size
@pytest.mark.parametrize("count", [2, 10, 64])
def test_wrong_numbers_in_a_row_cost_only_themselves(count, size):
    batch = make_batch(range(500))
    batch["number"][390 : 390 + count] += 64
    numbers, account = passed(batch, size)
    assert numbers == [*range(390), *range(390 + count, 500)]
    assert (account.missing, account.rejected) == (count, count)


@each_size
def test_a_count_that_jumps_for_good_loses_no_row(size):
    batch = make_batch(range(500))
    batch["number"][390:] += 64
    numbers, account = passed(batch, size)
    assert (numbers, account.rejected) == (batch["number"].tolist(), 0)


@each_size
def test_a_scan_whose_clock_steps_while_its_last_rows_are_lost_still_finishes(size):
    batch = make_batch([*range(97), *range(100, 110)])
    batch["time_ns"][97:] += 3 * 10**8
    numbers, account = passed(batch, size, expected=100)
    assert (numbers, account.finished, account.rejected) == ([*range(97)], True, 0)
