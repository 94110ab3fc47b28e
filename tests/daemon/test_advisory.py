"""A bug in a part that only advises costs no row. One in the recording itself ends the process."""

import pytest

from ccbmgr.daemon.service import TaskDied
from tests.support.virtual_site import T

ADVISORY = {
    "ccbmgr.quality.checks.DataChecker.see": "the data checks",
    "ccbmgr.quality.checks.DataChecker.__init__": "the data checks",
    "ccbmgr.quality.quicklook.QuickLook.of": "the quick look",
    "ccbmgr.daemon.watch.data.DataWatch._read_tsys": "the live Tsys",
    "ccbmgr.history.store.Store.write_heartbeat": "the history",
    "ccbmgr.history.outcome.match_scans": "the history",
    "ccbmgr.daemon.recording.history_keeper.outages_in": "the history",
    "ccbmgr.daemon.alarms.Alarms.tick": "the alarms",
    "ccbmgr.archive.log_file.MonitorLog.write": "the monitor log",
    "ccbmgr.daemon.watch.console.ConsoleWatch.tick": "the console",
    "tests.support.virtual_site.VirtualSite.hear_event": "the publisher of events",
}


def bug(*_, **__):
    raise ZeroDivisionError("a bug")


@pytest.mark.parametrize("where", ADVISORY)
def test_a_bug_in_an_advisory_part_costs_no_row(scope, monkeypatch, caplog, where):
    with monkeypatch.context() as patch:
        scope.begin(length_s=8)
        patch.setattr(where, bug)
        scope.run(8)
        scope.end()
    (message,) = [
        m for m in scope.call("get_status")["messages"] if m["id"] == "manager.part_failed"
    ]
    assert f"{ADVISORY[where]} (ZeroDivisionError: a bug)" in message["text"]
    assert sum(record.exc_info is not None for record in caplog.records) == 1
    unchecked = {"scan.checks_failed"} if ADVISORY[where] == "the data checks" else set()
    file = scope.files[T]
    assert (file.end, file.record.rows, set(file.troubles)) == ("complete", 32, unchecked)

    scope.begin(6, T + 20, 2)
    scope.run(2)
    scope.end()
    assert (scope.files[T + 20].troubles, scope.standing("manager.")) == ({}, [])
    assert scope.report()["scans"][-1]["outcome"] == "clean"


@pytest.mark.parametrize(
    "where",
    [
        "tests.support.memory_server.MemoryServer._step",
        "ccbmgr.scan.sequencer.Sequencer.accept",
        "ccbmgr.archive.ccb_writer.CcbWriter.write",
    ],
)
def test_a_bug_in_the_link_the_state_machine_or_the_writer_ends_the_process(
    running, monkeypatch, where
):
    monkeypatch.setattr(where, bug)
    with pytest.raises(TaskDied):
        running.run(2)
