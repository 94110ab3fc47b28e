import numpy as np
import pytest

from ccbmgr.instrument.integrations import (
    cells,
    diodes_on,
    pattern_words,
    regrouped,
    sig_minus_ref,
    word_index,
)
from ccbmgr.instrument.setup import Setup
from tests.support.scans import make_batch


def test_a_driven_and_b_held_on_fills_words_1_and_3():
    setup = Setup(active_switches="A", closed_switches="B")
    batch = make_batch([0])
    batch["words"] = np.arange(64)
    assert setup.phases == ((0, 1), (1, 1))
    assert cells(batch, word_index([1, 16], setup.phases)).tolist() == [[[1, 61], [3, 63]]]


def test_sig_is_where_the_switches_agree():
    levels = np.array([[10.0], [1.0], [3.0], [20.0]])
    assert sig_minus_ref(levels, Setup().phases).tolist() == [13.0]
    held = Setup(active_switches="A", closed_switches="B").phases
    assert sig_minus_ref(levels[:2], held).tolist() == [-9.0]
    assert np.isnan(sig_minus_ref(levels[:1], Setup(active_switches="None").phases)).all()


@pytest.mark.parametrize(("cal_a", "cycle"), [("XL", [0, 0, 1, 3, 2]), ("YR", [0, 0, 2, 3, 1])])
def test_the_cal_cycle(cal_a, cycle):
    setup = Setup(cal_off_integs=2, XL_on_integs=1, both_on_integs=1, YR_on_integs=1)
    assert diodes_on(setup.cal_steps(cal_a), np.arange(10)).tolist() == cycle * 2


def test_blanking_needs_an_active_switch():
    assert (Setup().samples, Setup().duration_s) == (10_000, 0.005)
    assert Setup(active_switches="None").samples == 12_500


@pytest.mark.parametrize("number", [0, 1, 86_400_000, 2**32 - 1])
def test_the_pattern(number):
    expected = [(64 * number + word) * 2654435761 % 2**31 for word in range(64)]
    assert pattern_words(np.array([number])).tolist() == [expected]


def test_regrouping_keeps_every_integration_in_order():
    batches = [make_batch(range(a, b)) for a, b in [(0, 2), (2, 3), (3, 14), (14, 14), (14, 15)]]
    groups = list(regrouped(batches, 4))
    assert [len(group) for group in groups] == [3, 4, 4, 4]
    assert np.array_equal(np.concatenate(groups), make_batch(range(15)))
