"""Whether a file's bytes are those that were written: its checksums and its length."""

import fcntl
import os

from ccbmgr.archive import gbt
from ccbmgr.base.text import command_line
from ccbmgr.fits import checksum
from ccbmgr.fits.reading import FitsFile, Hdu
from ccbmgr.verify.model import Finding, Findings, Rule


def is_being_written(file: FitsFile) -> bool:
    """Whether the file is unfinished and a running daemon holds its lock."""
    if "CHECKSUM" in file.hdus[-1].header:
        return False
    try:
        fcntl.flock(file.fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    fcntl.flock(file.fd, fcntl.LOCK_UN)
    return False


def check(file: FitsFile) -> Findings:
    if gbt.is_ours(file.primary.get("GBTMCVER")):
        yield from _check_sealed(file)
    for hdu in file.hdus:
        if "CHECKSUM" in hdu.header or "DATASUM" in hdu.header:
            yield from _check_sums(file, hdu)
    last = file.hdus[-1]
    if (extra := os.fstat(file.fd).st_size - last.end) > 0:
        yield Finding(Rule.TRAILING_BYTES, last.name, "", f"{extra} bytes follow the last HDU")


def _check_sealed(file: FitsFile) -> Findings:
    """Every HDU of a file that we finished has both checksums. This gives one finding at most."""
    lacking = [hdu for hdu in file.hdus if not {"CHECKSUM", "DATASUM"} <= hdu.header.keys()]
    if not lacking:
        return
    first, *others = lacking
    text = "the keyword is missing"
    if others:
        text += f", here and in {', '.join(hdu.name for hdu in others)}"
    elif first is file.hdus[-1] and first.header.keys().isdisjoint({"CHECKSUM", "DATASUM"}):
        gunzip = "gunzip it and " if file.packed else ""
        recover = command_line("recover", str(file.path).removesuffix(".gz"))
        text += f"; the file was never closed, so {gunzip}run {recover}"
    keyword = "DATASUM" if "CHECKSUM" in first.header else "CHECKSUM"
    yield Finding(Rule.UNSEALED, first.name, keyword, text)


def _check_sums(file: FitsFile, hdu: Hdu) -> Findings:
    data_sum = checksum.sum_file(file.fd, hdu.data_at, hdu.end - hdu.data_at)
    header_sum = checksum.sum_file(file.fd, hdu.header_at, hdu.data_at - hdu.header_at)
    stated = str(hdu.header.get("DATASUM", data_sum)).strip()
    if stated != str(data_sum):
        text = f"the data have changed: they sum to {data_sum}, not {stated}"
        yield Finding(Rule.DATASUM, hdu.name, "DATASUM", text)
    # CHECKSUM covers the data too. If it fits the data as they were, the header has not changed,
    # and the finding above says everything.
    possible_sums = {data_sum, int(stated)} if stated.isdecimal() else {data_sum}
    header_intact = any(checksum.add(header_sum, s) == checksum.ALL_ONES for s in possible_sums)
    if "CHECKSUM" in hdu.header and not header_intact:
        text = "the HDU has changed since it was written"
        yield Finding(Rule.CHECKSUM, hdu.name, "CHECKSUM", text)
