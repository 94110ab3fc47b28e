"""Making scans and files without a daemon, and checking files without our own readers."""

import numpy as np
from astropy.io import fits

from ccbmgr.archive.ccb_format import LAYOUTS
from ccbmgr.archive.data_folder import DataFolder
from ccbmgr.archive.open_files import OpenFiles
from ccbmgr.base.times import Clock
from ccbmgr.instrument.cabling import Port, read_cabling
from ccbmgr.instrument.integrations import INTEGRATION
from ccbmgr.instrument.plan import End, ScanPlan
from ccbmgr.instrument.setup import Setup
from ccbmgr.link import codec
from ccbmgr.quality.checks import DataChecker
from ccbmgr.quality.row_layout import RowLayout
from ccbmgr.scan.account import Account
from ccbmgr.scan.sequencer import Sequencer
from ccbmgr.sim.backend import Backend
from ccbmgr.sim.signal_model import Signal, Wiring
from tests.support.tools import REPO, fitsverify

START_S = 1_767_582_000  # 2026-01-05T03:00:00 UTC, which is MJD 61045 and 10800 s
TAG = 77
KA_PORTS = read_cabling(REPO / "cabling" / "ccb26_40.cabling", "CCB26_40")
CAL = {"cal_off_integs": 12, "XL_on_integs": 3, "both_on_integs": 2, "YR_on_integs": 3}


class StillClock(Clock):
    """Moves only when told to."""

    def __init__(self):
        self.elapsed = 0.0

    def now(self):
        return START_S + self.elapsed

    def monotonic(self):
        return self.elapsed


def make_plan(expected=100, ports=None, setup=None, **fields):
    cabled = KA_PORTS
    if ports is not None:
        cabled = tuple(Port(n, (n - 1) // 4, "Rcvr", f"J{n}") for n in ports)
    defaults = {
        "device": "CCB26_40",
        "project": "TEST",
        "source": "3C286",
        "obsid": "nod",
        "number": 7,
        "tag": TAG,
        "start_s": START_S,
        "tick_s": fields.get("start_s", START_S),
        "started_by": "a test",
        "cal_a": "XL",
        "simulated": True,
    }
    setup = setup or Setup()
    return ScanPlan(
        expected=expected, setup=setup, ports=cabled, cabled=cabled, **defaults | fields
    )


def pattern(numbers):
    """The test pattern as the protocol defines it: (rows, 64)."""
    place = 64 * np.asarray(numbers, dtype=np.uint64)[:, None] + np.arange(64, dtype=np.uint64)
    return (place * np.uint64(2654435761) % np.uint64(2**31)).astype(np.uint32)


def make_batch(numbers, duration_ns=5_000_000, tag=TAG, start_s=START_S):
    numbers = np.asarray(numbers, dtype=np.int64)
    batch = np.zeros(len(numbers), INTEGRATION)
    batch["number"], batch["tag"] = numbers, tag
    batch["time_ns"] = start_s * 10**9 + numbers * duration_ns
    batch["usable"] = batch["slave_ok"] = True
    batch["words"] = pattern(numbers)
    return batch


def simulated_backend(plan, faults=None, seed=0):
    """A simulated CCB at the first moment of the plan's scan."""
    start_ns = plan.start_s * 10**9
    signal = Signal(seed, Wiring.of(plan.cabled, plan.cal_a))
    backend = Backend(signal, {} if faults is None else faults, start_ns)
    start = codec.StartScan(plan.tag, plan.start_s)
    for command in (*codec.setup_commands(plan.setup, plan.cal_a), start):
        backend.obey(command, start_ns)
    backend.due(start_ns)
    return backend


class ScanFiles:
    """A scan's account and its files, kept as the daemon keeps them but in one thread."""

    def __init__(self, folder, plan):
        self.folder, self.account, self.writer = folder, Account(plan), folder.writer(plan)
        self.path = self.writer.path
        self._sequencer = Sequencer(self.account)
        self._judge = DataChecker(RowLayout.of(plan.setup, plan.ports, plan.cal_a), plan.quality)

    @property
    def rows(self):
        return self.writer.rows

    def accept(self, batch):
        account = self.account
        if len(batch := self._sequencer.accept(batch)):
            for found in self._judge.see(batch, account.start_ns):
                account.note(found.kind.id, found.trouble)
        return batch

    def write(self, batch):
        first = not self.writer.exists
        try:
            self.writer.write([self.accept(batch)], self.account.progress())
        finally:
            self.account.commit(self.rows)
        if first:
            self.folder.write_side_files(self.account.plan)

    def close(self, end=End.COMPLETE, reason=""):
        account = self.account
        account.write_off()
        account.span_to(account.plan.expected if end is End.COMPLETE else 0)
        account.end, account.reason = end, reason
        self.folder.write_side_files(account.plan, account.reached_s)
        self.writer.seal(account.progress(closing=True))
        self.writer.close()
        self.folder.open_files.forget(self.path)


def open_scan(folder, plan, layout="spec", standalone=False):
    open_files = OpenFiles(folder / "open")
    return ScanFiles(DataFolder(folder, LAYOUTS[layout], standalone, 0, open_files), plan)


def write_scan(folder, plan=None, batch=None, layout="spec", standalone=False, end=End.COMPLETE):
    """A closed file: by default, 100 simulated rows of the Ka ports with every cal step."""
    plan = plan or make_plan(setup=Setup(**CAL))
    if batch is None:
        batch = simulated_backend(plan).take(plan.expected)
    files = open_scan(folder, plan, layout, standalone)
    files.write(batch)
    files.close(end)
    return files.path


def pattern_numbers(hdus):
    """Check every cell of a four-phase test-pattern file, and return its rows' numbers."""
    primary, header, rows = hdus[0].header, hdus["DATA"].header, hdus["DATA"].data
    duration_s = 4 * primary["SMPPERST"] * primary["INTGPD"] * 1e-7
    seconds = (rows["DMJD"] - header["UTDSTART"]) * 86400 - header["UTCSTART"]
    numbers = np.rint(seconds / duration_s).astype(int)
    assert np.abs(seconds - numbers * duration_s).max(initial=0) < 1e-6
    assert (np.diff(numbers) > 0).all()
    words = 4 * (hdus["PORT"].data["PORT"] - 1) + np.arange(4)[:, None]
    if len(rows):
        assert np.array_equal(rows["DATA"], pattern(numbers)[:, words])
    return numbers.tolist()


def check_pattern_scan(scan):
    """Hold a closed test-pattern file to its scan's record, and return its rows' numbers."""
    fitsverify(scan["path"])
    with fits.open(scan["path"]) as hdus:
        header = hdus["DATA"].header
        told = (scan["rows"], scan["missing"], scan["end"], scan["number"])
        assert (
            header["NAXIS2"],
            header["NMISSING"],
            header["SCANEND"],
            hdus[0].header["SCAN"],
        ) == told
        assert all(hdu.verify_checksum() == hdu.verify_datasum() == 1 for hdu in hdus)
        numbers = pattern_numbers(hdus)
    spanned = scan["rows"] + scan["missing"]
    assert max(numbers, default=-1) < spanned <= scan["expected"]
    assert spanned == scan["expected"] or scan["end"] != "complete"
    return numbers
