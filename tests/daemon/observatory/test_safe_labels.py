import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccbmgr.daemon.observatory.safe_labels import safe_labels
from ccbmgr.scan.parameters import Parameters, updated
from ccbmgr.ygor.scans import LABELS, scan_of


@pytest.mark.parametrize(
    ("name", "value", "safe"),
    [
        ("projectId", "..", "_."),
        ("projectId", "/etc", "_etc"),
        ("projectId", " AGBT 1 ", "AGBT_1"),
        ("projectId", "", "JUNK"),
        ("projectId", "A" * 40, "A" * 32),
        ("source", None, "unknown"),
        ("source", "J1234−56\tb", "J1234-56 b"),
        ("source", "'" * 40, "'" * 34),
        ("scanId", 12, "12"),
        ("scanNumber", -4, 1),
        ("scanNumber", 2**40, 2**31 - 1),
        ("scanNumber", "305.2", 305),
    ],
)
def test_a_refused_value_gets_the_nearest_legal_one(name, value, safe):
    values, remarks = safe_labels({name: value})
    assert values == {name: safe}
    assert remarks[0].startswith(f"{name} is ")


def test_a_whole_number_may_come_as_a_double():
    assert safe_labels(scan_of({"scanNumber": 305.0}, 0).labels)[0]["scanNumber"] == 305


@given(st.sampled_from(LABELS), st.none() | st.text() | st.integers() | st.floats())
def test_whatever_comes_is_made_legal(name, value):
    values, _ = safe_labels({name: value})
    assert getattr(updated(Parameters(), values), name) == values[name]
    assert safe_labels(values) == (values, [])
