"""For each rule, a good file is damaged and must give that finding, in that place."""

import itertools
import os

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from ccbmgr.analysis.summary import summarize
from ccbmgr.archive.log_file import MonitorLog
from ccbmgr.archive.open_files import OpenFiles
from ccbmgr.base.errors import FileError
from ccbmgr.verify.checker import verify_file
from ccbmgr.verify.model import Rule
from tests.support import other_devices
from tests.support.scans import START_S, write_scan
from tests.support.tools import observatory_file, run


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    folder = tmp_path_factory.mktemp("good")
    log = MonitorLog(folder / "logs", "CCB26_40", {}, OpenFiles(folder / "open"))
    for second in range(3):
        log.write((START_S + second) * 10**9, {"volts": 5}, False)
    log.close()
    other_devices.spectrometer().writeto(folder / "spectrometer.fits")
    other_devices.dcr().writeto(folder / "dcr.fits")
    return {
        "CCB": write_scan(folder, standalone=True),
        "archive": write_scan(folder / "archive", layout="archive"),
        "IF": next(folder.glob("TEST/IF/*")),
        "ScanLog": folder / "TEST" / "ScanLog.fits",
        "log": next(folder.glob("logs/*/*")),
        "Spectrometer": folder / "spectrometer.fits",
        "DCR": folder / "dcr.fits",
    }


def card(hdu, keyword, value):
    return lambda hdus: hdus[hdu].header.set(keyword, value)


def no_card(hdu, keyword):
    return lambda hdus: hdus[hdu].header.remove(keyword)


def cell(hdu, column, place, value):
    return lambda hdus: hdus[hdu].data[column].__setitem__(place, value)


def shift_time(row, seconds):
    return lambda hdus: cell("DATA", "DMJD", row, hdus["DATA"].data["DMJD"][row] + seconds / 86400)(
        hdus
    )


def rebuilt(hdu, columns=lambda columns: columns, rows=slice(None)):
    def damage(hdus):
        old = hdus[hdu]
        made = [
            fits.Column(c.name, c.format, bzero=c.bzero, dim=c.dim, array=old.data[c.name][rows])
            for c in old.columns
        ]
        hdus[hdu] = fits.BinTableHDU.from_columns(columns(made), header=old.header)

    return damage


def retyped(hdu, name, form):
    return rebuilt(
        hdu,
        lambda made: [
            fits.Column(name, form, array=c.array) if c.name == name else c for c in made
        ],
    )


def without(hdu, name):
    return rebuilt(hdu, lambda made: [column for column in made if column.name != name])


DAMAGE = [
    ("CCB", lambda hdus: hdus.pop(2), "hdu-missing", "CCBSTATE", ""),
    ("CCB", lambda hdus: hdus.insert(1, hdus.pop(2)), "hdu-order", "CCBSTATE", ""),
    ("CCB", no_card(0, "OBSID"), "keyword-missing", "PRIMARY", "OBSID"),
    ("CCB", no_card(0, "INSTRUME"), "keyword-missing", "PRIMARY", "INSTRUME"),
    ("CCB", no_card(0, "SMPPERST"), "keyword-missing", "PRIMARY", "SMPPERST"),
    ("CCB", no_card("DATA", "NMISSING"), "keyword-missing", "DATA", "NMISSING"),
    ("CCB", card(0, "SCAN", "7"), "keyword-type", "PRIMARY", "SCAN"),
    ("CCB", card(0, "INTGPD", 10.0), "keyword-type", "PRIMARY", "INTGPD"),
    ("CCB", card(0, "ACTPSW", "C"), "keyword-value", "PRIMARY", "ACTPSW"),
    ("CCB", card(0, "DATE-OBS", "2026-13-05T03:00:00"), "keyword-value", "PRIMARY", "DATE-OBS"),
    ("CCB", card("DATA", "SCANEND", "done"), "keyword-value", "DATA", "SCANEND"),
    ("archive", card(0, "FITSVER", "1.2"), "keyword-value", "PRIMARY", "FITSVER"),
    ("CCB", lambda h: h[0].header.set("SCAN", before="OBJECT"), "keyword-order", "PRIMARY", "SCAN"),
    ("CCB", without("DATA", "CALB"), "column-missing", "DATA", "CALB"),
    ("CCB", retyped("PORT", "SLAVE", "1I"), "column-type", "PORT", "SLAVE"),
    ("archive", retyped("CCBSTATE", "PHIA", "1B"), "column-type", "CCBSTATE", "PHIA"),
    ("CCB", retyped("DATA", "DATA", "32J"), "column-type", "DATA", "DATA"),
    ("CCB", card(0, "TELESCOP", "VLA"), "keyword-value", "PRIMARY", "TELESCOP"),
    ("CCB", cell("PORT", "SLAVE", 1, 4), "column-value", "PORT", "SLAVE"),
    ("CCB", cell("PORT", "BANK", 1, "B"), "column-value", "PORT", "BANK"),
    ("CCB", rebuilt("DATA", lambda made: made[1:] + made[:1]), "column-order", "DATA", "DMJD"),
    ("CCB", cell("PORT", "PORT", 1, 9), "duplicate-row", "PORT", "PORT"),
    ("CCB", card("CCBSTATE", "NPHASES", 2), "row-count", "CCBSTATE", "NPHASES"),
    ("CCB", rebuilt("PORT", rows=slice(7)), "axes", "DATA", "DATA"),
    ("CCB", card("DATA", "TDIM9", "(4,8)"), "axes", "DATA", "OVRFLOW"),
    ("CCB", no_card("DATA", "TDESC10"), "axis-names", "DATA", "DATA"),
    ("CCB", shift_time(5, -0.005), "row-order", "DATA", "DMJD"),
    ("CCB", cell("PORT", "PORT", 7, 1), "row-order", "PORT", "PORT"),
    ("DCR", cell("DATA", "TIMETAG", 2, 0), "row-order", "DATA", "TIMETAG"),
    ("DCR", cell("RECEIVER", "CHANNELID", 0, -5), "column-value", "RECEIVER", "CHANNELID"),
    ("IF", cell("IF", "PORT", 0, 0), "column-value", "IF", "PORT"),
    ("Spectrometer", cell("STATE", "PHSESTRT", 0, 7), "column-value", "STATE", "PHSESTRT"),
    ("CCB", card("DATA", "SCANEND", "running"), "keyword-value", "DATA", "SCANEND"),
    ("CCB", card(0, "DATE-OBS", "2020-01-05T03:00:00"), "ccb-start", "DATA", "UTDSTART"),
    ("CCB", card(0, "INTEGRAT", 12500), "ccb-setup", "PRIMARY", "INTEGRAT"),
    ("CCB", card(0, "CALCYCLN", 4), "ccb-setup", "PRIMARY", "CALCYCLN"),
    ("CCB", card(0, "SMPPERST", 0), "ccb-setup", "PRIMARY", "SMPPERST"),
    ("CCB", card(0, "PSWDT", 2000), "ccb-setup", "PRIMARY", "PSWDT"),
    ("CCB", cell("CCBSTATE", "PHIB", 0, 1), "ccb-states", "CCBSTATE", "PHIA, PHIB"),
    ("CCB", shift_time(5, 0.0001), "ccb-time-step", "DATA", "DMJD"),
    ("CCB", cell("DATA", "DMJD", 99, np.nan), "ccb-time-step", "DATA", "DMJD"),
    ("CCB", rebuilt("DATA", rows=np.arange(100) != 40), "ccb-missing", "DATA", "NMISSING"),
    ("CCB", rebuilt("DATA", rows=slice(99)), "ccb-missing", "DATA", "NMISSING"),
    ("CCB", card("DATA", "NMISSING", 1), "ccb-missing", "DATA", "NMISSING"),
    ("CCB", cell("DATA", "CALB", 0, True), "ccb-cal", "DATA", "CALB"),
    ("CCB", card(0, "AISXL", 0), "ccb-cal", "DATA", "CALA"),
    ("CCB", cell("DATA", "OVRFLOW", (3, 1, 2), True), "ccb-overflow", "DATA", "OVRFLOW"),
    ("CCB", cell("DATA", "DATA", (3, 1, 2), 2**32 - 1), "ccb-overflow", "DATA", "OVRFLOW"),
    ("CCB", card("DATA", "NTROUBLE", 1), "ccb-troubles", "DATA", "NTROUBLE"),
    ("CCB", cell("DATA", "SLAVEOK2", slice(50), False), "ccb-troubles", "DATA", "NTROUBLE"),
    ("archive", cell("DATA", "OVRFLOW", (3, 1, 2), True), "ccb-overflow", "DATA", "OVRFLOW"),
    ("Spectrometer", lambda hdus: hdus.pop(2), "hdu-missing", "STATE", ""),
    ("Spectrometer", no_card("STATE", "SWPERIOD"), "keyword-missing", "STATE", "SWPERIOD"),
    ("Spectrometer", cell("PORT", "LEVEL", 0, 5), "column-value", "PORT", "LEVEL"),
    ("Spectrometer", card(0, "NLAGS", 32), "axes", "DATA", "DATA"),
    ("Spectrometer", card("DATA", "TDIM2", "(4,2)"), "axes", "DATA", "INTEGRAT"),
    ("Spectrometer", card("DATA", "TDESC3", "SAMPLER,LAG"), "axis-names", "DATA", "DATA"),
    ("Spectrometer", cell("SAMPLER", "PORT_A", 0, 10), "sampler-port", "SAMPLER", "PORT_A"),
    ("Spectrometer", cell("SAMPLER", "PORT_B", 0, 13), "sampler-auto", "SAMPLER", "POLARIZE"),
    ("Spectrometer", cell("ACT_STATE", "ECAL", 0, 1), "act-state-rows", "ACT_STATE", "NAXIS2"),
    ("DCR", card(0, "NRCVRS", 3), "row-count", "PRIMARY", "NRCVRS"),
    ("DCR", card("DATA", "TDIM4", "(4,1)"), "axes", "DATA", "DATA"),
    ("IF", cell("IF", "POLARIZE", 0, "Q"), "column-value", "IF", "POLARIZE"),
    ("IF", without("IF", "FEED"), "column-missing", "IF", "FEED"),
    ("ScanLog", no_card(0, "PROJID"), "keyword-missing", "PRIMARY", "PROJID"),
    ("log", no_card(0, "DELTA"), "keyword-missing", "PRIMARY", "DELTA"),
    ("log", card(0, "UTSTART", 61045.2), "log-start", "PRIMARY", "UTSTART"),
]
BYTE_DAMAGE = [
    (lambda raw: raw.replace(b"3C286", b"3C287"), "checksum", "PRIMARY", "CHECKSUM"),
    (lambda raw: raw[:-3000] + b"\x7f" + raw[-2999:], "datasum", "DATA", "DATASUM"),
    (lambda raw: raw.replace(b"CHECKSUM=", b"COMMENT  "), "unsealed", "PRIMARY", "CHECKSUM"),
    (lambda raw: raw + bytes(2880), "trailing-bytes", "DATA", ""),
]


def found(path, **options):
    report = verify_file(path, **options)
    assert report.error is None
    return [(finding.rule, finding.hdu, finding.item) for finding in report.findings]


@pytest.mark.parametrize("kind", ["CCB", "archive", "IF", "ScanLog", "log", "Spectrometer"])
def test_good_files_pass(good, kind):
    assert found(good[kind], in_project=True) == []
    assert verify_file(good[kind]).kind == kind.replace("archive", "CCB")


@pytest.mark.parametrize(("kind", "damage", "rule", "hdu", "item"), DAMAGE)
def test_damage_is_found(good, tmp_path, kind, damage, rule, hdu, item):
    with fits.open(good[kind], memmap=False, lazy_load_hdus=False) as hdus:
        damage(hdus)
        hdus.writeto(tmp_path / "damaged.fits", checksum=True)
    assert (rule, hdu, item) in found(tmp_path / "damaged.fits")


@pytest.mark.parametrize(("damage", "rule", "hdu", "item"), BYTE_DAMAGE)
def test_changed_bytes_are_found(good, tmp_path, damage, rule, hdu, item):
    (tmp_path / "damaged.fits").write_bytes(damage(good["CCB"].read_bytes()))
    assert (rule, hdu, item) in found(tmp_path / "damaged.fits")


def test_a_file_from_elsewhere_needs_only_what_the_specification_asks(good, tmp_path):
    with fits.open(good["CCB"], memmap=False) as hdus:
        without("DATA", "USABLE")(hdus)
        hdus[0].header["GBTMCVER"] = "4.6"
        added = (
            "AISXL SELFTEST ADCSAMPT BACKEND NPHASES UTDSTART UTCSTART NPLANNED NMISSING SCANEND"
        )
        for hdu, keyword in itertools.product(hdus, added.split()):
            hdu.header.remove(keyword, ignore_missing=True)
        hdus["DATA"].header["TDESC8"] = "PORT,CCBSTATE"
        hdus.writeto(tmp_path / "theirs.fits", checksum="remove")
    assert found(tmp_path / "theirs.fits") == []
    assert summarize(tmp_path / "theirs.fits")["ports"][0]["rows_used"] == 100


def test_every_rule_has_a_test():
    tested = {case[-3] for case in DAMAGE + BYTE_DAMAGE} | {"departure", "listed-file"}
    tested |= {"scan-number"}  # in test_projects.py
    tested |= {"file-name", "project-id"}  # in test_replaced_files.py
    assert tested == set(Rule)


def test_a_project_folder_is_held_to_its_scan_log(tmp_path):
    path = write_scan(tmp_path, standalone=True)
    assert run("verify", tmp_path / "TEST").exit_code == 0
    path.unlink()
    result = run("verify", tmp_path / "TEST")
    assert result.exit_code == 1
    assert f"ScanLog FILEPATH: ./TEST/CCB26_40/{path.name} is not there" in result.stdout


DEPARTURES = {
    "PRIMARY": "ORIGIN INSTRUME GBTMCVER DATEBLD SIMULATE DATE-OBS TIMESYS TELESCOP PROJID OBSID",
    "STATE": "TUNIT1 TTYPE2 TUNIT2 TFORM3 TUNIT3 TFORM4 TUNIT4 SCAN UTDATE UTCSTART "
    "NUMPHASE SWPERIOD",
    "RECEIVER": "EXTNAME TTYPE1",
    "DATA": "TTYPE3",
}


@pytest.mark.parametrize("name", [None, "dcr-2004.fits", "dcr-2017.fits"])
def test_the_dcr_s_departures_come_with_their_standard_counterparts(good, name):
    path = observatory_file(f"gbt-data/{name}") if name else good["DCR"]
    findings = {(f.hdu, f.item): f for f in verify_file(path).findings}
    assert {f.rule for f in findings.values()} == {"departure"}
    assert {(hdu, item) for hdu, items in DEPARTURES.items() for item in items.split()} <= set(
        findings
    )
    assert "PHSESTRT" in findings["STATE", "TTYPE2"].text
    assert "BACKEND" in findings["PRIMARY", "INSTRUME"].text


def test_a_departure_that_has_been_mended_is_not_reported(tmp_path):
    hdus = other_devices.dcr()
    hdus[0].header["ORIGIN"] = "NRAO Green Bank"
    hdus.writeto(tmp_path / "dcr.fits")
    assert ("departure", "PRIMARY", "ORIGIN") not in found(tmp_path / "dcr.fits")


@pytest.mark.parametrize(
    ("name", "findings"),
    [
        ("if-with-ccb-rows.fits", [("keyword-missing", "PRIMARY", "OBSID")]),
        ("if-without-ccb-rows.fits", [("keyword-missing", "PRIMARY", "OBSID")]),
        ("scanlog.fits", []),
    ],
)
def test_the_observatory_s_other_files(name, findings):
    assert found(observatory_file(f"gbt-data/{name}")) == findings


@pytest.mark.parametrize("command", ["verify", "inspect", "plot"])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path, raw: path.write_bytes(b""), "empty"),
        (lambda path, raw: path.write_text("hello\n" * 1000), "not a FITS file"),
        (lambda path, raw: None, "No such file"),
        (lambda path, raw: os.mkfifo(path), "not a file"),
        *(
            (lambda path, raw, size=size: path.write_bytes(raw[:size]), "truncated")
            for size in (100, 2880, 4000, 6000, 9000, 20000, 30000, -1)
        ),
    ],
)
def test_a_file_that_cannot_be_read_gets_one_line(good, tmp_path, command, spoil, cause):
    spoil(tmp_path / "bad.fits", good["CCB"].read_bytes())
    result = run(command, tmp_path / "bad.fits")
    assert (result.exit_code, result.stdout) == (1, "")
    (line,) = result.stderr.splitlines()
    assert cause in line.partition("bad.fits: ")[2]


@settings(max_examples=150)
@given(data=st.data())
def test_any_damage_to_a_card_is_a_finding_or_an_error(good, tmp_path_factory, data):
    raw = good[data.draw(st.sampled_from(["CCB", "IF", "ScanLog", "log"]))].read_bytes()
    cards = [at for at in range(0, len(raw), 80) if raw[at + 8 : at + 10] == b"= "]
    at = data.draw(st.sampled_from(cards)) + 10
    value = data.draw(
        st.sampled_from(["", "'x'", "-1", "0", "3", "1.5", "T", "9" * 19, "'9Q'", "'"])
    )
    path = tmp_path_factory.getbasetemp() / "fuzzed.fits"
    path.write_bytes(raw[:at] + value.ljust(70).encode() + raw[at + 70 :])
    assert not verify_file(path).ok
    try:
        outcome = summarize(path)["file"]
    except FileError as error:
        outcome = str(error)
    assert outcome.startswith(str(path))
