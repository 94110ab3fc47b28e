"""A file that is not the one its name says, or that belongs to another project."""

import gzip
import json
import shutil

import pytest
from astropy.io import fits

from ccbmgr.archive.log_file import MonitorLog
from ccbmgr.archive.open_files import OpenFiles
from tests.support import other_devices
from tests.support.scans import START_S, make_plan, write_scan
from tests.support.tools import observatory_file, run


def scan(folder, second=0, standalone=True, **fields):
    plan = make_plan(10, start_s=START_S + second, **{"number": second + 1} | fields)
    return write_scan(folder, plan, standalone=standalone)


def damage(*paths):
    """The rules of the findings that are not known departures, for each file that has any."""
    result = run("verify", "--json", "--accept-known", *paths)
    reports = [report for report in json.loads(result.stdout) if not report["ok"]]
    assert result.exit_code == bool(reports)
    return {r["path"]: [f["rule"] for f in r["findings"] if not f["known"]] for r in reports}


@pytest.mark.parametrize("project", ["TEST", "OTHER"])
def test_a_replaced_file_gets_one_finding_and_no_other_file_is_blamed(tmp_path, project):
    replaced, _ = scan(tmp_path, 0), scan(tmp_path, 2)
    shutil.copy(scan(tmp_path / "elsewhere", 1, project=project, number=3), replaced)
    assert damage(tmp_path / "TEST") == damage(replaced) == {str(replaced): ["file-name"]}
    assert (
        "DATE-OBS: gives 2026-01-05T03:00:01, but the file's name says 2026-01-05T03:00:00"
        in run("verify", replaced).stdout
    )


@pytest.mark.parametrize(
    ("name", "fails"),
    [
        ("2026_01_05_04:00:00.fits", True),
        ("2026_01_05_04_00_00.FITS", True),
        ("2026_01_05_04%3A00%3A00.fits.gz", True),
        ("2026_01_05_040000.fits", True),
        ("2026_01_05_04:00:00B.fits", True),
        ("2026_01_05_03:00:00B.fits", False),
        ("2026_01_05_03\uf03a00\uf03a00.fits", False),
        ("nod on 3C286.fits", False),
        ("2026_01_05_04:00:00_reduced.fits", False),
        ("saved_2026_01_05_04:00:00.fits", False),
        ("20260105040000.fits", False),
        ("2026_13_05_04:00:00.fits", False),
    ],
)
def test_only_a_time_stamp_name_is_compared(tmp_path, name, fails):
    raw = scan(tmp_path, standalone=False).read_bytes()
    (path := tmp_path / name).write_bytes(gzip.compress(raw) if name.endswith("gz") else raw)
    assert damage(path) == ({str(path): ["file-name"]} if fails else {})


def test_a_malformed_date_is_not_also_said_to_disagree_with_the_name(tmp_path):
    hdu = other_devices.note_4_primary("Antenna", **{"DATE-OBS": "2002-06-26"})
    hdu.writeto(path := tmp_path / "2002_06_26_20:25:42.fits")
    assert damage(path) == {str(path): ["keyword-value"]}


@pytest.mark.parametrize(("second", "fails"), [(33, False), (34, False), (35, False), (36, True)])
def test_a_dcr_file_is_dated_by_its_own_keywords_to_a_second(tmp_path, second, fails):
    dcr = other_devices.dcr()
    dcr[0].header.update(UTDATE=58043, UTCSTART=11134.0)
    dcr.writeto(path := tmp_path / f"2017_10_17_03:05:{second}.fits")
    assert damage(path) == ({str(path): ["file-name"]} if fails else {})


def test_the_observatory_s_files_pass_under_their_real_names(tmp_path):
    for source, name in {
        "dcr-2017": "A/DCR/2017_10_17_03:05:34",
        "if-with-ccb-rows": "A/IF/2017_10_17_03:05:34",
        "rcvr-cal": "A/Rcvr26_40/2010_12_01_00:00:00",  # from another project
        "if-without-ccb-rows": "B/IF/2016_07_16_02:33:13",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True)
        shutil.copy(observatory_file(f"gbt-data/{source}.fits"), tmp_path / f"{name}.fits")
    assert damage(tmp_path) == {}


def test_a_log_that_had_to_take_a_later_name_passes(tmp_path):
    log = MonitorLog(tmp_path, "CCB26_40", {}, OpenFiles(tmp_path / "open"))
    for _ in range(4):  # the clock stands still, so each sample begins a file
        log.write(START_S * 10**9, {"fan": 1.0}, simulated=True)
    log.close()
    assert run("verify", tmp_path).stdout == "4 files: 4 OK\n"


@pytest.mark.parametrize("standalone", [True, False])
def test_a_file_from_another_project_is_the_one_that_is_blamed(tmp_path, standalone):
    folder = scan(tmp_path, 5, standalone).parent
    stranger = shutil.copy(scan(tmp_path, 0, project="OTHER"), folder)
    assert damage(tmp_path) == {stranger: ["project-id"]}
    others = "3 other files have" if standalone else "another file has"
    assert f"PROJID: is 'OTHER', but {others} 'TEST'" in run("verify", folder.parent).stdout


def test_a_device_s_only_file_is_compared_with_the_rest_of_the_project(tmp_path):
    path = scan(tmp_path)
    shutil.copy(scan(tmp_path / "elsewhere", project="OTHER"), path)
    assert damage(tmp_path / "TEST") == {str(path): ["project-id"]}


def test_what_users_do_with_their_files_is_no_fault(tmp_path):
    ours, theirs = scan(tmp_path), scan(tmp_path, 9, project="OTHER")
    shutil.copy(theirs, ours.with_name("for comparison.fits"))
    (tmp_path / "TEST" / "Rcvr26_40").mkdir()
    other_devices.receiver_cal().writeto(tmp_path / "TEST/Rcvr26_40/2010_12_01_00:00:00.fits")
    for name, path in (("monday", ours), ("tuesday", theirs)):
        (tmp_path / "sorted" / name).mkdir(parents=True)
        shutil.copy(path, tmp_path / "sorted" / name)
    (tmp_path / "OTHER").rename(tmp_path / "TEST" / "an earlier project")
    (tmp_path / "TEST").rename(tmp_path / "my data")
    assert damage(tmp_path) == {}


def test_one_fault_is_counted_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = scan(tmp_path)
    with fits.open(path) as hdus:
        last_value = hdus.fileinfo(3)["datLoc"] + hdus[3].header["NAXIS1"] - 1
        hdus.writeto(stripped := tmp_path / "stripped.fits", checksum="remove")
    raw = bytearray(path.read_bytes())
    raw[last_value] ^= 1
    path.write_bytes(raw)
    assert damage(tmp_path / "TEST", "TEST", path.relative_to(tmp_path), stripped) == {
        str(path): ["datasum"],
        str(stripped): ["unsealed"],
    }
    path.write_bytes(raw.replace(b"A lost integration", b"A LOST integration"))
    assert damage(path) == {str(path): ["datasum", "checksum"]}


def test_a_missing_file_is_counted_once_however_often_the_scan_log_lists_it(tmp_path):
    scan(tmp_path, 0), scan(tmp_path, 1)
    with fits.open(tmp_path / "TEST" / "ScanLog.fits", "update", checksum=True) as hdus:
        hdus[1].data["FILEPATH"][[1, 5]] = "./TEST/Rcvr26_40/2010_12_01_00:00:00.fits"
    assert "00:00:00.fits is not there\n" in run("verify", tmp_path / "TEST").stdout
