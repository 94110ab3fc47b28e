import csv
import errno
import gzip
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import ccbmgr
from ccbmgr.fits import reading
from tests.support.known_scans import COUNTS_PER_K, TSYS_K, cal_path, nod, sky_scan
from tests.support.scans import START_S
from tests.support.tools import FIXTURES, fitsverify, program, run

pytestmark = pytest.mark.filterwarnings("error")
each_format = pytest.mark.parametrize("suffix", [".fits", ".csv"])
PORTS = range(9, 17)


def spoil(batch):
    batch["words"][300:500, 32:36] = 0
    return np.delete(batch, range(590, 720))


@pytest.fixture(scope="module")
def scan_path(tmp_path_factory):
    """5 s of a nod, with port 9 dead for a second, and a gap."""
    return sky_scan(tmp_path_factory.mktemp("scan"), 5, source=nod(5, dwell_s=1), spoil=spoil)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(reading, "CHUNK_BYTES", 21_000)


def exported(path, output, *options):
    result = run("export", path, "-o", output, *options)
    assert result.exit_code == 0, result.output
    if output.suffix == ".fits":
        fitsverify(output)
        assert run("verify", output).exit_code == 0
    return Table.read(output)


def by_port(table, prefix):
    return np.column_stack([np.ma.filled(table[f"{prefix}_{port}"], np.nan) for port in PORTS])


def about(path):
    """The facts in a CSV file, as pairs of a name and its text."""
    cells = [row["ABOUT"] for row in csv.DictReader(path.read_text().splitlines())]
    facts = [fact for cell in cells if cell != "." for fact in cell.split(" | ")]
    return [tuple(fact.replace(r"\x2c", ",").split(": ", 1)) for fact in facts]


@each_format
def test_the_table_holds_what_calibrate_returns(tmp_path, scan_path, small_chunks, suffix):
    table, scan = exported(scan_path, tmp_path / f"out{suffix}"), ccbmgr.calibrate(scan_path)
    np.testing.assert_allclose(by_port(table, "KELVIN"), scan.kelvin.filled(), rtol=1e-6)
    assert table["KELVIN_9"].mask[300:500].all()
    np.testing.assert_allclose(table["DMJD"], scan.dmjd, rtol=0, atol=1e-11)
    np.testing.assert_allclose(table["SECONDS"], scan.seconds, rtol=0, atol=1e-9)
    assert os.listdir(tmp_path) == [f"out{suffix}"]


@pytest.mark.parametrize(
    ("suffix", "asked_s", "rows"),
    [(".csv", 0.25, 50), (".fits", 0.052, 10), (".fits", 1e-9, 1), (".csv", 1e300, 2**32)],
)
def test_averages_keep_to_the_clock_across_gaps_and_chunks(
    tmp_path, scan_path, small_chunks, suffix, asked_s, rows
):
    table = exported(scan_path, tmp_path / f"out{suffix}", "--average", asked_s)
    scan = ccbmgr.calibrate(scan_path)
    interval = np.rint(scan.seconds / 0.005) // rows
    with_data = np.unique(interval[~scan.kelvin.mask.all(axis=1)])
    parts = [scan.kelvin[interval == each] for each in with_data]

    assert list(table["SECONDS"]) == pytest.approx(with_data * rows * 0.005)
    assert list((table["DMJD"] - 61045.125) * 86400) == pytest.approx(table["SECONDS"], abs=2e-6)
    means = [part.mean(axis=0).filled(np.nan) for part in parts]
    np.testing.assert_allclose(by_port(table, "KELVIN"), means, rtol=1e-6)
    exposures = [part.count(axis=0) * 0.005 for part in parts]
    np.testing.assert_allclose(by_port(table, "EXPOSURE"), exposures, rtol=1e-6)


def test_a_fits_table_has_units_and_says_where_it_came_from(tmp_path, scan_path):
    table = exported(scan_path, tmp_path / "out.fits", "--average", 1)
    units = "".join(str(column.unit) for column in table.columns.values())
    assert units == "ds" + "K" * 8 + "s" * 8 + "d"
    expected = {
        "EXPORTV": "1.1",
        "PROJID": "TEST",
        "SCAN": 7,
        "OBJECT": "3C286",
        "SIMULATE": 1,
        "CCBFILE": str(scan_path),
        "CCBSUM": fits.getval(scan_path, "DATASUM", "DATA"),
        "CALFILE": str(cal_path(scan_path)),
        "AVERAGED": 200,
        "FEED13": 2,
        "POL13": "L",
        "FREQ13": 38.25e9,
        "TCALXL13": 13.225,
        "CTABXL13": "HDU 3 (L2, 2010-12-01)",
    }
    assert {keyword: table.meta[keyword] for keyword in expected} == expected
    assert [table.meta[f"TSYS{port}"] for port in PORTS] == pytest.approx(TSYS_K, rel=0.01)
    assert [table.meta[f"GAIN{port}"] for port in PORTS] == pytest.approx(COUNTS_PER_K, rel=0.01)
    assert table.meta["TRBL1"] == "scan.gaps from 2.95 to 3.6 s"
    assert table.meta["TRBL2"] == "data.no_signal on port 9 from 1.5 to 2.5 s"
    assert table.meta["NOTE1"] == "Rows that are not clean were left out: 23% on port 9."


def test_a_csv_file_has_the_same_facts_however_few_its_rows(tmp_path, scan_path):
    header = exported(scan_path, tmp_path / "out.fits").meta
    assert len(exported(scan_path, tmp_path / "long.csv")) == 870
    assert len(exported(scan_path, tmp_path / "short.csv", "--average", 2)) == 3
    long, short = about(tmp_path / "long.csv"), about(tmp_path / "short.csv")
    assert set(long) ^ set(short) == {("integrations in each row", n) for n in ("1", "400")}
    assert {text for _, text in long} >= {str(header[key]) for key in ("CCBFILE", "GERR9", "TRBL1")}
    assert len(long) == len(header.keys() - {"EXTNAME", "LONGSTRN", "CHECKSUM", "DATASUM"})


@pytest.mark.parametrize("source", ['=HYPERLINK("x","y")', "+1,-2", "@a;=1+1", "0137", "nan"])
def test_a_user_s_text_stays_text_in_a_spreadsheet(tmp_path, source):
    path = sky_scan(tmp_path, 1, plan={"source": source})
    assert exported(path, tmp_path / "out.fits").meta["OBJECT"] == source
    exported(path, output := tmp_path / "out.csv")
    assert dict(about(output))["source"] == source.replace(";=", ";'=")
    for delimiter in ",;":
        cells = [
            c
            for row in csv.reader(output.read_text().splitlines(), delimiter=delimiter)
            for c in row
        ]
        assert [cell for cell in cells if re.match(r"[=+@]|-(?![\d.e-]+$)", cell)] == []


@pytest.fixture(scope="module")
def csv_and_kelvin(tmp_path_factory):
    """Its source, its folder, its troubles and its method all have commas."""
    folder = tmp_path_factory.mktemp("a,b")
    path = sky_scan(folder, 5, spoil=spoil, plan={"source": 'M31, "core" #2'})
    exported(path, folder / "out.csv")
    return folder / "out.csv", ccbmgr.calibrate(path).kelvin


def test_numpy_reads_the_csv(csv_and_kelvin):
    path, kelvin = csv_and_kelvin
    table = np.genfromtxt(path, delimiter=",", names=True)
    np.testing.assert_allclose(by_port(table, "KELVIN"), kelvin.filled(), rtol=1e-6)


def test_awk_reads_the_csv(csv_and_kelvin):
    path, kelvin = csv_and_kelvin
    printed = subprocess.check_output([program("awk"), "-F,", "{print NF}", path], text=True)
    assert printed.split() == ["12"] * (1 + len(kelvin))


def test_pandas_drops_only_the_masked_rows(csv_and_kelvin):
    path, kelvin = csv_and_kelvin
    kept = pytest.importorskip("pandas").read_csv(path).dropna()
    assert list(kept.index) == list(np.flatnonzero(~kelvin.mask.any(axis=1)))


def test_a_scan_that_was_joined_late_records_its_zero_and_each_row_s_middle(tmp_path):
    def join_late(batch):
        batch["time_ns"] += 6 * 10**9
        return batch

    path = sky_scan(tmp_path, 2.5, spoil=join_late, plan={"tick_s": START_S + 6})
    for options, middles_s in (
        ([], 6.0025 + 0.005 * np.arange(500)),
        (["--average", 1], [6.5, 7.5, 8.25]),
    ):
        table = exported(path, tmp_path / "out.fits", "--overwrite", *options)
        times = (table.meta["DATE-OBS"], table.meta["ZEROTIME"], table["SECONDS"][0])
        assert times == ("2026-01-05T03:00:00", "2026-01-05T03:00:06.000000", 0)
        assert list((table["DMJD_MID"] - 61045.125) * 86400) == pytest.approx(middles_s, abs=2e-6)


def test_a_clock_that_steps_back_at_the_end_leaves_the_middle_of_each_mean_right(tmp_path):
    def spoil(batch):
        batch["time_ns"][-30:] -= 3600 * 10**9
        return batch

    table = exported(sky_scan(tmp_path, 4, spoil=spoil), tmp_path / "out.fits", "--average", 1)
    assert list((table["DMJD_MID"] - table["DMJD"])[:3] * 86400) == pytest.approx([0.5] * 3, 1e-4)


def test_an_awkward_path_is_recorded_whole(tmp_path, scan_path):
    folder = tmp_path / ("l'été [1]\n" + "'" * 70 + "&")
    shutil.copytree(scan_path.parents[1], folder)
    path = folder / scan_path.parent.name / f"{scan_path.name}.gz"
    path.write_bytes(gzip.compress(scan_path.read_bytes()))
    escaped = str(path).replace("é", r"\xe9").replace("\n", r"\n")
    assert exported(path, tmp_path / "out.fits").meta["CCBFILE"] == escaped
    exported(path, tmp_path / "out.csv")
    assert dict(about(tmp_path / "out.csv"))["CCB file"] == escaped


def test_a_file_is_replaced_only_when_asked_and_an_input_never(tmp_path):
    path = sky_scan(tmp_path, 1)
    (output := tmp_path / "out.csv").write_text("mine")
    result = run("export", path, "-o", output)
    assert (result.exit_code, "--overwrite" in result.stderr, output.read_text()) == (
        1,
        True,
        "mine",
    )
    assert len(exported(path, output, "--overwrite")) == 200

    for needed in (path, cal_path(path), next(tmp_path.glob("TEST/IF/*"))):
        before = needed.read_bytes()
        assert "being read" in run("export", path, "-o", needed, "--overwrite").stderr
        assert needed.read_bytes() == before


def test_a_file_that_appears_during_the_export_is_not_replaced(tmp_path, scan_path, monkeypatch):
    output = tmp_path / "out.csv"
    monkeypatch.setattr(os, "fsync", lambda fd: output.write_text("mine"))
    assert run("export", scan_path, "-o", output).exit_code == 1
    assert (os.listdir(tmp_path), output.read_text()) == (["out.csv"], "mine")


@each_format
def test_a_full_disk_leaves_the_old_file_and_nothing_else(tmp_path, scan_path, monkeypatch, suffix):
    def pwrite(fd, data, offset, real=os.pwrite):
        if offset + len(data) > 30_000:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(fd, data, offset)

    (output := tmp_path / f"out{suffix}").write_text("mine")
    monkeypatch.setattr(os, "pwrite", pwrite)
    result = run("export", scan_path, "-o", output, "--overwrite")
    assert result.stderr == f"Error: cannot write {output}: No space left on device\n"
    assert (os.listdir(tmp_path), output.read_text()) == ([output.name], "mine")


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ("-o out.txt", 2, "must end in .fits or .csv"),
        ("-o out.csv --average 0", 2, "above 0"),
        ("-o out.csv --average nan", 2, "above 0"),
        ("-o nowhere/out.csv", 1, "cannot write nowhere/out.csv: No such file"),
        ("-o out.csv --cal-file absent.fits", 1, "absent.fits: No such file"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, scan_path, monkeypatch, options, status, words):
    monkeypatch.chdir(tmp_path)
    result = run("export", scan_path, *options.split())
    assert (result.exit_code, words in result.stderr, os.listdir()) == (status, True, [])


def test_a_scan_whose_project_has_no_cal_file_needs_one_named(tmp_path):
    path = sky_scan(tmp_path, 1)
    named = cal_path(path).rename(tmp_path / "cal.fits")
    assert "name it with --cal-file" in run("export", path, "-o", tmp_path / "out.fits").stderr
    assert exported(path, tmp_path / "out.fits", "--cal-file", named).meta["CALFILE"] == str(named)


@each_format
@pytest.mark.parametrize("release", ["1.2", "1.3"])
def test_a_release_s_table_opens_and_today_s_has_all_that_it_had(tmp_path, release, suffix):
    stored_path = FIXTURES / release / f"export{suffix}"
    path = sky_scan(tmp_path, 2, source=nod(5, dwell_s=1))
    stored = Table.read(stored_path)
    today = exported(path, output := tmp_path / f"out{suffix}", "--average", 0.5)
    assert set(stored.colnames) <= set(today.colnames)
    assert stored.colnames[:18] == today.colnames[:18]  # awk goes by position
    assert set(stored.meta) - {"LONGSTRN"} <= set(today.meta)
    assert list(stored["SECONDS"]) == list(today["SECONDS"]) == [0, 0.5, 1, 1.5]
    assert by_port(today, "KELVIN") == pytest.approx(by_port(stored, "KELVIN"), abs=0.05)
    if suffix == ".csv":
        assert dict(about(stored_path)).keys() <= dict(about(output)).keys()
    else:
        assert run("verify", stored_path).exit_code == 0


def test_overwrite_replaces_an_export_but_no_file_of_the_telescope_s(tmp_path, scan_path):
    sky_scan(tmp_path / "other", 1)
    others = list((tmp_path / "other").rglob("*.fits"))
    assert len(others) == 4  # the CCB, IF, ScanLog and cal files
    for other in others:
        before = other.read_bytes()
        result = run("export", scan_path, "-o", other, "--overwrite")
        assert (result.exit_code, "telescope's own files" in result.stderr) == (1, True)
        assert other.read_bytes() == before

    exported(scan_path, tmp_path / "out.fits")
    assert len(exported(scan_path, tmp_path / "out.fits", "--overwrite", "--average", 1000)) == 1
