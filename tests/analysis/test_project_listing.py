"""`ccbmgr inspect PROJECT` points out the scan numbers that have no file."""

import json

import pytest

from tests.support.scans import START_S, make_batch, make_plan, write_scan
from tests.support.tools import run


def write_scans(folder, numbers, standalone=False, **fields):
    paths = {}
    for minute, number in enumerate(numbers):
        plan = make_plan(2, number=number, start_s=START_S + 60 * minute, **fields)
        batch = make_batch([0, 1], start_s=plan.start_s)
        paths[number] = write_scan(folder, plan, batch, standalone=standalone)
    return paths


def remarks(*paths):
    return [line for line in run("inspect", *paths).stdout.splitlines() if " has no " in line]


@pytest.mark.parametrize(
    ("numbers", "absent"),
    [
        ([4, 5, 6], None),
        ([3, 1, 2, 2], None),
        ([1, 3], "scan 2"),
        ([1, 4], "scans 2 to 3"),
        ([1, 3, 4, 2_000_000_000], "scans 2, 5 to 1999999999"),
    ],
)
def test_gaps_in_the_numbers(tmp_path, numbers, absent):
    write_scans(tmp_path, numbers)
    expected = [f"TEST has no CCB26_40 file for {absent}."] if absent else []
    assert remarks(tmp_path / "TEST") == expected
    assert run("inspect", tmp_path / "TEST").exit_code == 0


def test_the_scan_log_reveals_scans_before_the_first_file_and_after_the_last(tmp_path):
    paths = write_scans(tmp_path, [1, 2, 3, 4], standalone=True)
    for number in (1, 3, 4):
        paths[number].unlink()
    assert remarks(tmp_path / "TEST") == ["TEST has no CCB26_40 file for scans 1, 3 to 4."]


def test_projects_are_counted_apart_and_chosen_files_are_not_counted(tmp_path):
    paths = write_scans(tmp_path, [1, 2, 3])
    write_scans(tmp_path, [7, 9], project="OTHER")
    assert remarks(tmp_path) == ["OTHER has no CCB26_40 file for scan 8."]
    assert remarks(paths[1], paths[3]) == []


def test_a_damaged_file_is_not_called_absent_and_json_stays_a_list_of_files(tmp_path):
    write_scans(tmp_path, [1, 2, 3])[2].write_bytes(b"")
    result = run("inspect", "--json", tmp_path / "TEST")
    assert result.stderr == "TEST has no readable CCB26_40 file for scan 2.\n"
    assert [line.get("number") for line in json.loads(result.stdout)] == [1, 3, None]
