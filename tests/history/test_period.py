from datetime import UTC, datetime

import pytest

from ccbmgr.base.errors import RequestError
from ccbmgr.history.period import parse_period

NOW = datetime(2026, 12, 21, 9, 30, tzinfo=UTC)


@pytest.mark.parametrize(
    ("since", "until", "expected"),
    [
        (None, None, "12-20 09:30 12-21 09:30"),
        ("8h", None, "12-21 01:30 12-21 09:30"),
        ("1h30m", "now", "12-21 08:00 12-21 09:30"),
        (" 1.5 Days ago", "90 min", "12-19 21:30 12-21 08:00"),
        ("18:00", None, "12-20 18:00 12-21 09:30"),
        ("6:05", None, "12-21 06:05 12-21 09:30"),
        ("18:00", "06:00", "12-20 18:00 12-21 06:00"),
        ("18:00", "11:00", "12-20 18:00 12-21 11:00"),  # the night is not over yet
        ("09:00", "10:00", "12-21 09:00 12-21 10:00"),
        ("10:00", "11:00", "12-20 10:00 12-20 11:00"),
        ("3d", "06:00", "12-18 09:30 12-21 06:00"),
        ("1h", "11:00", "12-21 08:30 12-21 11:00"),
        ("18:00", "2026-12-01", "11-30 18:00 12-01 00:00"),
        ("12:00", "12:00 UTC", "12-20 12:00 12-21 12:00"),
        ("21:00-05:00", None, "12-21 02:00 12-21 09:30"),
        (None, "2026-12-01", "11-30 00:00 12-01 00:00"),
        ("2026-12-20 18:00", "2026-12-21t06:00:00z", "12-20 18:00 12-21 06:00"),
        ("2026-12-20T18:00-05:00", "2026-12-22", "12-20 23:00 12-22 00:00"),
    ],
)
def test_times_as_people_type_them(since, until, expected):
    period = parse_period(since, until, NOW)
    assert " ".join(f"{moment:%m-%d %H:%M}" for moment in period) == expected


@pytest.mark.parametrize("today", [1, 21, 22, 23, 31])
@pytest.mark.parametrize(
    ("since", "until", "expected"),
    [
        ("2026-12-21T18:00", "06:00", "12-21 18:00 12-22 06:00"),
        ("20261221T1800", "23:00", "12-21 18:00 12-21 23:00"),
        ("2026-12-21T18:00", "18:00", "12-21 18:00 12-22 18:00"),
        (" 2026-12-21", "6:00", "12-21 00:00 12-21 06:00"),
        ("2026-12-21T18:00-05:00", "22:00-05:00", "12-21 23:00 12-22 03:00"),
        ("2026-12-31T18:00", "06:00", "12-31 18:00 01-01 06:00"),
        ("18:00", "2026-12-22T06:00", "12-21 18:00 12-22 06:00"),
    ],
)
def test_a_time_of_day_beside_a_date_does_not_depend_on_today(since, until, expected, today):
    period = parse_period(since, until, NOW.replace(day=today))
    assert " ".join(f"{moment:%m-%d %H:%M}" for moment in period) == expected


@pytest.mark.parametrize(
    "typed", ["", "8", "-8h", "8x", "25:00", "2026-13-01", "tonight", "9" * 30 + "d", "\0", 8, []]
)
def test_a_bad_time_is_refused_with_the_forms_that_work(typed):
    with pytest.raises(RequestError, match=r"until cannot be .*8h.*18:00.*UTC"):
        parse_period(None, typed, NOW)


def test_a_period_cannot_run_backwards():
    with pytest.raises(
        RequestError, match=r"since \(2026-12-21 08:30:00 UTC\) is later than until"
    ):
        parse_period("1h", "2h", NOW)


def test_one_date_for_both_ends_is_refused_because_it_covers_no_time():
    with pytest.raises(RequestError, match="the period is empty"):
        parse_period("2026-12-20", "2026-12-20", NOW)


def test_the_ends_of_the_calendar_are_harmless():
    assert parse_period(None, "0001-01-01", NOW).until.year == 1900
    assert parse_period("0001-01-01", "9999-12-31", NOW).until.year == 9000
    assert parse_period("0001-01-01", "06:00", NOW).until.year == 1900
    with pytest.raises(RequestError, match="the period is empty"):
        parse_period("9999-12-31", "06:00", NOW)


@pytest.mark.parametrize(
    ("typed", "since"),
    [
        ("31536000s", datetime(2025, 12, 25, tzinfo=UTC)),
        ("31536000 seconds ago", datetime(2025, 12, 25, tzinfo=UTC)),
        ("20261220T1800Z", datetime(2026, 12, 20, 18, tzinfo=UTC)),
        ("20261220T1800 UTC", datetime(2026, 12, 20, 18, tzinfo=UTC)),
    ],
)
def test_eight_digits_are_a_date_unless_they_have_a_unit(typed, since):
    assert parse_period(typed, None, datetime(2026, 12, 25, tzinfo=UTC)).since == since
