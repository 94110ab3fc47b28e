"""What is recorded of a scan, and what the report makes of it, when something goes wrong."""

import errno
import os

import pytest

from ccbmgr import read_scan
from ccbmgr.base import disk
from ccbmgr.base.errors import DiskError
from ccbmgr.instrument.integrations import OVERFLOW
from tests.support.disks import failing
from tests.support.virtual_site import T


def only_entry(scope):
    (entry,) = scope.report()["scans"]
    return entry


def test_my_own_stop_loses_nothing_although_the_server_does_not_confirm_it(scope):
    scope.call("start", parameters={"scanLength": 3600})
    scope.run(6)
    scope.server.confirms_stops = False
    scan = scope.call("stop")["last_scan"]
    assert (scan["ended_by"], "never confirmed" in scan["reason"]) == ("caller", True)
    entry = only_entry(scope)
    assert (entry["outcome"], entry["lost_s"], entry["repeat"]) == ("clean", 0, False)


def test_a_short_cut_of_the_link_calls_for_no_repeat(make_scope):
    scope = make_scope(tint=0.05)
    scope.begin()
    scope.run(10)
    scope.server.cut(0.3)
    scope.run_to(T + 30)
    scope.end()
    entry = only_entry(scope)
    assert (set(entry["troubles"]), entry["repeat"]) == ({"link", "scan.gaps"}, False)
    assert (entry["lost_s"], scope.texts("scan.repeat")) == (pytest.approx(0.3, abs=0.15), [])


@pytest.mark.parametrize(("numbers", "repeat"), [((20, 1300), False), (range(20, 60), True)])
def test_only_the_rows_that_overflowed_count_towards_a_repeat(make_scope, numbers, repeat):
    scope = make_scope(tint=0.05)
    sky = scope.server._sky
    words = sky.words

    def with_overflows(batch, *arguments):
        made = words(batch, *arguments)
        made[[row["tag"] > 0 and row["number"] in numbers for row in batch], 32] = OVERFLOW
        return made

    sky.words = with_overflows
    scope.begin(length_s=70)
    scope.run(70)
    scope.end()
    entry = only_entry(scope)
    assert (entry["spoiled_rows"], entry["repeat"]) == (len(numbers), repeat)
    assert (~read_scan(entry["path"]).clean).sum() == len(numbers)
    assert len(scope.texts("scan.repeat")) == repeat


def test_a_state_that_cannot_be_saved_has_one_retry_timer_and_says_so(scope, monkeypatch):
    state_file, attempts = scope.manager.state_file, []

    def fail(_content):
        attempts.append(scope.time)
        raise DiskError("no room")

    with monkeypatch.context() as patch:
        patch.setattr(state_file, "_write", fail)
        for number in range(1, 21):
            scope.call("set_param", scanNumber=number)
        scope.run_to(T + 2.5)
        attempts.clear()
        scope.run(20)
        assert (len(attempts), scope.wait_for(state_file.saved())) == (4, False)
    scope.run(5)
    assert (scope.wait_for(state_file.saved()), scope.standing("disk.state")) == (True, [])


def test_a_full_state_folder_costs_no_row(scope, monkeypatch):
    write_at = disk.write_at

    def no_room_for_the_state(fd, *arguments):
        if "/.ccbmgr/" in os.readlink(f"/proc/self/fd/{fd}"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write_at(fd, *arguments)

    monkeypatch.setattr(disk, "write_at", no_room_for_the_state)
    scope.begin(length_s=5)
    scope.run(5)
    scope.end()
    assert (scope.files[T].end, scope.files[T].record.rows) == ("complete", 20)
    assert "disk.state" in scope.standing()


def test_a_file_that_is_sealed_only_at_the_next_start_agrees_with_the_report(scope):
    scope.call("start", parameters={"scanLength": 30})
    scope.run(5)
    with failing("pwrite", errno.EROFS):
        scope.run(2)
    scope.run(6)
    assert only_entry(scope)["end"] == "fault"
    scope.restart()
    (file,) = scope.files.values()
    for record in (only_entry(scope), scope.call("get_status")["last_scan"]):
        told = (record["end"], record["rows"], record["missing"])
        assert told == (file.end, file.record.rows, file.record.missing)
    assert "Read-only" in file.record.reason


def test_scans_for_other_receivers_do_not_pile_up_behind_a_long_scan_of_our_own(make_scope):
    scope = make_scope(toml='ygor.receivers = ["Rcvr26_40"]')
    scope.call("start", parameters={"scanLength": 600})
    for number in range(1, 4):
        scope.begin(number, T + 10 * number, length_s=2, receiver="Rcvr1_2")
        scope.run(2)
        scope.end()
    assert scope.manager.outcomes._uncounted == []


def test_the_saved_state_is_not_rewritten_every_second(running, monkeypatch):
    sizes = []
    running.run(2)
    monkeypatch.setattr(running.manager.state_file, "_write", lambda data: sizes.append(len(data)))
    running.run(25)
    assert 3 <= len(sizes) <= 6
