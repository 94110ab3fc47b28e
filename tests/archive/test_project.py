"""The files around the CCB file: IF, ScanLog and monitor logs."""

import errno
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from ccbmgr.archive import log_file, scan_log
from ccbmgr.archive.open_files import OpenFiles
from ccbmgr.archive.recovery import recover, recover_listed
from ccbmgr.base.errors import DiskError, FileError
from ccbmgr.verify.checker import verify_file
from tests.support.disks import failing
from tests.support.scans import START_S, make_batch, make_plan, open_scan, write_scan
from tests.support.tools import fitsverify, observatory_file

NAME = "2026_01_05_03:00:00.fits"


def if_rows(tmp_path, plan=None):
    write_scan(tmp_path, plan, standalone=True)
    fitsverify(tmp_path / "TEST" / "IF" / NAME)
    return fits.getdata(tmp_path / "TEST" / "IF" / NAME)


def test_the_if_file_agrees_with_the_observatory_s_in_every_column(tmp_path):
    real = fits.getdata(observatory_file("gbt-data/if-with-ccb-rows.fits"))
    real = real[real["BACKEND"] == "CCB26_40"]
    ours = if_rows(tmp_path)
    assert (ours.names, ours.columns.units) == (real.names, real.columns.units)
    assert ours.formats == [*real.formats[:-1], "4096A"]
    for name in real.names:
        if real[name].dtype.kind in "SU":
            assert list(ours[name]) == [text.strip("\0 ") for text in real[name]], name
        else:
            np.testing.assert_array_equal(ours[name], real[name], name)


def test_the_if_file_of_the_ka_ports(tmp_path):
    rows = if_rows(tmp_path)
    assert (len(rows.names), set(rows["BACKEND"])) == (25, {"CCB26_40"})
    assert rows["PORT"].tolist() == list(range(9, 17))
    assert rows["FEED"].tolist() == [1] * 4 + [2] * 4
    assert "".join(rows["POLARIZE"]) == "RRRRLLLL"
    np.testing.assert_allclose(rows["CENTER_SKY"], [38.25e9, 34.75e9, 31.25e9, 27.75e9] * 2, 1e-7)


def test_an_output_with_no_description_claims_nothing(tmp_path):
    (row,) = if_rows(tmp_path, make_plan(ports=[2]))
    assert (row["FEED"], row["POLARIZE"], row["BANDWDTH"]) == (0, "U", 0)
    assert np.isnan(row["CENTER_SKY"])


def test_the_scan_log_lists_each_scan(tmp_path):
    write_scan(tmp_path, make_plan(400), standalone=True)
    write_scan(tmp_path, make_plan(number=8, start_s=START_S + 60), standalone=True)
    path = tmp_path / "TEST" / "ScanLog.fits"
    fitsverify(path, warnings=1)  # about the hyphen in the column name DATE-OBS, as for real ones
    rows = fits.getdata(path)
    assert rows["SCAN"].tolist() == [7] * 4 + [8] * 4
    assert list(rows["DATE-OBS"][3:5]) == ["2026-01-05T03:00:00", "2026-01-05T03:01:00"]
    assert list(rows["FILEPATH"][:4]) == [
        f"./TEST/CCB26_40/{NAME}",
        f"./TEST/IF/{NAME}",
        "SCAN STARTING AT 61045 03:00:00",
        "SCAN FINISHED AT 61045 03:00:02",
    ]
    assert not {"DATE-OBS", "TIMESYS", "OBSID", "OBJECT", "SCAN"} & set(fits.getheader(path))


def test_the_observatory_s_scan_log_keeps_its_rows(tmp_path):
    real = observatory_file("gbt-data/scanlog.fits")
    path = tmp_path / "TEST" / "ScanLog.fits"
    path.parent.mkdir()
    path.write_bytes(real.read_bytes())
    write_scan(tmp_path, standalone=True)
    assert fits.getdata(path).tolist()[:-4] == fits.getdata(real).tolist()
    assert fits.getheader(path) == fits.getheader(real)


def test_a_scan_log_that_cannot_be_read_is_kept_and_costs_no_data(tmp_path):
    path = tmp_path / "TEST" / "ScanLog.fits"
    path.parent.mkdir()
    path.write_text("somebody's notes")
    files = open_scan(tmp_path, make_plan(5), standalone=True)
    with pytest.raises(FileError, match=r"ScanLog\.fits: it is not a FITS file"):
        files.write(make_batch(range(5)))
    assert (path.read_text(), files.rows) == ("somebody's notes", 5)


def test_a_long_scan_log_is_searched_and_copied_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(scan_log, "ROWS_PER_PIECE", 2)
    path = tmp_path / "CCB26_40" / NAME
    scans = [scan_log.LoggedScan(path, "TEST", n // 2, START_S + n, True) for n in range(2, 7)]
    for finished_s in (None, None, START_S + 60, START_S + 61):
        for scan in scans:
            scan_log.log_scan(scan, finished_s)
    with fits.open(tmp_path / "ScanLog.fits") as hdus:
        assert hdus[1].verify_checksum() == hdus[1].verify_datasum() == 1
        rows = hdus[1].data
        assert rows["SCAN"].tolist() == [1] * 6 + [2] * 6 + [3] * 3 + [1, 1, 2, 2, 3]
        assert set(rows["FILEPATH"][15:]) == {"SCAN FINISHED AT 61045 03:01:00"}


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda log: b"", "is empty"),
        (lambda log: log[:2880], "not laid out as a ScanLog"),
        (lambda log: log[:-2880], "length does not match"),
        (lambda log: log + log[2880:], "not laid out as a ScanLog"),
        (lambda log: log + b"XTENSION", "length does not match"),
        (lambda log: log.replace(b"'FILEPATH'", b"'FILENAME'"), "not laid out as a ScanLog"),
        (lambda log: log.replace(b"'ScanLog '           /", b"'Other'              /"), "laid out"),
    ],
)
def test_a_damaged_scan_log_is_left_as_it_is(tmp_path, damage, words):
    scan = scan_log.LoggedScan(tmp_path / "CCB26_40" / NAME, "TEST", 1, START_S, True)
    scan_log.log_scan(scan)
    scan.log_path.write_bytes(damaged := damage(scan.log_path.read_bytes()))
    with pytest.raises(FileError, match=words):
        scan_log.log_scan(scan, START_S + 1)
    assert scan.log_path.read_bytes() == damaged


def test_the_search_for_a_scan_number_keeps_up_with_the_folder(tmp_path, monkeypatch):
    def add(project, second, number):
        plan = make_plan(5, project=project, number=number, start_s=START_S + second)
        return write_scan(tmp_path, plan)

    def holder_of(number, project="A"):
        return folder.same_number(make_plan(project=project, number=number))

    monkeypatch.setattr("ccbmgr.archive.data_folder._NAMES_AT_ONCE", 2)
    folder = open_scan(tmp_path, make_plan()).folder
    assert holder_of(1) is None  # the project has no folder yet
    paths = {number: add("A", 10 * number, number) for number in range(1, 6)}
    assert {number: holder_of(number) for number in paths} == paths

    # Another program adds an older file, removes one, and leaves some that are no scans.
    paths[9] = add("A", 1, 9)
    paths[2].rename(paths[2].with_suffix(".old"))
    paths[3].rename(paths[3].with_name(".hidden.fits"))
    paths[1].with_name("notes.fits").write_text("notes")
    os.mkfifo(paths[1].with_name("pipe.fits"))
    paths[2] = paths[3] = None
    assert {number: holder_of(number) for number in paths} == paths

    same_name = add("B", 10, 8)
    assert (holder_of(1, "B"), holder_of(8, "B")) == (None, same_name)
    add("B", 0, 7)
    assert holder_of(7, "B") is None  # that is the scan's own file
    monkeypatch.setattr(os, "pread", None)  # no header is read twice
    assert holder_of(8, "B") == same_name


def test_only_standalone_mode_writes_them(tmp_path):
    path = write_scan(tmp_path)
    assert list(tmp_path.rglob("*.fits")) == [path]


@pytest.fixture
def monitor_log(tmp_path):
    return log_file.MonitorLog(tmp_path, "CCB26_40", {"volts": "V"}, OpenFiles(tmp_path / "open"))


def logs(tmp_path):
    paths = sorted((tmp_path / "CCB26_40-CCB26_40-monitor").iterdir())
    for path in paths:
        fitsverify(path)
        assert verify_file(path).ok
    assert not OpenFiles(tmp_path / "open").paths()
    return paths


def test_a_log_file(tmp_path, monitor_log):
    for second in range(3):
        monitor_log.write((START_S + second) * 10**9, {"volts": 5 + second, "t": 30}, False)
    monitor_log.close()
    (path,) = logs(tmp_path)
    header, rows = fits.getheader(path), fits.getdata(path, "monitor")
    assert (path.name, header["SAMPLER"], header["UTSTART"]) == (NAME, "monitor", 61045.125)
    assert (rows.names, rows.columns["VOLTS"].unit) == (["DMJD", "T", "VOLTS"], "V")
    assert rows["VOLTS"].tolist() == [5, 6, 7]


def test_a_new_log_file_begins_after_3600_rows(tmp_path, monitor_log, monkeypatch):
    monkeypatch.setattr("os.fdatasync", lambda fd: None)
    for second in range(3602):
        monitor_log.write((START_S + second) * 10**9, {"volts": 5}, False)
    monitor_log.close()
    assert [len(fits.getdata(path)) for path in logs(tmp_path)] == [3600, 2]


def test_a_new_log_file_begins_when_the_points_change_whatever_their_names(tmp_path, monitor_log):
    monitor_log.write(START_S * 10**9, {"volts": 5}, False)
    monitor_log.write(START_S * 10**9, dict.fromkeys(["dmjd", "a b", "a'b", "", "5µ"], 1), False)
    monitor_log.close()
    assert [fits.getdata(path).names for path in logs(tmp_path)] == [
        ["DMJD", "VOLTS"],
        ["DMJD", "P_", "P_5_", "A_B", "A_B_2", "DMJD_2"],
    ]


def test_a_new_log_file_begins_when_the_server_s_clock_steps_back(tmp_path, monitor_log):
    for second in (10, 11, 5, 6):
        monitor_log.write((START_S + second) * 10**9, {"volts": 5}, False)
    monitor_log.close()
    assert [len(fits.getdata(path)) for path in logs(tmp_path)] == [2, 2]


def test_a_log_that_another_program_sealed_in_an_outage_gives_way_to_a_new_one(
    tmp_path, monitor_log
):
    monitor_log.write(START_S * 10**9, {"volts": 5}, False)
    with failing("fdatasync", errno.EIO), pytest.raises(DiskError):
        monitor_log.write((START_S + 1) * 10**9, {"volts": 5}, False)
    first = next(tmp_path.glob("*-monitor/*"))
    recover(sealed := Path(shutil.copy(first, tmp_path)))
    first.write_bytes(sealed.read_bytes())
    with pytest.raises(DiskError, match="another program"):
        monitor_log.write((START_S + 2) * 10**9, {"volts": 5}, False)
    monitor_log.write((START_S + 3) * 10**9, {"volts": 5}, False)
    monitor_log.close()
    recover_listed(first, OpenFiles(tmp_path / "open"))
    assert [len(fits.getdata(path)) for path in logs(tmp_path)] == [1, 1]


def test_a_file_that_cannot_be_listed_as_open_is_logged_with_a_command_to_paste(tmp_path, caplog):
    (tmp_path / "open").touch()  # where the folder should be
    with OpenFiles(tmp_path / "open").creating(tmp_path / "my data.fits"):
        pass
    assert f"run `ccbmgr recover '{tmp_path}/my data.fits'`: cannot write" in caplog.text
