"""Every reader, on gzipped files and on those of the observatory's later specification."""

import gzip
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import ccbmgr
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.fits import reading
from ccbmgr.sim.replay import Replay
from ccbmgr.verify.checker import verify_file
from tests.support import other_devices
from tests.support.scans import make_plan, write_scan
from tests.support.tools import run


def packed(path, spoil=lambda raw: raw):
    (copy := Path(f"{path}.gz")).write_bytes(spoil(gzip.compress(path.read_bytes())))
    return copy


def read_by_all(path, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda _, output, **__: output.touch())  # it is slow
    for command in (["verify"], ["inspect"], ["plot"], ["plot", "--noise"]):
        result = run(*command, path)
        assert result.exit_code == 0, result.output
    with reading.open_fits(path) as file:
        replayed = Replay(CcbReader(file)).integrations(0, 100)
    scan = ccbmgr.read_scan(path)
    assert np.array_equal(replayed["words"][:, 32:36], scan.data[:, :, 0])
    return scan


def test_a_gzipped_file_reads_as_the_plain_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    copy = packed(path := write_scan(tmp_path, make_plan(ports=[9]), standalone=True))
    assert np.array_equal(read_by_all(copy, monkeypatch).data, ccbmgr.read_scan(path).data)
    assert ccbmgr.summarize(copy) == ccbmgr.summarize(path) | {"file": str(copy)}
    assert {png.name for png in tmp_path.glob("*.png")} == {
        f"{path.stem}{s}.png" for s in ("", "-noise")
    }


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda raw: raw[:-100], "truncated: its gzip stream"),
        (lambda raw: raw[:2], "truncated: its gzip stream"),
        (lambda raw: raw[:-8] + bytes(4) + raw[-4:], "gzip stream is damaged .CRC"),
        (lambda raw: raw[:10] + b"\xff" * 20 + raw[30:], "gzip stream is damaged"),
        (lambda raw: gzip.compress(b"hello"), "it is not a FITS file, plain or gzipped"),
        (lambda raw: gzip.compress(b""), "empty"),
        (lambda raw: gzip.compress(gzip.decompress(raw)[:-3000]), "truncated: it has"),
    ],
)
def test_a_damaged_gzip_file_says_so(tmp_path, spoil, cause):
    with pytest.raises(ccbmgr.FileError, match=cause):
        ccbmgr.read_scan(packed(write_scan(tmp_path), spoil))


def test_unpacking_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MAX_UNPACKED_BYTES", 2**20)
    (tmp_path / "big.fits").write_bytes(write_scan(tmp_path).read_bytes() + bytes(2**21))
    with pytest.raises(ccbmgr.FileError, match="unpacks to more than 1 MiB"):
        ccbmgr.read_scan(packed(tmp_path / "big.fits"))


def test_no_room_to_unpack_is_not_blamed_on_the_file(tmp_path):
    result = subprocess.run(
        [sys.executable, "-B", "-m", "ccbmgr", "verify", packed(write_scan(tmp_path))],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000)),
        capture_output=True,
        text=True,
    )
    assert (result.returncode, "set TMPDIR to another folder" in result.stderr) == (1, True)


@pytest.mark.parametrize("small", ["1B", "1I", "1J"])
def test_a_file_of_the_later_specification(tmp_path, monkeypatch, small):
    monkeypatch.chdir(tmp_path)
    other_devices.later_ccb(small).writeto(path := tmp_path / "theirs.fits")
    assert read_by_all(path, monkeypatch).troubles is None
    summary = ccbmgr.summarize(path)
    assert (summary["setup"]["closed_switches"], summary["scan"]["simulated"]) == ("Both", True)
    assert [port["cal_xl_sig_ref"] for port in summary["ports"]] == pytest.approx(
        [-300, 300], abs=1
    )


def test_another_writer_s_axis_names_must_be_right_if_they_are_there(tmp_path):
    hdus = other_devices.later_ccb()
    hdus["DATA"].header["TDESC7"] = "CCBSTATE,PORT"
    hdus.writeto(tmp_path / "theirs.fits")
    assert [f.rule for f in verify_file(tmp_path / "theirs.fits").findings] == ["axis-names"]
