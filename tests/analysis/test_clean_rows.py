"""Faults are planted in known rows, and the mask must find just those."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import ccbmgr
from ccbmgr.analysis.clean_rows import CleanRows
from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.archive.check_cards import limits_from
from ccbmgr.fits.reading import open_fits
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.setup import Setup
from ccbmgr.instrument.troubles import Trouble
from ccbmgr.verify.checker import verify_file
from tests.support.scans import CAL, make_plan, open_scan, write_scan
from tests.support.sky import sky_batch

ROWS = 300
PLAN = make_plan(ROWS, setup=Setup(**CAL))
SAMPLES = PLAN.setup.samples
PORT_11 = slice(40, 44)  # its words; it is column 2


class SmallChunks(CcbReader):
    def __init__(self, file, size):
        super().__init__(file)
        self.size = size

    def chunks(self):
        nrows = self.table.nrows
        return (self.read(at, min(at + self.size, nrows)) for at in range(0, nrows, self.size))


def masked(path, size=1000, ignore=()):
    """Where the flags are good, and yet the row is not clean."""
    with open_fits(path) as file:
        chunks = CleanRows(SmallChunks(file, size)).chunks(ignore)
        return np.concatenate([rows.good & ~clean for rows, clean in chunks])


def expect(batch, rows, columns=slice(None)):
    mask = np.zeros((len(batch), 8), bool)
    mask[rows, columns] = True
    return mask & batch["usable"][:, None]


def without_cards(path, *patterns):
    with fits.open(path) as hdus:
        for hdu in hdus:
            for keyword in [key for pattern in patterns for key in hdu.header[pattern]]:
                del hdu.header[keyword]
        hdus.writeto(copy := path.with_name("edited.fits"), checksum=True)
    return copy


SPOIL = {
    "dead": lambda words: 0,
    "stuck": lambda words: words[0],
    "one phase stuck": lambda words: np.where([1, 0, 0, 0], words[0], words),
    "unplugged": lambda words: 8206 * SAMPLES + words % 300,
    "inverted": lambda words: 16_383 * SAMPLES - words,
    "weak": lambda words: words // 2,
}


@pytest.mark.parametrize("size", [3, 1000])
@pytest.mark.parametrize("fault", SPOIL)
def test_a_fault_that_comes_and_goes_masks_its_own_rows(tmp_path, fault, size):
    batch = np.delete(sky_batch(PLAN, range(ROWS)), [5, 6, 50])
    for rows in (slice(41, 70), slice(200, 209)):
        batch["words"][rows, PORT_11] = SPOIL[fault](batch["words"][rows, PORT_11])
    path = write_scan(tmp_path, PLAN, batch)
    assert np.array_equal(masked(path, size), expect(batch, np.r_[41:70, 200:209], 2))
    assert not masked(path, size, ignore=ccbmgr.read_scan(path).troubles).any()


@pytest.mark.parametrize("size", [7, 1000])
def test_a_dead_diode_is_dated_from_its_last_good_step_to_its_next_and_masks_nothing(
    tmp_path, size
):
    batch = sky_batch(PLAN, range(ROWS))
    batch["words"][100:200, PORT_11] = sky_batch(PLAN, range(ROWS), step=0)["words"][
        100:200, PORT_11
    ]
    path = write_scan(tmp_path, PLAN, batch)
    trouble = ccbmgr.read_scan(path).troubles["data.no_cal"]
    assert trouble.ports == (11,)
    assert 80 <= trouble.first_s / 0.005 <= 101
    assert 200 <= trouble.last_s / 0.005 <= 220
    assert not masked(path, size).any()


@pytest.mark.parametrize("error_ns", [40_000, 5_000_000, -(10**9)])
def test_a_wrong_flag_masks_its_row_on_every_port_and_a_wrong_time_does_not(tmp_path, error_ns):
    batch = sky_batch(PLAN, range(ROWS))
    batch["time_ns"][[45, 230]] += error_ns
    batch["cal_a"][[64, 105]] ^= True
    path = write_scan(tmp_path, PLAN, batch)
    assert np.array_equal(masked(path, 50), expect(batch, [64, 105]))


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        *((name, slice(20, 60)) for name in ("ygor.unconfirmed", "from.the_future", "data.level")),
        *((name, []) for name in ("sensor.pps_ok", "sensor.temp_master", "monitor.stale")),
        *((name, []) for name in ("server.clock", "ygor.mislabelled", "scan.checks_failed")),
        *((name, []) for name in ("scan.gaps", "scan.resumed", "scan.number", "scan.late")),
        *((name, []) for name in ("ygor.late", "link", "data.leap_second")),
    ],
)
def test_a_trouble_that_the_rows_do_not_show_masks_its_span_or_nothing(tmp_path, name, rows):
    files, batch = open_scan(tmp_path, PLAN), sky_batch(PLAN, range(ROWS))
    files.account.note(name, Trouble((), 0.1, 0.3))
    files.write(batch)
    files.close()
    assert np.array_equal(masked(files.path), expect(batch, rows))


def test_the_file_s_own_limits_are_used(tmp_path):
    limits = QualityLimits(level_high=3200, time_tolerance=1e-4, off=("data.stuck", "data.none"))
    batch = sky_batch(PLAN, range(ROWS))
    batch["words"][[22, 150], PORT_11] = batch["words"][[22, 150], PORT_11] * 1.5
    batch["words"][60:90, 32:36] = batch["words"][60, 32:36]
    batch["time_ns"][100:] += 50_000
    path = write_scan(tmp_path, replace(PLAN, quality=limits), batch)
    assert limits_from(fits.getheader(path)) == limits
    assert np.array_equal(masked(path, ignore={"data.no_cal"}), expect(batch, [22, 150], 2))
    assert verify_file(path).ok


def test_a_file_with_no_record_is_checked_by_the_default_limits(tmp_path):
    batch = sky_batch(PLAN, range(ROWS))
    batch["words"][[22, 150], PORT_11] = 0
    path = without_cards(write_scan(tmp_path, PLAN, batch), "CHK*", "*TROUB*", "NMISS*")
    assert np.array_equal(masked(path), expect(batch, [22, 150], 2))


def test_a_file_whose_set_up_is_damaged_still_has_a_mask(tmp_path):
    batch = sky_batch(PLAN, range(ROWS))
    batch["words"][22:25, PORT_11] = 0
    mask = masked(without_cards(write_scan(tmp_path, PLAN, batch), "SMPPERST*"))
    assert mask[23:25, 2].all()
    assert mask.sum() <= 4


def test_verify_does_not_hold_an_old_file_to_the_new_rules(tmp_path):
    batch = sky_batch(PLAN, range(ROWS))
    batch["words"][50:55, 40] = batch["words"][50, 40]  # too brief for release 1.1 to call stuck
    batch["words"][100:, 44:48] //= 2
    unchecked = replace(PLAN, quality=QualityLimits(off=("data.stuck", "data.level")))
    path = write_scan(tmp_path, unchecked, batch)
    assert fits.getval(path, "NTROUBLE", "DATA") == 0
    findings = verify_file(without_cards(path, "CHKOFF*")).findings
    assert [finding.rule for finding in findings] == ["ccb-troubles"] * 2
    path.with_name("edited.fits").unlink()
    assert verify_file(without_cards(path, "CHK*")).ok


def test_a_pulled_cable_that_release_1_1_called_a_wrong_level_is_masked_exactly(tmp_path):
    batch = sky_batch(PLAN, range(ROWS))
    for fault, rows in (("unplugged", slice(41, 70)), ("inverted", slice(200, 209))):
        batch["words"][rows, PORT_11] = SPOIL[fault](batch["words"][rows, PORT_11])
    unchecked = replace(
        PLAN, quality=QualityLimits(off=("data.no_signal", "data.level", "data.no_cal"))
    )
    files = open_scan(tmp_path, unchecked)
    files.account.note("data.level", Trouble((11,), 0.205, 1.045))
    files.write(batch)
    files.close()
    old_file = without_cards(files.path, "CHK*")
    assert np.array_equal(masked(old_file), expect(batch, np.r_[41:70, 200:209], 2))


def test_a_dead_port_at_one_time_does_not_explain_a_wrong_level_at_another(tmp_path):
    files, batch = open_scan(tmp_path, PLAN), sky_batch(PLAN, range(ROWS))
    batch["words"][41:70, PORT_11] = 0
    files.account.note("data.level", Trouble((11,), 1.0, 1.2))
    files.write(batch)
    files.close()
    assert np.array_equal(masked(files.path), expect(batch, np.r_[41:70, 200:240], 2))
