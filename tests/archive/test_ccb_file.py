"""Expected values here come from the CCB FITS specification, not from the writer's tables."""

import itertools
from fractions import Fraction

import fitsio
import numpy as np
import pytest
from astropy.io import fits

import ccbmgr
from ccbmgr.base.errors import DiskError
from ccbmgr.instrument.plan import End
from ccbmgr.instrument.setup import Setup
from ccbmgr.verify.checker import verify_file
from tests.support.scans import CAL, START_S, make_batch, make_plan, open_scan, write_scan
from tests.support.tools import fitsverify

SETS = {"None": "", "A": "A", "B": "B", "Both": "AB"}
PORT_SETS = [
    [11],
    list(range(9, 17)),
    [1, 2, 3, 5, 6, 7, 9, 10, 11, 13, 14, 16],
    list(range(1, 17)),
]
EDGES = [0, 2**31 - 1, 2**31, 2**32 - 2, 2**32 - 1]
ROWS = 9


def visited(active, closed):
    def allowed(switch, state):
        return switch in SETS[active] or state == (switch in SETS[closed])

    return [(a, b) for a in (0, 1) for b in (0, 1) if allowed("A", a) and allowed("B", b)]


def awkward_batch(duration_ns):
    chance = np.random.default_rng(1)
    batch = make_batch(range(ROWS), duration_ns)
    batch["time_ns"] += 123_456_700
    batch["words"] = chance.integers(0, 2**32 - 1, (ROWS, 64))
    batch["words"][: len(EDGES)] = np.array(EDGES)[:, None]
    batch["words"][5, ::3] = 2**32 - 1
    for flag in ("cal_a", "cal_b", "usable", "slave_ok"):
        batch[flag] = chance.integers(0, 2, batch[flag].shape)
    return batch


@pytest.mark.parametrize("layout", ["spec", "archive"])
@pytest.mark.parametrize("ports", PORT_SETS, ids=len)
@pytest.mark.parametrize(("active", "closed"), list(itertools.product(SETS, SETS)))
def test_every_cell_flag_and_time_reads_back(tmp_path, active, closed, ports, layout):
    states = visited(active, closed)
    batch = awkward_batch(len(states) * 1250 * 10 * 100)
    plan = make_plan(ROWS, ports, Setup(active_switches=active, closed_switches=closed))
    path = write_scan(tmp_path, plan, batch, layout)

    sent = np.array(
        [
            [[row[4 * (p - 1) + 2 * a + b] for p in ports] for a, b in states]
            for row in batch["words"]
        ]
    )
    overflow = sent == 2**32 - 1
    stored = np.where(overflow, 0, sent) if layout == "archive" else sent
    fitsverify(path)
    for read in (fits.getdata, fitsio.read):
        port_table, state_table, rows = (read(path, ext=n) for n in (1, 2, 3))
        assert list(port_table["BANK"]) == ["A"] * len(ports)
        assert port_table["PORT"].tolist() == ports
        assert port_table["SLAVE"].tolist() == [(port - 1) // 4 for port in ports]
        assert list(zip(state_table["PHIA"], state_table["PHIB"], strict=True)) == states
        assert (rows["DATA"].dtype.kind, rows["DATA"].itemsize) == ("u", 4)
        assert np.array_equal(rows["DATA"], stored)
        assert np.array_equal(rows["OVRFLOW"], overflow)
        slave_ok = (
            rows["SLAVEOK"]
            if layout == "archive"
            else np.array([rows[f"SLAVEOK{n}"] for n in range(4)]).T
        )
        assert np.array_equal(slave_ok, batch["slave_ok"])
        for column, flag in (("USABLE", "usable"), ("CALA", "cal_a"), ("CALB", "cal_b")):
            assert np.array_equal(rows[column], batch[flag])
        for dmjd, time_ns in zip(rows["DMJD"].tolist(), batch["time_ns"].tolist(), strict=True):
            assert abs((Fraction(dmjd) - 40587) * 86400 * 10**9 - time_ns) < 1000

    primary = fits.getheader(path)
    assert (primary["ACTPSW"], primary["INTEGRAT"]) == (
        active,
        12500 if active == "None" else 10000,
    )
    assert (primary["INPSWSTA"], primary["INPSWSTB"]) == ("A" in SETS[closed], "B" in SETS[closed])
    scan = ccbmgr.read_scan(path)
    assert (scan.ports.tolist(), list(scan.phases), scan.data.dtype) == (ports, states, np.uint32)
    assert np.array_equal(scan.data.mask, overflow)
    assert np.array_equal(scan.data.filled(2**32 - 1), sent)
    for flag in ("usable", "cal_a", "cal_b", "slave_ok"):
        assert np.array_equal(getattr(scan, flag), batch[flag])
    assert np.abs(scan.times.astype(np.int64) * 1000 - batch["time_ns"]).max() <= 1000


def test_the_primary_header(tmp_path):
    cal = {"cal_off_integs": 16, "XL_on_integs": 3, "both_on_integs": 2, "YR_on_integs": 4}
    setup = Setup(samp_per_state=2500, integ_period=20, roundtrip_dt=6, closed_switches="B", **cal)
    path = write_scan(tmp_path, make_plan(setup=setup, cal_a="YR", simulated=False))
    header = fits.getheader(path)
    expected = {
        "SIMPLE": True,
        "BITPIX": 8,
        "NAXIS": 0,
        "EXTEND": True,
        "ORIGIN": "NRAO Green Bank",
        "INSTRUME": "CCB",
        "GBTMCVER": header["GBTMCVER"],
        "FITSVER": "1.2",
        "DATEBLD": str(np.datetime64(header["DATEBLD"], "s")),
        "SIMULATE": 0,
        "DATE-OBS": "2026-01-05T03:00:00",
        "TIMESYS": "UTC",
        "TELESCOP": "NRAO_GBT",
        "OBJECT": "3C286",
        "PROJID": "TEST",
        "OBSID": "nod",
        "SCAN": 7,
        "ACTPSW": "Both",
        "INPSWSTA": 0,
        "INPSWSTB": 1,
        "SMPPERST": 2500,
        "CALCYCLN": 25,
        "CALOFFIG": 16,
        "LCALONIG": 3,
        "BCALONIG": 2,
        "RCALONIG": 4,
        "INTGPD": 20,
        "PSWDT": 250,
        "CRISED": 10,
        "CFALLDT": 5,
        "RNDTRPDT": 6,
        "HOLDOFF": 7,
        "INTEGRAT": 45000,
        "ADCSAMPT": 1e-7,
        "AISXL": 0,
        "SELFTEST": 0,
        "BACKEND": "CCB26_40",
        "CHKVER": 2,
        "CHKDEAD": 100,
        "CHKLOW": 1000,
        "CHKCAL": 15,
        "CHKOPEN": 8206,
        "CHKRATIO": 1.7,
        "CHKTIME": 5e-6,
        "CHKFEEDS": "1Y 1Y 1Y 1Y 1X 1X 1X 1X",
    }
    assert list(header.items())[:-2] == list(expected.items())
    assert header["SIMULATE"] is not False
    assert "100 ns" in header.comments["INTEGRAT"]
    assert path == tmp_path / "TEST" / "CCB26_40" / "2026_01_05_03:00:00.fits"


@pytest.mark.parametrize(
    ("layout", "fitsver", "slave", "phase", "slave_ok"),
    [
        ("spec", "1.2", "1B", "1B", {f"SLAVEOK{n}": "1L" for n in range(4)}),
        ("archive", "2.0", "1I", "1J", {"SLAVEOK": "4L"}),
    ],
)
def test_the_tables_of_each_layout(tmp_path, layout, fitsver, slave, phase, slave_ok):
    flags = {"USABLE": "1I", "CALA": "1L", "CALB": "1L"}
    with fits.open(write_scan(tmp_path, layout=layout)) as hdus:
        assert {h.name: [(c.name, c.format) for c in h.columns] for h in hdus[1:]} == {
            "PORT": [("BANK", "1A"), ("PORT", "1I"), ("SLAVE", slave)],
            "CCBSTATE": [("PHIA", phase), ("PHIB", phase)],
            "DATA": list(
                {"DMJD": "1D", **slave_ok, **flags, "OVRFLOW": "32L", "DATA": "32J"}.items()
            ),
        }
        header = hdus["DATA"].header
        last = header["TFIELDS"]
        assert (hdus[0].header["FITSVER"], hdus["CCBSTATE"].header["NPHASES"]) == (fitsver, 4)
        assert (header[f"TDIM{last}"], header[f"TDIM{last - 1}"]) == ("(8,4)", "(8,4)")
        assert (header[f"TZERO{last}"], header[f"TDESC{last}"]) == (2**31, "PORT,CCBSTATE")
        assert (header["UTDSTART"], header["UTCSTART"]) == (61045, 10800)
        assert (header["SCANEND"], header["NMISSING"], header["PCOUNT"]) == ("complete", 0, 0)
        assert all(hdu.verify_checksum() == hdu.verify_datasum() == 1 for hdu in hdus)


@pytest.mark.parametrize(
    "source", ["x" * 68, "'" * 34, "it's / a 'test' &", "T", "12", "", " lead", "END", "a" * 46]
)
def test_a_user_s_text_stays_text_in_one_card(tmp_path, source):
    path = write_scan(tmp_path, make_plan(source=source))
    fitsverify(path)
    assert fits.getheader(path)["OBJECT"] == ccbmgr.read_scan(path).header["OBJECT"] == source
    assert b"CONTINUE" not in path.read_bytes()


@pytest.mark.parametrize("source", ["\u03c1 Oph", "a\nb", "x" * 69])
def test_the_writer_never_alters_text_silently(tmp_path, source):
    with pytest.raises(ValueError, match="does not fit the header card OBJECT"):
        write_scan(tmp_path, make_plan(source=source))


def test_no_rows(tmp_path):
    plan = make_plan(ports=[3], setup=Setup(active_switches="None"))
    files = open_scan(tmp_path, plan)
    files.account.start_ns, path = START_S * 10**9, files.path
    files.writer.write([], files.account.progress())
    files.close(End.ABORTED)
    fitsverify(path)
    assert verify_file(path).ok
    assert fits.getheader(path, "DATA")["TDIM10"] == "(1,1)"
    assert len(fits.getdata(path, "DATA")) == 0
    for data in (fitsio.read(path, "DATA")["DATA"], ccbmgr.read_scan(path).data):
        assert (data.shape, data.dtype.kind) == ((0, 1, 1), "u")


@pytest.mark.parametrize("name", ["a b", "a[1]", "a(b)", "$HOME", "~", "a+1", "é", "!a"])
def test_awkward_folders(tmp_path, name):
    path = write_scan(tmp_path / name, standalone=True)
    assert [entry.name for entry in tmp_path.iterdir()] == [name]
    assert ccbmgr.read_scan(path).data.shape == (100, 4, 8)
    assert all(verify_file(file, in_project=True).ok for file in tmp_path.rglob("*.fits"))


def test_an_existing_file_is_never_touched(tmp_path):
    path = write_scan(tmp_path)
    before = path.read_bytes()
    with pytest.raises(DiskError, match="File exists"):
        write_scan(tmp_path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_the_start_is_that_of_integration_0_even_if_it_was_lost(tmp_path):
    plan = make_plan(setup=Setup(**CAL))
    files = open_scan(tmp_path, plan)
    files.write(make_batch([4, 5, 9], start_s=START_S + 2))
    header = fits.getheader(files.path, "DATA")
    assert (header["UTCSTART"], header["NMISSING"], header["SCANEND"]) == (10802, 7, "running")
    files.account.span_to(12)
    files.close(End.FAULT, "it's µ\n" + "long " * 30)
    fitsverify(files.path)
    assert fits.getheader(files.path, "DATA")["NMISSING"] == 9
