import math

import pytest

from ccbmgr.base.times import from_iso
from ccbmgr.ygor.scans import is_selected, scan_of, start_of

T = 1_767_582_000


@pytest.mark.parametrize(
    ("start_time", "now", "start"),
    [
        ({"seconds": 11107.0, "MJD": 61045}, "2001-01-01", "2026-01-05T03:05:07"),
        ({"seconds": 0.0, "MJD": 61046}, "2026-01-05T23:59:59", "2026-01-06T00:00:00"),
        ({"seconds": 0.0}, "2026-01-05T23:59:59", "2026-01-06T00:00:00"),
        ({"seconds": 0.0}, "2026-01-06T00:00:05", "2026-01-06T00:00:00"),
        ({"seconds": 1.0, "MJD": 0}, "2026-01-05T23:59:59", "2026-01-06T00:00:01"),
        ({"seconds": 86399.0}, "2026-01-06T00:00:05", "2026-01-05T23:59:59"),
        ({"seconds": 11106.99999999, "mjd": 61045}, "2026-01-05", "2026-01-05T03:05:07"),
        ({"seconds": 11107.25}, "2026-01-05T03:00:00", "2026-01-05T03:05:07.250"),
    ],
)
def test_the_date_is_the_mjd_or_else_the_nearest(start_time, now, start):
    assert start_of(start_time, from_iso(now)) == from_iso(start)


@pytest.mark.parametrize(
    ("state", "now", "is_a_time"),
    [
        ("Committed", "2026-01-05T23:59:59", True),
        ("Activating", "2026-01-05T23:59:30", True),
        ("Committed", "2026-01-06T03:00:00", False),
        ("Running", "2026-01-06T00:00:05", False),
    ],
)
def test_a_start_of_0_is_midnight_only_for_a_scan_about_to_begin_then(state, now, is_a_time):
    scan = scan_of({"state": state, "startTime": {"seconds": 0.0}}, from_iso(now))
    assert scan.start == (from_iso("2026-01-06") if is_a_time else None)


@pytest.mark.parametrize(("given", "length_s"), [(0.0, 3600), (math.nan, 3600), (1e9, 86_400)])
def test_an_impossible_length_is_corrected(given, length_s):
    scan = scan_of({"scanLength": {"seconds": given}}, T)
    assert scan.length_s == length_s
    assert "scanLength" in scan.corrections[0]


@pytest.mark.parametrize("value", [[], ["A", "B"], {"name": "A"}, math.nan, math.inf])
def test_a_label_that_is_no_single_value_is_unreadable(value):
    assert scan_of({"source": value}, T).labels["source"] is None


@pytest.mark.parametrize(
    ("value", "selected"),
    [
        ({"DCR": 1, "CCB26_40": 0}, False),
        ({"CCB26_40": True, "DCR": False}, True),
        ({"backends": {"ccb26_40": 1}}, True),
        ({"DCR": 1}, None),
        ({"CCB26_40": 2}, None),
        ({"CCB26_40": "1"}, None),
        ([0, 1], None),
        (None, None),
    ],
)
def test_what_subsystem_select_says_of_us(value, selected):
    assert is_selected(value, "CCB26_40") is selected
