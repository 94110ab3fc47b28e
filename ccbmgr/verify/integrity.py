"""Whether a file's bytes are those that were written: checksums, and its end."""

import fcntl
import os

from ccbmgr.archive import gbt
from ccbmgr.fits import checksum
from ccbmgr.fits.reading import FitsFile
from ccbmgr.verify.model import Finding, Findings, Rule


def is_being_written(file: FitsFile) -> bool:
    if "CHECKSUM" in file.hdus[-1].header:
        return False
    try:
        fcntl.flock(file.fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    fcntl.flock(file.fd, fcntl.LOCK_UN)
    return False


def check(file: FitsFile) -> Findings:
    ours = gbt.is_ours(file.primary.get("GBTMCVER"))
    for hdu in file.hdus:
        absent = [keyword for keyword in ("CHECKSUM", "DATASUM") if keyword not in hdu.header]
        if absent and ours:
            open_table = hdu is file.hdus[-1] and len(absent) == 2
            cure = f"{'gunzip it and ' if file.packed else ''}run `ccbmgr recover`"
            advice = f"; the file was never closed, so {cure}" if open_table else ""
            yield Finding(Rule.UNSEALED, hdu.name, absent[0], f"the keyword is missing{advice}")
        if len(absent) == 2:
            continue
        data_sum = checksum.sum_file(file.fd, hdu.data_at, hdu.end - hdu.data_at)
        header_sum = checksum.sum_file(file.fd, hdu.header_at, hdu.data_at - hdu.header_at)
        if "DATASUM" not in absent and str(hdu.header["DATASUM"]).strip() != str(data_sum):
            text = f"the data have changed: they sum to {data_sum}, not {hdu.header['DATASUM']}"
            yield Finding(Rule.DATASUM, hdu.name, "DATASUM", text)
        if "CHECKSUM" not in absent and checksum.add(header_sum, data_sum) != checksum.ALL_ONES:
            text = "the HDU has changed since it was written"
            yield Finding(Rule.CHECKSUM, hdu.name, "CHECKSUM", text)
    last = file.hdus[-1]
    if (extra := os.fstat(file.fd).st_size - last.end) > 0:
        yield Finding(Rule.TRAILING_BYTES, last.name, "", f"{extra} bytes follow the last HDU")
