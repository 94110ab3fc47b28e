"""Every reader refuses a file whose headers are too large or too many, and names the limit."""

import gzip

import numpy as np
import pytest
from astropy.io import fits

import ccbmgr
from ccbmgr.archive.cal_file import read_cal_file
from ccbmgr.archive.progress_cards import read_progress
from ccbmgr.archive.recovery import recover
from ccbmgr.archive.scan_log import LoggedScan, log_scan
from ccbmgr.base.errors import CcbError, FileError
from ccbmgr.fits.header import BLOCK, MAX_HDUS, MAX_HEADER_BYTES
from ccbmgr.fits.reading import open_fits
from tests.support.scans import START_S, write_scan
from tests.support.tools import run

MOST_BLOCKS = MAX_HEADER_BYTES // BLOCK
IMAGE = fits.ImageHDU().header.tostring().encode()


def lengthened(header, blocks):
    """A header of one block, with comments added until it has this many."""
    cards = header[: header.index(b"END".ljust(80))]
    comments = b"COMMENT".ljust(80) * ((blocks * BLOCK - len(cards)) // 80 - 1)
    return cards + comments + b"END".ljust(80)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return write_scan(tmp_path_factory.mktemp("scan")).read_bytes()


@pytest.fixture(params=["primary", "extension", "many", "together"])
def excess(request, scan):
    """The bytes of a file beyond one limit, and the words that must name that limit."""
    primary = fits.PrimaryHDU().header.tostring().encode()
    return {
        "primary": (lengthened(primary, MOST_BLOCKS + 1), "does not end within 1 MiB"),
        "extension": (scan + lengthened(IMAGE, MOST_BLOCKS + 1), "does not end within 1 MiB"),
        "many": (scan + IMAGE * (MAX_HDUS - 3), "more than 1,000 HDUs"),
        "together": (scan + lengthened(IMAGE, MOST_BLOCKS) * 8, "together are larger than 8 MiB"),
    }[request.param]


def test_every_reader_names_the_limit(tmp_path, excess):
    content, words = excess
    (path := tmp_path / "ScanLog.fits").write_bytes(content)
    logged = LoggedScan(tmp_path / "CCB26_40" / "a.fits", "TEST", 1, START_S, True)
    for read in (
        ccbmgr.read_scan,
        ccbmgr.summarize,
        recover,
        read_progress,
        lambda path: read_cal_file(path, in_memory=True),
        lambda _: log_scan(logged),
    ):
        with pytest.raises(CcbError, match=words):
            read(path)
    result = run("verify", path)
    assert (result.exit_code, words in result.stderr) == (1, True)
    assert path.read_bytes() == content


def test_a_gzipped_file_is_refused_before_the_rest_is_unpacked(tmp_path, excess):
    content, words = excess
    # Reading as far as the missing end of the stream would give another error.
    (path := tmp_path / "a.fits.gz").write_bytes(gzip.compress(content + bytes(2**22), 1)[:-99])
    with pytest.raises(FileError, match=words):
        ccbmgr.summarize(path)


def test_a_file_at_the_limits_is_read(tmp_path, scan):
    (path := tmp_path / "a.fits").write_bytes(
        scan + lengthened(IMAGE, MOST_BLOCKS) + IMAGE * (MAX_HDUS - 5)
    )
    with open_fits(path) as file:
        assert len(file.hdus) == MAX_HDUS


def test_a_header_is_found_after_any_kind_of_data(tmp_path):
    groups = fits.GroupData(np.zeros((90, 3, 5), "f4"), parnames=["u"], pardata=[np.zeros(90)])
    heap = fits.Column("V", "PJ()", array=[np.arange(2000), np.arange(3)])
    hdus = [
        fits.GroupsHDU(groups),
        fits.ImageHDU(np.zeros((7, 11, 13), "f8")),
        fits.BinTableHDU.from_columns([heap]),
        fits.TableHDU.from_columns([fits.Column("N", "I9", array=np.arange(500))]),
    ]
    fits.HDUList(hdus).writeto(path := tmp_path / "a.fits")
    whole = path.read_bytes()
    path.write_bytes(whole + IMAGE)
    with open_fits(path) as file:
        assert len(file.hdus) == 5
    path.write_bytes(whole + lengthened(IMAGE, MOST_BLOCKS + 1))
    with pytest.raises(FileError, match="does not end within"):
        ccbmgr.summarize(path)


def test_a_long_run_of_zeros_after_the_last_hdu_is_no_header(tmp_path, scan):
    (path := tmp_path / "a.fits").write_bytes(scan + bytes(2 * MAX_HEADER_BYTES))
    assert len(ccbmgr.read_scan(path).dmjd) == 100
