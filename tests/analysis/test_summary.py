import gzip
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from ccbmgr.archive.log_file import MonitorLog
from ccbmgr.archive.open_files import OpenFiles
from ccbmgr.fits import reading
from ccbmgr.health.sensor_limits import DEFAULT_SENSORS
from ccbmgr.instrument.plan import End
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.setup import Setup
from tests.support import other_devices
from tests.support.scans import START_S, make_batch, make_plan, write_scan
from tests.support.tools import observatory_file, run

SAMPLES = 10_000  # in a word, with the default set-up
OTHER_NAME = "2002_06_26_20:25:42"


def inspect(*arguments):
    """The JSON, once the readable form has been seen to work too."""
    assert run("inspect", *arguments).exit_code == 0
    return json.loads(run("inspect", "--json", *arguments).stdout)


@pytest.mark.parametrize("layout", ["spec", "archive"])
@pytest.mark.parametrize("chunk_bytes", [2**22, 20_000])
def test_a_ccb_port_s_statistics(tmp_path, monkeypatch, layout, chunk_bytes):
    monkeypatch.setattr(reading, "CHUNK_BYTES", chunk_bytes)
    numbers = np.delete(np.arange(4000), [0, 100, 101, 102, 3999])
    batch = make_batch(numbers)
    batch["cal_b"], batch["cal_a"] = numbers % 20 // 5 == 2, numbers % 20 // 5 == 3
    levels = np.random.default_rng(0).normal(2000, 2, (len(batch), 16, 4))
    is_sig = np.array([True, False, False, True])
    faces_xl = (np.arange(1, 17) >= 13)[:, None] == is_sig
    levels += 30 * is_sig
    levels[batch["cal_b"]] += 300 * faces_xl  # cal B is the XL diode here
    levels[batch["cal_a"]] += 340 * ~faces_xl
    batch["words"] = (levels * SAMPLES).reshape(-1, 64)
    batch["usable"][10:20] = batch["slave_ok"][30:37, 2] = False
    batch["words"][10:20] = batch["words"][30:37, 32:48] = 10**9
    batch["words"][50:53, 61] = 2**32 - 1
    setup = Setup(cal_off_integs=10, XL_on_integs=5, YR_on_integs=5)
    path = write_scan(tmp_path, make_plan(4000, setup=setup, cal_a="YR"), batch, layout, True)

    summary = inspect(path)
    ports = {port["port"]: port for port in summary["ports"]}
    for number, port in ports.items():
        assert (port["level"], port["sig_ref"]) == pytest.approx((2015, 30), abs=0.2)
        assert port["noise"] == pytest.approx(2, rel=0.06)
        assert port["cal_xl"] == pytest.approx(150, abs=0.3)
        assert port["cal_yr"] == pytest.approx(170, abs=0.3)
        assert port["cal_both"] is None
        assert (port["overflows"], port["slave_failed"]) == (3 * (number == 16), 7 * (number < 13))
    assert ports[13]["label"] == "Rcvr26_40 feed 2 L 38.25 GHz"
    assert [(gap["first"], gap["missing"]) for gap in summary["gaps"]] == [
        (0, 1),
        (100, 3),
        (3999, 1),
    ]
    assert (summary["rows"], summary["scan"]["missing"], summary["scan"]["unusable"]) == (
        3995,
        5,
        10,
    )
    assert (summary["time"]["first"], summary["time"]["span_s"]) == (
        "2026-01-05T03:00:00.005",
        19.99,
    )
    assert [state["role"] for state in summary["states"]] == ["SIG", "REF", "REF", "SIG"]


def test_one_phase_has_no_sig_minus_ref(tmp_path):
    summary = inspect(write_scan(tmp_path, make_plan(setup=Setup(active_switches="None"))))
    assert {port["sig_ref"] for port in summary["ports"]} == {None}
    assert all(1500 < port["level"] < 3000 for port in summary["ports"])
    assert "No IF file" in summary["notes"][0]


def project_with(tmp_path, hdus, folder, suffix, paths):
    for name, content in ((f"{folder}/{OTHER_NAME}{suffix}", hdus), (f"IF/{OTHER_NAME}", paths)):
        (tmp_path / name).parent.mkdir()
        content.writeto(tmp_path / f"{name}.fits")
    return tmp_path / folder / f"{OTHER_NAME}{suffix}.fits"


def test_a_dcr_channel_is_the_if_file_s_port_less_one(tmp_path):
    paths = [("DCR", "B", port, port, 1.4) for port in range(4)] + [("DCR", "A", 1, 9, 1.4)]
    path = project_with(tmp_path, other_devices.dcr(), "DCR", "", other_devices.if_paths(*paths))
    summary = inspect(path)
    assert [(p["channel"], p["port"], p["feed"]) for p in summary["ports"]] == [
        (0, 1, 1),
        (2, 3, 3),
    ]
    assert (summary["scan"]["start"], summary["time"]["span_s"]) == ("2002-06-26T20:25:42", 0.5)
    assert summary["notes"] == []


def test_a_spectrometer_bank_finds_its_if_file(tmp_path):
    paths = other_devices.if_paths(("Spectrometer", "A", 9, 1, 1.5), ("DCR", "A", 13, 2, 1.5))
    summary = inspect(project_with(tmp_path, other_devices.spectrometer(), "Spec", "A", paths))
    assert [port["label"] for port in summary["ports"]] == ["Rcvr1_2 feed 1 X 1.5 GHz", None]
    assert (summary["rows"], len(summary["states"]), summary["time"]["span_s"]) == (3, 4, 60)


def test_labels_from_another_scan_s_if_file_come_with_a_warning(tmp_path):
    other_devices.if_paths(("CCB26_40", "A", 9, 1, 1.5)).writeto(tmp_path / "if.fits")
    summary = inspect(write_scan(tmp_path), "--if-file", tmp_path / "if.fits")
    assert "scan 4 of OTHER, which is not this one" in summary["notes"][0]


def test_the_files_around_the_ccb_file(tmp_path):
    write_scan(tmp_path, standalone=True)
    assert len(inspect(next(tmp_path.glob("TEST/IF/*")))["paths"]) == 8
    assert inspect(tmp_path / "TEST" / "ScanLog.fits")["scans"] == [
        {
            "number": 7,
            "start": "2026-01-05T03:00:00",
            "finished": True,
            "devices": ["CCB26_40", "IF"],
        }
    ]
    log = MonitorLog(tmp_path / "logs", "CCB26_40", {"volts": "V"}, OpenFiles(tmp_path / "open"))
    for second, volts in enumerate([5.0, np.nan, 4.5]):
        log.write((START_S + second) * 10**9, {"volts": volts}, False)
    log.close()
    summary = inspect(next(tmp_path.glob("logs/*/*")))
    assert summary["points"] == [{"name": "VOLTS", "unit": "V", "min": 4.5, "max": 5}]


@pytest.mark.parametrize(
    ("name", "kind", "rows"),
    [
        ("if-with-ccb-rows", "IF", 26),
        ("if-without-ccb-rows", "IF", 10),
        ("dcr-2017", "DCR", 89),
        ("dcr-2004", "DCR", 149),
        ("scanlog", "ScanLog", 567),
    ],
)
def test_the_observatory_s_files(name, kind, rows):
    summary = inspect(observatory_file(f"gbt-data/{name}.fits"))
    assert (summary["kind"], summary["rows"]) == (kind, rows)


def test_the_observatory_s_dcr_channels_are_labelled(tmp_path):
    for folder, name in (("DCR", "dcr-2017"), ("IF", "if-with-ccb-rows")):
        (tmp_path / folder).mkdir()
        source = observatory_file(f"gbt-data/{name}.fits")
        shutil.copy(source, tmp_path / folder / "2017_10_17_03:05:34.fits")
    assert [port["label"] for port in inspect(next(tmp_path.glob("DCR/*")))["ports"]] == [
        "RcvrArray75_115 feed 10 X 86 GHz",
        "RcvrArray75_115 feed 11 X 86 GHz",
    ]


@pytest.mark.parametrize("samples", [2, 0])
def test_a_log_s_padding_is_no_part_of_its_time_or_ranges(tmp_path, samples):
    columns = {
        "DMJD": ("1D", [61045.125, 61045.25][:samples] + [0] * 3),
        "VOLTS": ("1E", [5, 4.5][:samples] + [0] * 3),
    }
    primary = other_devices.note_4_primary("sampler2log", SAMPLER="power")
    fits.HDUList([primary, other_devices.table("power", columns)]).writeto(tmp_path / "log.fits")
    summary = inspect(tmp_path / "log.fits")
    assert summary["time"].get("last") == ("2026-01-05T06:00:00.000" if samples else None)
    assert summary["points"][0]["min"] == (4.5 if samples else None)
    assert summary["notes"] == ["DMJD holds no time in 3 of the rows, as in padding."]


def with_troubles(path, *values):
    with fits.open(path, "update") as hdus:
        del hdus["DATA"].header["TROUB*"]
        cards = {f"TROUB{number}": value for number, value in enumerate(values, start=1)}
        hdus["DATA"].header.update(cards, NTROUBLE=len(values))
    return path


def test_inspect_shows_a_scan_s_troubles(tmp_path):
    path = with_troubles(
        write_scan(tmp_path), "ygor.unconfirmed 9-10 0.100 0.300", "sensor.x all 0 0"
    )
    told = ["ygor.unconfirmed on ports 9, 10 from 0.1 to 0.3 s", "sensor.x at 0 s"]
    assert "Troubles:\n  {}\n  {}\n".format(*told) in run("inspect", path).stdout
    assert inspect(path)["troubles"]["ygor.unconfirmed"] == {
        "ports": [9, 10],
        "first_s": 0.1,
        "last_s": 0.3,
    }
    assert inspect(path)["notes"][-1].endswith("% on ports 9, 10.")


def test_the_verdict_and_the_ports_come_first_and_the_set_up_takes_a_line(tmp_path):
    plan = make_plan(200, setup=Setup(cal_off_integs=20, XL_on_integs=2))
    lines = run("inspect", write_scan(tmp_path, plan, standalone=True)).stdout.splitlines()
    assert lines[1:3] == [
        "TEST scan 7: 3C286 [SIMULATED], 2026-01-05T03:00:00 UTC, 200 rows in 1 s, complete",
        "Troubles: none",
    ]
    assert lines[5].startswith("Port  Signal")
    assert (
        lines[-1] == "Set-up: tint 5 ms; switching bsw at 4 kHz; cal cycle 20 off, 2 XL; cal_a XL"
    )


@pytest.mark.parametrize("layout", ["spec", "archive"])
@pytest.mark.filterwarnings("error")
def test_astropy_knows_the_units_of_a_scan_and_a_log(tmp_path, layout):
    path = write_scan(tmp_path, layout=layout)
    tables = {name: Table.read(path, hdu=name) for name in ("PORT", "CCBSTATE", "DATA")}
    assert tables["DATA"]["DATA"].unit == "count"
    units = {name: limits.unit for name, limits in DEFAULT_SENSORS.items()}
    log = MonitorLog(tmp_path / "logs", "CCB26_40", units, OpenFiles(tmp_path / "open"))
    log.write(START_S * 10**9, dict.fromkeys(units, 1.0), False)
    log.close()
    assert Table.read(next(tmp_path.glob("logs/*/*")))["TEMP_MASTER"].unit == "deg_C"


def test_inspect_shows_the_checks_that_were_off(tmp_path):
    limits = QualityLimits(off=("data.stuck", "data.level"))
    path = write_scan(tmp_path / "off", make_plan(quality=limits))
    assert sorted(inspect(path)["checks_off"]) == ["data.level", "data.stuck"]
    assert re.search(r"Checks that were off: data\.\w+, data\.\w+\n", run("inspect", path).stdout)
    assert "Checks that were off" not in run("inspect", write_scan(tmp_path / "on")).stdout


def test_a_project_gets_a_line_for_each_scan(tmp_path):
    def scan(number, source, rows, **options):
        plan = make_plan(200, number=number, source=source, start_s=START_S + 60 * number)
        batch = make_batch(rows, start_s=plan.start_s)
        return write_scan(tmp_path, plan, batch, standalone=True, **options)

    first = with_troubles(scan(1, "3C48", range(200)))
    second = with_troubles(scan(2, "Mars", [0, 1, 99], end=End.ABORTED), "data.level 9 0.1 0.1")
    with fits.open(scan(3, "old", range(200)), "update") as hdus:
        hdus["DATA"].header.remove("NTROUBLE", ignore_missing=True)
    Path(f"{first}.gz").write_bytes(gzip.compress(first.read_bytes()))

    result = run("inspect", tmp_path / "TEST")
    assert [" ".join(line.split()) for line in result.stdout.splitlines()] == [
        "Scan Start (UTC) Source Length/s End Missing Troubles",
        "1 2026-01-05T03:01:00 3C48 [SIMULATED] 1 complete 0 none",
        "2 2026-01-05T03:02:00 Mars [SIMULATED] 0.5 aborted 97 data.level on port 9 at 0.1 s",
        "3 2026-01-05T03:03:00 old [SIMULATED] 1 complete 0 not recorded",
        "3 scans, and 4 files of other kinds",
        "Where troubles are not recorded, run `ccbmgr inspect FILE` to find them.",
    ]
    assert [line["number"] for line in inspect(second, first)] == [1, 2]
    assert run("inspect", first, second, "--cal-file", first).exit_code == 2

    second.write_bytes(second.read_bytes()[:9000])
    other_devices.dcr().writeto(tmp_path / "TEST" / "dcr.fits")
    result = run("inspect", tmp_path / "TEST")
    assert (result.exit_code, f"{second}: the file is truncated" in result.stderr) == (1, True)
    assert result.stdout.splitlines()[1].split()[:6] == [
        *("OTHER", "DCR", "4", "2002-06-26T20:25:42", "W3", "0.5")
    ]
