"""The daemon and `verify` must agree about whatever a file can show."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

import ccbmgr
from ccbmgr.analysis.file_checks import FileChecker
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.fits.reading import open_fits
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.setup import Setup
from ccbmgr.instrument.troubles import Trouble
from ccbmgr.verify.checker import verify_file
from tests.support import other_devices
from tests.support.scans import CAL, KA_PORTS, make_plan, open_scan, write_scan
from tests.support.sky import sky_batch
from tests.support.tools import fitsverify

ROWS = 120
PLAN = make_plan(ROWS, setup=Setup(**CAL))
DIODES = {port.number: port.signal.diode for port in KA_PORTS}
AGAINST_THE_HEADER = {"data.time", "data.cal_flags"}

rows = st.integers(1, ROWS - 2)
spans = st.builds(lambda first, count: slice(first, first + count), rows, st.integers(1, 60))
damages = st.one_of(
    st.tuples(
        st.just("step"), spans, st.sampled_from([2000, 19_000, 5 * 10**6, -3 * 10**8, 10**9])
    ),
    st.tuples(st.sampled_from(["cal_a", "cal_b", "usable"]), spans, st.none()),
    st.tuples(st.just("slave"), spans, st.integers(0, 3)),
    st.tuples(st.sampled_from(["dead", "overflow", "stuck", "hot"]), spans, st.integers(9, 16)),
)


def damaged(batch, damages):
    for how, span, value in damages:
        if how == "step":
            batch["time_ns"][span.start :] += value
        elif how == "slave":
            batch["slave_ok"][span, value] = False
        elif value is None:
            batch[how][span] = False
        else:
            words = batch["words"][span, 4 * value - 4 : 4 * value]
            words[:] = {"dead": 0, "overflow": 2**32 - 1, "hot": 12 * 10**7, "stuck": words[0]}[how]
    return batch


def as_the_rows_show(path):
    with open_fits(path) as file:
        return FileChecker(CcbReader(file), DIODES).see_all()


@settings(max_examples=80)
@given(
    damages=st.lists(damages, max_size=3),
    lost=st.sets(rows, max_size=2),
    size=st.integers(20, ROWS),
    layout=st.sampled_from(["spec", "archive"]),
)
def test_verify_finds_fault_exactly_when_the_daemon_saw_rows_deny_their_header(
    tmp_path, damages, lost, size, layout
):
    batch = damaged(sky_batch(PLAN, range(ROWS)), damages)
    if not any(how == "step" for how, _, _ in damages):  # a file cannot show a step inside a gap
        batch = np.delete(batch, list(lost))
    files = open_scan(tmp_path, PLAN, layout)
    for at in range(0, len(batch), size):
        files.write(batch[at : at + size])
    files.close()
    said, report = files.account.troubles, verify_file(files.path)
    recorded, shown = ccbmgr.read_scan(files.path).troubles, as_the_rows_show(files.path)
    shutil.rmtree(tmp_path / "TEST")

    assert report.ok == AGAINST_THE_HEADER.isdisjoint(said), report
    assert {n: t.ports for n, t in recorded.items()} == {n: t.ports for n, t in said.items()}
    assert bool(shown) == bool(said)
    if "data.time" not in said:  # after that, a file's rows cannot be numbered
        assert {n: t.ports for n, t in shown.items()} == {n: t.ports for n, t in said.items()}


@pytest.mark.parametrize("layout", ["spec", "archive"])
def test_the_cards_as_another_library_reads_them(tmp_path, layout):
    batch = sky_batch(PLAN, range(ROWS))
    files = open_scan(tmp_path, PLAN, layout)
    files.write(batch[:10])
    assert fits.getval(files.path, "NTROUBLE", "DATA") == 0
    files.account.note("sensor.it's µ" + "x" * 60, Trouble((), 0, 86_400))
    files.account.note(
        "data.leap_second", Trouble((1, 2, 4, 5, 7, 8, 10, 11, 13, 14, 16), 1e4, 8e4)
    )
    files.write(damaged(batch, [("slave", slice(20, 30), 2)])[10:])
    files.close()
    fitsverify(files.path)
    header = fits.getheader(files.path, "DATA")
    assert [header["NTROUBLE"], *header["TROUB*"].values()] == [
        3,
        "sensor.it?s??xxxxxxxxxxxxxxxxxxx all 0.000 86400.000",
        "data.leap_second 1-2,4-5,7-8,10-11,13-14,16 10000.000 80000.000",
        "data.slave 9-12 0.100 0.150",
    ]
    troubles = ccbmgr.read_scan(files.path).troubles
    assert troubles["data.slave"] == Trouble((9, 10, 11, 12), 0.1, 0.15)


@pytest.mark.parametrize(
    ("cards", "said"),
    [
        (
            {"NTROUBLE": 0, "TROUB1": None},
            "the rows show data.overflow on port 9 from 0.1 to 0.11 s",
        ),
        ({"TROUB1": "data.overflow 10 0.100 0.110"}, "the rows show data.overflow on port 9"),
        ({"NTROUBLE": 2}, "is 2, but 1 TROUBn cards can be read"),
        ({"NTROUBLE": None, "TROUB1": None}, None),
    ],
)
def test_a_header_may_keep_no_record_but_not_a_false_one(tmp_path, cards, said):
    batch = damaged(sky_batch(PLAN, range(ROWS)), [("overflow", slice(20, 22), 9)])
    with fits.open(write_scan(tmp_path, PLAN, batch)) as hdus:
        for keyword, value in cards.items():
            hdus["DATA"].header.pop(keyword) if value is None else hdus[3].header.set(
                keyword, value
            )
        hdus.writeto(tmp_path / "edited.fits", checksum=True)
    findings = verify_file(tmp_path / "edited.fits").findings
    assert [(f.rule, said in f.text) for f in findings] == [("ccb-troubles", True)] * bool(said)


@pytest.mark.parametrize(("value", "rules"), [(0, []), (2**32 - 1, []), (7, ["ccb-overflow"])])
def test_another_writer_may_mark_an_overflow_either_way(tmp_path, value, rules):
    hdus = other_devices.later_ccb()
    hdus["DATA"].data["OVRFLOW"][3, 0, 0], hdus["DATA"].data["DATA"][3, 0, 0] = True, value
    hdus.writeto(tmp_path / "theirs.fits")
    assert [finding.rule for finding in verify_file(tmp_path / "theirs.fits").findings] == rules


@pytest.mark.parametrize("error_ns", range(10_600, 11_500, 100))
def test_a_stamp_at_the_limit_gets_one_verdict(tmp_path, error_ns):
    batch = sky_batch(PLAN, range(ROWS))
    batch["time_ns"][50] += error_ns
    files = open_scan(tmp_path, PLAN, "spec")
    files.write(batch)
    files.close()
    assert verify_file(files.path).ok == (not files.account.troubles)


@pytest.mark.parametrize("step_ns", [-5_000_000, -35_000_000, 12_000_000])
def test_wrong_times_fail_a_file_without_blaming_its_cal_flags(tmp_path, step_ns):
    batch = damaged(sky_batch(PLAN, range(ROWS)), [("step", slice(50, None), step_ns)])
    report = verify_file(write_scan(tmp_path, PLAN, batch))
    assert not report.ok
    assert "ccb-cal" not in [finding.rule for finding in report.findings]


@pytest.mark.parametrize("lost", [[], [10, 11, 90]])
@pytest.mark.parametrize("step_ns", [-35_000_000, 12_000_000, 10**9])
def test_wrong_times_do_not_hide_a_wrong_cal_flag(tmp_path, step_ns, lost):
    batch = damaged(sky_batch(PLAN, range(ROWS)), [("step", slice(50, None), step_ns)])
    batch["cal_b"][101] = True
    findings = verify_file(write_scan(tmp_path, PLAN, np.delete(batch, lost))).findings
    about_cal = [finding.text for finding in findings if finding.rule == "ccb-cal"]
    assert about_cal == [f"does not follow the cal cycle in the header (row {102 - len(lost)})"]
    assert len(findings) > 1


@pytest.mark.parametrize(
    ("jitter_us", "limits", "clean"),
    [
        (4, {}, True),
        (40, {}, False),
        (40, {"time_tolerance": 40e-6}, True),
        (2000, {"off": ("data.time",)}, True),
    ],
)
def test_jitter_is_allowed_even_if_the_first_stamps_are_the_earliest(
    tmp_path, jitter_us, limits, clean
):
    batch = sky_batch(PLAN, range(ROWS))
    batch["time_ns"] += np.where(batch["number"] % 3 == 2, 1000, -1000) * jitter_us
    plan = replace(PLAN, quality=QualityLimits(**limits))
    path = write_scan(tmp_path, plan, batch)
    assert ("data.time" not in ccbmgr.read_scan(path).troubles) == clean
    assert ("data.time" not in as_the_rows_show(path)) == clean
    assert verify_file(path).ok == clean


def test_verify_leaves_out_the_cal_flags_if_that_check_was_off(tmp_path):
    batch = damaged(sky_batch(PLAN, range(ROWS)), [("cal_a", slice(None), None)])
    plan = replace(PLAN, quality=QualityLimits(off=("data.cal_flags",)))
    assert verify_file(write_scan(tmp_path, plan, batch)).ok


@pytest.mark.parametrize("drift_ns", [50_000, -50_000, 300_000])
def test_stamps_that_were_not_checked_do_not_make_verify_blame_the_flags(tmp_path, drift_ns):
    batch = sky_batch(PLAN, range(ROWS))
    batch["time_ns"][60:] += drift_ns * np.arange(ROWS - 60) * 2
    plan = replace(PLAN, quality=QualityLimits(off=("data.time",)))
    path = write_scan(tmp_path, plan, np.delete(batch, [30, 31, 32, 90, 91]))
    assert list(ccbmgr.read_scan(path).troubles) == ["scan.gaps"]
    assert not verify_file(path).findings


@pytest.mark.parametrize("seed", range(8))
def test_jitter_that_is_allowed_but_blurs_the_numbers_does_not_fail_a_file(tmp_path, seed):
    batch = sky_batch(PLAN, range(ROWS))
    batch["time_ns"] += np.random.default_rng(seed).integers(-2_000_000, 2_000_000, ROWS)
    plan = replace(PLAN, quality=QualityLimits(time_tolerance=0.002))
    path = write_scan(tmp_path, plan, np.delete(batch, [30, 31, 32, 90, 91]))
    assert "data.time" not in ccbmgr.read_scan(path).troubles
    assert not verify_file(path).findings
