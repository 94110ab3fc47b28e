"""fitsio encodes a scan's rows, and they are the bytes that every release has written."""

import fitsio
import numpy as np
import pytest
from astropy.io import fits

from ccbmgr.archive.ccb_format import LAYOUTS
from ccbmgr.fits.table import Table
from tests.support.scans import check_pattern_scan
from tests.support.tools import FIXTURES


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_data_value_of_a_scan_passes_through_fitsio(make_rig, monkeypatch, layout):
    """fitsio is made to flip one bit of each value, so any that went round it would stand out."""
    rig = make_rig(f'fits.layout = "{layout}"')
    write = fitsio.hdu.TableHDU.write

    def write_flipped(hdu, columns, **options):
        flipped = {"DATA": columns["DATA"] ^ 1} if "DATA" in columns else {}
        write(hdu, columns | flipped, **options)

    plain = rig.scan(tint=0.001, scanLength=0.6)
    monkeypatch.setattr(fitsio.hdu.TableHDU, "write", write_flipped)
    altered = rig.scan(tint=0.001, scanLength=0.6)

    assert check_pattern_scan(plain) == list(range(600))
    expected = fits.getdata(plain["path"], "DATA")["DATA"] ^ 1
    assert np.array_equal(fits.getdata(altered["path"], "DATA")["DATA"], expected)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("release", ["1.0", "1.2", "1.3"])
def test_the_rows_of_a_released_file_are_encoded_to_the_same_bytes(release, layout):
    path = FIXTURES / release / f"{layout}.fits"
    with fits.open(path) as hdus:
        rows, rows_at = hdus["DATA"].data, hdus["DATA"].fileinfo()["datLoc"]
        table = Table("DATA", LAYOUTS[layout].data_columns(*rows["DATA"].shape[1:]))
        encoded = table.encode(len(rows), {name: rows[name] for name in rows.names})
        size = hdus["DATA"].size
    assert size > 0
    assert bytes(encoded) == path.read_bytes()[rows_at : rows_at + size]
