"""The file at every step of its writing: as a reader sees it, and as a crash leaves it."""

import contextlib
import errno
import gzip
import itertools
import os
import shutil
import warnings
from pathlib import Path

import fitsio
import pytest
from astropy.io import fits

from ccbmgr.archive.open_files import OpenFiles
from ccbmgr.archive.progress_cards import read_progress
from ccbmgr.archive.recovery import Result, recover, recover_listed
from ccbmgr.base.errors import DiskError, FileError
from ccbmgr.fits import stream
from ccbmgr.instrument.plan import End
from ccbmgr.instrument.setup import Setup
from ccbmgr.instrument.troubles import MAX_TROUBLES, Trouble
from ccbmgr.verify.checker import verify_file
from tests.support import other_devices
from tests.support.scans import (
    START_S,
    make_batch,
    make_plan,
    open_scan,
    pattern_numbers,
    write_scan,
)
from tests.support.tools import fitsverify

CHANGES = ("pwrite", "posix_fallocate", "ftruncate", "link", "replace", "unlink")
SYNCS = ("fsync", "fdatasync")


@contextlib.contextmanager
def before_each(calls, action):
    """Call `action(name, arguments)` before each of these system calls."""
    busy = False

    def wrapped(name, real):
        def call(*arguments, **options):
            nonlocal busy
            if not busy:
                busy = True
                try:
                    action(name, arguments)
                finally:
                    busy = False
            return real(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in calls:
            patch.setattr(os, name, wrapped(name, getattr(os, name)))
        yield


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.fixture(autouse=True)
def small_reserve(monkeypatch):
    monkeypatch.setattr(stream, "RESERVE_ROWS", 40)


def write_three_batches(files):
    for first in (0, 30, 60):
        files.write(make_batch(range(first, first + 30)))
    files.close()


def check_sealed(path, at_least):
    fitsverify(path)
    assert verify_file(path).ok
    with fits.open(path) as hdus:
        numbers = pattern_numbers(hdus)
        assert numbers == list(range(max(len(numbers), at_least)))
        return hdus["DATA"].header["SCANEND"]


def crashes(folder, work, note=lambda: None):
    """A copy of `folder` as a kill before each change to the disk would leave it."""
    copies = []

    def snapshot(*_):
        copy = folder.with_name(f"{folder.name}-{len(copies)}")
        copies.append((shutil.copytree(folder, copy), note()))

    with before_each(CHANGES, snapshot):
        work()
    return copies


def test_both_libraries_read_every_committed_row_at_every_step(tmp_path):
    files, seen = open_scan(tmp_path, make_plan(90)), []

    def read(*_):
        if files.path.exists():
            with warnings.catch_warnings(record=True) as caught, fits.open(files.path) as hdus:
                assert len(hdus) == 4
                seen.append(len(pattern_numbers(hdus)))
            assert all("extra padding" in str(warning.message) for warning in caught)
            assert len(fitsio.read(files.path, "DATA")) == seen[-1] >= files.rows

    with before_each(CHANGES + SYNCS, read):
        write_three_batches(files)
    assert sorted(set(seen)) == [0, 30, 60, 90]


def test_rows_are_synced_before_the_header_counts_them(tmp_path):
    files, order = open_scan(tmp_path, make_plan(90)), []
    files.write(make_batch(range(5)))

    def note(name, arguments):
        is_header = name == "pwrite" and bytes(arguments[1][:8]) == b"XTENSION"
        order.append(("header" if is_header else name, files.rows))

    with before_each(CHANGES + SYNCS, note):
        files.write(make_batch(range(5, 9)))
    assert order == [("pwrite", 5), ("fdatasync", 5), ("header", 5), ("fdatasync", 5)]
    assert files.rows == 9


def test_a_kill_at_any_step_leaves_a_project_that_recovery_makes_whole(tmp_path):
    folder = tmp_path / "live"
    folder.mkdir()
    files = open_scan(folder, make_plan(90), standalone=True)
    ends = set()
    for copy, rows in crashes(folder, lambda: write_three_batches(files), lambda: files.rows):
        open_files = OpenFiles(copy / "open")
        for listed in open_files.paths():
            recover_listed(listed, open_files)
        path = copy / files.path.relative_to(folder)
        assert path.exists() or not rows
        assert not open_files.paths()
        if path.exists():
            ends.add(check_sealed(path, rows))
        if list(copy.glob("TEST/IF/*.fits")):
            log = fits.getdata(copy / "TEST" / "ScanLog.fits")["FILEPATH"]
            assert [entry[:9] for entry in log] == [
                "./TEST/CC",
                "./TEST/IF",
                "SCAN STAR",
                "SCAN FINI",
            ]
            assert all(verify_file(file, in_project=True).ok for file in copy.rglob("*.fits"))
        assert not list(copy.glob("TEST/**/.*.part"))
    assert ends == {"recovered", "complete"}


@pytest.fixture
def killed(tmp_path):
    """A standalone scan that died with 29 rows committed, one lost, and 30 more written."""
    files = open_scan(tmp_path / "live", make_plan(90), standalone=True)
    files.write(make_batch([*range(10), *range(11, 30)]))
    with before_each(SYNCS, failing(errno.ENOSPC)), pytest.raises(DiskError):
        files.write(make_batch(range(30, 60)))
    assert recover(files.path) is Result.BEING_WRITTEN
    assert verify_file(files.path).ok
    copy = shutil.copytree(tmp_path / "live", tmp_path / "dead")
    return copy / files.path.relative_to(tmp_path / "live")


def test_recovery_keeps_the_committed_rows_and_the_count_of_the_missing(killed):
    assert "ccbmgr recover" in str(verify_file(killed).findings[0])
    assert recover(killed) is Result.RECOVERED
    fitsverify(killed)
    header = fits.getheader(killed, "DATA")
    assert (header["NAXIS2"], header["NMISSING"], header["SCANEND"]) == (29, 1, "recovered")
    assert verify_file(killed).ok


def test_recovery_records_the_ending_that_it_is_given(killed):
    before = read_progress(killed)[1].troubles
    more = {"scan.gaps": Trouble((), 0.1, 0.2), "ygor.unconfirmed": Trouble((9,), 0.0, 0.1)}
    listed = OpenFiles(killed.parents[2] / "open")
    assert recover_listed(killed, listed, f"{killed} is too old", more) is Result.RECOVERED
    fitsverify(killed)
    progress = read_progress(killed)[1]
    assert (progress.end, progress.reason) == (End.RECOVERED, "this file is too old")
    widened = {"scan.gaps": Trouble((), before["scan.gaps"].first_s, 0.2)}
    assert progress.troubles == before | more | widened


def test_recovery_records_only_as_many_troubles_as_the_header_has_room_for(killed, caplog):
    recover(killed, troubles={f"t{n}": Trouble((), 0.0, 0.0) for n in range(MAX_TROUBLES)})
    fitsverify(killed)
    names = list(read_progress(killed)[1].troubles)
    assert (names[0], len(names)) == ("scan.gaps", MAX_TROUBLES)
    assert f"no room to record the trouble t{MAX_TROUBLES - 1}" in caplog.text


def test_recovery_survives_being_killed(killed):
    folder = killed.parents[2]
    copies = crashes(folder, lambda: recover(killed))
    assert len(copies) > 4
    for copy, _ in copies:
        assert recover(copy / killed.relative_to(folder)) is Result.RECOVERED
        for name in (killed.relative_to(folder), "TEST/ScanLog.fits"):
            assert (copy / name).read_bytes() == (folder / name).read_bytes()


def test_a_partial_copy_of_a_live_file_keeps_its_whole_rows(killed):
    with fits.open(killed) as hdus:
        rows_at, width = hdus.fileinfo(3)["datLoc"], hdus[3].header["NAXIS1"]
    os.truncate(killed, rows_at + 5 * width + 7)
    assert recover(killed) is Result.RECOVERED
    assert check_sealed(killed, 5) == "recovered"
    assert fits.getheader(killed, "DATA")["NMISSING"] == 25


def test_recovery_leaves_other_files_alone(tmp_path):
    finished = write_scan(tmp_path)
    other_devices.dcr().writeto(tmp_path / "dcr.fits")
    (tmp_path / "packed.fits.gz").write_bytes(gzip.compress(finished.read_bytes()))
    (tmp_path / "notes.fits").write_text("not FITS")
    with fits.open(finished) as hdus:
        hdus[0].header["OBJECT"] = "edited by its owner"
        hdus.writeto(tmp_path / "edited.fits", checksum="remove")
    for path, outcome in [
        (finished, Result.FINISHED),
        (tmp_path / "edited.fits", Result.FINISHED),
        (tmp_path / "dcr.fits", Result.NOT_OURS),
        (tmp_path / "packed.fits.gz", Result.COMPRESSED),
        (tmp_path / "notes.fits", Result.NOT_OURS),
    ]:
        before = path.read_bytes(), path.stat().st_mtime_ns
        assert recover(path) is outcome
        assert (path.read_bytes(), path.stat().st_mtime_ns) == before
    for size in (30000, 11520):
        os.truncate(finished, size)
        with pytest.raises(FileError, match="truncated"):
            recover(finished)


@pytest.mark.parametrize("call", ["pwrite", "fdatasync", "posix_fallocate"])
def test_a_failed_write_is_an_error_and_the_committed_rows_stay(tmp_path, call):
    files = open_scan(tmp_path, make_plan(200))
    files.write(make_batch(range(30)))

    with before_each([call], failing(errno.ENOSPC)), pytest.raises(DiskError, match="No space"):
        files.write(make_batch(range(30, 200)))
    files.close(End.FAULT, "disk")
    assert check_sealed(files.path, 30) == "fault"
    assert (files.rows, fits.getheader(files.path, "DATA")["NMISSING"]) == (30, 170)


def test_closing_does_not_read_the_rows_again(tmp_path):
    reads = []
    with before_each(["pread", "read"], lambda _, arguments: reads.append(arguments[1])):
        write_three_batches(files := open_scan(tmp_path, make_plan(90)))
    assert sum(reads) < 2880
    assert check_sealed(files.path, 90) == "complete"


def test_a_new_file_and_each_new_folder_are_synced_into_their_folders(tmp_path):
    files, synced = open_scan(tmp_path, make_plan(90), standalone=True), []

    def note(_, arguments):
        if (path := Path(os.readlink(f"/proc/self/fd/{arguments[0]}"))).is_dir():
            synced.extend(path.iterdir())

    with before_each(["fsync"], note):
        files.write(make_batch(range(5)))
    assert set(tmp_path.rglob("*")) <= set(synced)


def test_a_file_is_open_by_its_own_name_so_that_nfs_keeps_no_twin(tmp_path):
    files, still_open = open_scan(tmp_path, make_plan(90), standalone=True), []

    def note(_, arguments):
        names = {os.path.realpath(fd) for fd in Path("/proc/self/fd").iterdir()}
        still_open.extend(names & {str(arguments[0])})

    with before_each(["unlink", "replace"], note):
        files.write(make_batch(range(5)))
    assert (still_open, files.path.stat().st_nlink) == ([], 1)


def test_recovery_removes_a_twin_that_nfs_left_and_no_other(killed):
    os.link(killed, killed.with_name(".nfs0001"))
    killed.with_name(".nfs0002").write_text("another's")
    recover_listed(killed, OpenFiles(killed.parents[2] / "open"))
    assert sorted(path.name for path in killed.parent.iterdir()) == [".nfs0002", killed.name]


@pytest.mark.parametrize("nth", range(1, 7))
def test_after_a_passing_error_at_any_step_the_same_rows_can_be_written_again(tmp_path, nth):
    files, calls = open_scan(tmp_path, make_plan(90)), itertools.count(1)
    files.write(make_batch(range(30)))
    batch = files.accept(make_batch(range(30, 90)))
    with fits.open(files.path) as hdus:
        rows_at = hdus.fileinfo(3)["datLoc"]

    def fail_once(name, arguments):
        if next(calls) == nth:
            if name == "fdatasync":  # the kernel forgets what it could not write
                os.pwrite(arguments[0], bytes(500), rows_at + 40 * 176)
            raise OSError(errno.EIO, "lost")

    with before_each(CHANGES + SYNCS, fail_once):
        try:
            files.writer.write([batch], files.account.progress())
        except DiskError as error:
            assert (error.temporary, files.rows) == (True, 30)  # noqa: PT017
            files.writer.write([batch], files.account.progress())
    assert next(calls) > nth
    assert recover(files.path) is Result.BEING_WRITTEN
    files.account.commit(files.rows)
    files.close()
    assert check_sealed(files.path, 90) == "complete"


@pytest.mark.parametrize("meddling", ["sealed", "cut short", "replaced"])
def test_a_file_that_another_program_changed_while_the_lock_was_lost_is_left_alone(
    tmp_path, meddling
):
    files = open_scan(tmp_path, make_plan(90))
    files.write(make_batch(range(30)))
    with before_each(SYNCS, failing(errno.EIO)), pytest.raises(DiskError):
        files.write(make_batch(range(30, 60)))
    files.writer.close()
    if meddling == "sealed":
        recover(files.path)
    elif meddling == "cut short":
        os.truncate(files.path, 25_000)
    else:
        os.replace(shutil.copy(files.path, tmp_path / "copy"), files.path)
    before = files.path.read_bytes()
    for attempt in (lambda: files.write(make_batch(range(60, 90))), files.close):
        with pytest.raises(
            DiskError, match=r"another program|been moved", check=lambda e: not e.temporary
        ):
            attempt()
    assert files.path.read_bytes() == before


@pytest.mark.parametrize("layout", ["spec", "archive"])
def test_a_file_can_be_taken_over_after_a_kill_at_any_step(tmp_path, layout):
    (folder := tmp_path / "live").mkdir()
    files, taken = open_scan(folder, make_plan(120), layout), 0

    def three_batches():
        for first in (0, 30, 60):
            files.write(make_batch(range(first, first + 30)))

    for copy, _ in crashes(folder, three_batches):
        heir = open_scan(copy, make_plan(120), "spec")  # the file's own layout wins
        if found := read_progress(heir.path):
            heir.account.restate(*found)
            heir.writer.take_over(found[1])
            heir.write(make_batch(range(found[0], 120)))
            heir.close()
            taken += check_sealed(heir.path, 120) == "complete"
    assert taken > 6


def test_a_file_that_is_being_written_or_finished_cannot_be_taken_over(tmp_path):
    files = open_scan(tmp_path, make_plan(30))
    files.write(make_batch(range(30)))
    progress = files.account.progress()
    with pytest.raises(DiskError, match="temporarily unavailable"):
        open_scan(tmp_path, make_plan(30)).writer.take_over(progress)
    files.close()
    with pytest.raises(DiskError, match="not the open table"):
        open_scan(tmp_path, make_plan(30)).writer.take_over(progress)


def test_after_a_sync_that_failed_for_any_cause_its_rows_are_never_counted(tmp_path):
    files = open_scan(tmp_path, make_plan(90))
    files.write(make_batch(range(30)))
    with before_each(SYNCS, failing(errno.ENOSPC)), pytest.raises(DiskError):
        files.write(make_batch(range(30, 60)))
    files.writer.write([], files.account.progress())
    assert files.rows == 30


def test_a_seal_whose_last_sync_failed_can_be_made_again(tmp_path):
    files = open_scan(tmp_path, make_plan(30))
    files.write(make_batch(range(30)))
    with before_each(["fdatasync"], failing(errno.EIO)), pytest.raises(DiskError):
        files.close()
    files.close()
    assert check_sealed(files.path, 30) == "complete"


def test_a_deleted_file_is_not_said_to_exist(tmp_path):
    files = open_scan(tmp_path, make_plan(30))
    files.write(make_batch(range(30)))
    assert files.writer.exists
    files.path.unlink()
    with pytest.raises(DiskError, match="has been deleted"):
        files.close()
    assert not files.writer.exists


def test_rows_of_an_odd_width_are_summed_across_commits(tmp_path):
    plan = make_plan(9, ports=[3], setup=Setup(active_switches="None"))  # 21 bytes
    files = open_scan(tmp_path, plan)
    for first in (0, 3, 6):
        files.write(make_batch(range(first, first + 3), plan.setup.duration_ns))
    files.close()
    with fits.open(files.path) as hdus:
        assert (hdus[3].header["NAXIS1"], hdus[3].verify_datasum()) == (21, 1)


def test_an_open_file_is_as_long_as_its_header_says_however_often_it_has_grown(tmp_path):
    files = open_scan(tmp_path, make_plan(400))
    for first in range(0, 400, 100):
        files.write(make_batch(range(first, first + 100)))
    with fits.open(files.path) as hdus:
        place = hdus.fileinfo(3)
    assert files.path.stat().st_size == place["datLoc"] + place["datSpan"]


@pytest.mark.parametrize(("rows", "finished"), [(0, "03:00:00"), (500, "03:00:02")])
def test_recovery_logs_the_time_of_the_last_row(tmp_path, rows, finished):
    files = open_scan(tmp_path, make_plan(900), standalone=True)
    files.account.start_ns = START_S * 10**9
    files.writer.write([files.accept(make_batch(range(rows)))], files.account.progress())
    files.folder.write_side_files(files.account.plan)
    files.writer.close()
    recover(files.path)
    assert fits.getdata(tmp_path / "TEST" / "ScanLog.fits")[-1]["FILEPATH"].endswith(finished)


def test_recovery_writes_no_scan_log_beside_the_observatory_s_if_file(tmp_path):
    files = open_scan(tmp_path, make_plan(90))
    files.write(make_batch(range(30)))
    files.writer.close()
    (tmp_path / "TEST" / "IF").mkdir()
    other_devices.note_4_primary("IFManager").writeto(tmp_path / "TEST" / "IF" / files.path.name)
    assert recover(files.path) is Result.RECOVERED
    assert not (tmp_path / "TEST" / "ScanLog.fits").exists()


@pytest.mark.parametrize("nth", range(1, 9))
def test_after_a_passing_error_in_its_creation_a_file_can_still_be_made(tmp_path, nth):
    files, calls = open_scan(tmp_path, make_plan(30)), itertools.count(1)
    batch = files.accept(make_batch(range(30)))
    fail_once = before_each(SYNCS, lambda *_: next(calls) == nth and failing(errno.EIO)())
    in_the_note = nth <= 3  # the list of open files, whose failure must not stop the rows
    with fail_once, contextlib.nullcontext() if in_the_note else pytest.raises(DiskError):
        files.writer.write([batch], files.account.progress())
    if not in_the_note:
        files.writer.write([batch], files.account.progress())
    files.account.commit(files.rows)
    files.close()
    assert check_sealed(files.path, 30) == "complete"
