import math

import pytest

from ccbmgr.archive.cal_file import read_cal_file
from ccbmgr.base.errors import FileError
from tests.support import other_devices
from tests.support.tools import observatory_file


def read(tmp_path, hdus):
    hdus.writeto(tmp_path / "cal.fits")
    return read_cal_file(tmp_path / "cal.fits", in_memory=True)


@pytest.mark.parametrize(
    ("feed", "polarization", "kelvin"),
    [(1, "R", [10.61, 11.05, 13.49, 8.76]), (2, "L", [11.52, 12.29, 13.85, 8.31])],
)
def test_the_observatory_s_ka_diodes(feed, polarization, kelvin):
    cal = read_cal_file(observatory_file("gbt-data/rcvr-cal.fits"))
    found = [cal.tcal_k(feed, polarization, hz, 3.5e9) for hz in (3825e7, 3475e7, 3125e7, 2775e7)]
    assert found == pytest.approx(kelvin, abs=0.005)


def test_the_latest_table_of_that_feed_and_polarization_is_taken(tmp_path):
    cal = read(tmp_path, other_devices.receiver_cal())
    assert cal.tcal_k(1, "R", 31e9, 3.5e9) == pytest.approx(9.5)
    assert cal.tcal_k(2, "L", 31e9, 3.5e9) == pytest.approx(12.5)
    for unknown in [(2, "R", 31e9, 3.5e9), (1, "R", math.nan, 3.5e9), (1, "R", 31e9, 0)]:
        assert cal.tcal_k(*unknown) is None


def test_tcal_is_the_mean_over_the_band_with_the_ends_held(tmp_path):
    hdus = other_devices.receiver_cal()
    points = [32, 30, 31, 30.5, 31.5], [2, 2, 6, math.nan, 0]
    hdus.append(other_devices.cal_table(3, "X", "2011-01-01", *points))
    assert read(tmp_path, hdus).tcal_k(3, "X", 31e9, 4e9) == pytest.approx((2 + 4 + 4 + 2) / 4)


def test_what_is_no_cal_file_is_refused(tmp_path):
    with pytest.raises(FileError, match="not a receiver's cal file"):
        read(tmp_path, other_devices.dcr())


def test_a_band_that_lies_outside_what_was_measured_has_no_tcal(tmp_path):
    hdus = other_devices.receiver_cal()
    hdus.append(other_devices.cal_table(3, "X", "2011-01-01", [30, 32], [5, 5]))
    cal = read(tmp_path, hdus)
    assert [cal.tcal_k(3, "X", ghz * 1e9, 2e9) for ghz in (28, 30, 32, 34)] == [None, 5, 5, None]


def test_a_table_whose_date_is_blank_is_not_the_latest(tmp_path):
    hdus = other_devices.receiver_cal()
    hdus.append(other_devices.cal_table(1, "R", None, [26, 40], [5, 5]))
    assert read(tmp_path, hdus).tcal_k(1, "R", 31e9, 3.5e9) == pytest.approx(9.5)


@pytest.mark.parametrize(
    ("receptor", "gigahertz", "kelvin"),
    [("R1_C", 34.75, 3), ("r1c", 32, 3), ("R1_C", 31.25, 9.525), ("R1_D", 34.75, 9.875)],
)
def test_the_receptor_s_own_table_is_preferred_where_it_covers_the_band_s_centre(
    tmp_path, receptor, gigahertz, kelvin
):
    hdus = other_devices.receiver_cal()
    for date, tcal_k in (("2004-09-01", 3), ("2003-01-01", 2)):
        hdus.append(other_devices.cal_table(1, "R", date, [31.9, 35.5], [tcal_k, tcal_k]))
        hdus[-1].header["RECEPTOR"] = "R1C"
    cal = read(tmp_path, hdus)
    assert cal.tcal_k(1, "R", gigahertz * 1e9, 3.5e9, receptor) == pytest.approx(kelvin)


def test_the_observatory_s_tables_are_chosen_by_receptor():
    cal = read_cal_file(observatory_file("gbt-data/rcvr-cal.fits"))
    asked = [(1, "L", 34.75e9, "L1_C"), (1, "L", 38.25e9, "L1_C"), (1, "R", 34.75e9, "R1_C")]
    tables = [cal.choose_table(*each) for each in asked]
    assert [(table.hdu, table.receptor) for table in tables] == [(2, "L1C"), (4, "L1"), (5, "R1")]
