import asyncio
import contextlib
import errno
import functools
import json
from datetime import date
from types import SimpleNamespace

import msgspec
import pytest

from ccbmgr.base.errors import RequestError
from ccbmgr.base.times import S_PER_DAY, Clock, iso, utc
from ccbmgr.catalogue import DISK_HISTORY, DISK_SPACE, LINK
from ccbmgr.daemon.advisory import Guard
from ccbmgr.daemon.recording import history_keeper
from ccbmgr.daemon.recording.history_keeper import HistoryKeeper
from ccbmgr.daemon.recording.state_file import SavedState
from ccbmgr.health.messages import Messages
from ccbmgr.history.entries import Heartbeat, Recording
from ccbmgr.history.record import ScanRecord
from ccbmgr.history.store import Store, history_folder
from tests.support.disks import failing, stalled
from tests.support.history import MIDNIGHT, armed, missed, ran, record
from tests.support.rig import Rig


class SetClock(Clock):
    def __init__(self, now):
        self.time = now

    def now(self):
        return self.time

    monotonic = now


class Run:
    """One run of a daemon's keeper."""

    def __init__(self, folder, now, state):
        self.clock, self.store, self.state, self.keeper = SetClock(now), Store(folder), state, None
        self.messages = Messages(self.clock, self._tell_keeper)
        state_file = SimpleNamespace(state=state, save=lambda: None)
        self.keeper = HistoryKeeper(
            folder, 3, state_file, self.messages, Guard(self.messages), self.clock
        )

    def _tell_keeper(self, *news):
        if self.keeper:
            self.keeper.message_changed(*news)

    def end_scan(self, number):
        self.keeper.add(Recording.of(scan(number)))

    def problem(self):
        return next((m.text for m in self.messages.current() if m.id == DISK_HISTORY.id), "")

    async def saved(self):
        """Move the clock on by a second, and wait for a heartbeat from then."""
        self.clock.time += 1
        await until(
            lambda: (
                (beat := self.store.read_heartbeat({})) and beat.time.timestamp() == self.clock.time
            )
        )


@contextlib.asynccontextmanager
async def running(folder, now=MIDNIGHT + 1000, **saved):
    """The end of the block is a kill, unless the keeper has been closed."""
    run = Run(folder, now, SavedState(**saved))
    task = asyncio.create_task(run.keeper.run())
    yield run
    if not run.keeper._closed:
        await run.keeper._saving.acquire()  # a kill would stop the writing thread too
    task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await task


def scan(number, **changes):
    return msgspec.convert(record(number, MIDNIGHT + number, **changes), ScanRecord)


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.002)


def numbers(report):
    return [each["number"] for each in report["scans"]]


def in_loop(test):
    return functools.wraps(test)(lambda **fixtures: asyncio.run(test(**fixtures)))


@pytest.fixture(autouse=True)
def quick_heartbeat(monkeypatch):
    monkeypatch.setattr(history_keeper, "HEARTBEAT_S", 0.005)


@pytest.fixture(autouse=True)
def patience_with_the_disk(monkeypatch):
    monkeypatch.setattr(history_keeper, "STALL_S", 30)
    monkeypatch.setattr(history_keeper, "CLOSE_PATIENCE_S", 30)


@in_loop
async def test_a_kill_and_a_shutdown_both_end_messages_and_begin_down_time(tmp_path):
    async with running(tmp_path, MIDNIGHT) as run:
        run.messages.post(LINK, "No link")
        await run.saved()
        assert (await run.keeper.report())["messages"][0]["until"] is None
    async with running(tmp_path, MIDNIGHT + 60) as run:
        run.messages.post(DISK_SPACE, "Little room")
        run.clock.time += 10
        await run.keeper.close()
    async with running(tmp_path, MIDNIGHT + 100) as run:
        report = await run.keeper.report()
    assert report["summary"]["down"] == [
        {"since": iso(MIDNIGHT + 1), "until": iso(MIDNIGHT + 60), "shut_down": False},
        {"since": iso(MIDNIGHT + 70), "until": iso(MIDNIGHT + 100), "shut_down": True},
    ]
    assert [(m["id"], m["since"], m["until"]) for m in report["messages"]] == [
        ("link", iso(MIDNIGHT), iso(MIDNIGHT + 1)),
        ("disk.space", iso(MIDNIGHT + 60), iso(MIDNIGHT + 70)),
    ]


@in_loop
async def test_new_words_update_a_message_and_new_ports_begin_another(tmp_path):
    async with running(tmp_path) as run:
        run.messages.post(LINK, "Lost 1", [9])
        run.messages.post(LINK, "Lost 2", [9])
        await run.saved()
        run.messages.post(LINK, "Lost 3", [9, 10])
        run.messages.post(LINK, "Lost 4", [9, 10])
        run.clock.time += 1
        run.messages.clear(LINK)
        first, second = (await run.keeper.report())["messages"]
    told = [(m["first_text"][:6], m["text"][:6], m["ports"]) for m in (first, second)]
    assert told == [("Lost 1", "Lost 2", [9]), ("Lost 3", "Lost 4", [9, 10])]
    assert first["since"] < first["until"] == second["since"] < second["until"]


@in_loop
async def test_a_scan_that_a_kill_kept_from_the_history_is_taken_from_the_saved_state(tmp_path):
    async with running(tmp_path) as run:
        run.end_scan(1)
        await run.saved()
    for _ in range(2):
        async with running(tmp_path, scans=[scan(1), scan(3)]) as run:
            assert numbers(await run.keeper.report()) == [1, 3]
            await run.keeper.close()
    stored = Store(tmp_path).read_from(date.min, {})
    assert [entry.record.number for entry in stored if isinstance(entry, Recording)] == [1, 3]


@in_loop
async def test_what_could_not_be_written_before_a_restart_is_a_hole(tmp_path):
    async with running(tmp_path) as run:
        await run.saved()
        with failing("pwrite", errno.ENOSPC):
            run.keeper.add(ran(1, MIDNIGHT + 900))
            await until(run.problem)
            run.clock.time += 99
            await run.keeper.close()
    left = {"history_unwritten_since": run.state.history_unwritten_since, "scans": [scan(2)]}
    async with running(tmp_path, MIDNIGHT + 2000, **left) as run:
        report = await run.keeper.report()
    assert (numbers(report), report["summary"]["down"]) == ([2], [])
    between = f"between {iso(MIDNIGHT + 1000)} and {iso(MIDNIGHT + 2000)}"
    assert report["warnings"] == [
        f"Entries may have been lost {between}, while the history could not be written",
        f"The history begins at {iso(MIDNIGHT + 1000)}, so earlier scans may be absent",
    ]


@in_loop
async def test_the_entries_that_release_1_2_kept_in_the_saved_state_are_written(tmp_path):
    kept = Heartbeat(time=utc(MIDNIGHT + 900), shut_down=True, messages=[], unwritten=[missed(7)])
    async with running(tmp_path, heartbeat=kept) as run:
        assert (numbers(await run.keeper.report()), run.state.heartbeat) == ([7], None)


@in_loop
async def test_an_old_heartbeat_in_the_saved_state_yields_to_a_newer_file(tmp_path):
    async with running(tmp_path) as run:
        await run.saved()
    old = Heartbeat(time=utc(MIDNIGHT), shut_down=False, messages=[])
    async with running(tmp_path, MIDNIGHT + 2000, heartbeat=old) as run:
        (down,) = (await run.keeper.report())["summary"]["down"]
    assert down["since"] == iso(MIDNIGHT + 1001)


@in_loop
async def test_a_heartbeat_with_an_impossible_time_is_damage(tmp_path):
    content = {"time": "1800-01-01T00:00:00Z", "shut_down": True, "messages": []}
    (tmp_path / "heartbeat.json").write_text(json.dumps(content))
    async with running(tmp_path) as run:
        await until(lambda: "its time is impossible" in run.problem())


@in_loop
async def test_nonsense_from_a_caller_is_refused(tmp_path):
    async with running(tmp_path) as run:
        with pytest.raises(RequestError, match="project must be text"):
            await run.keeper.report(project=5)


@in_loop
async def test_a_full_disk_is_reported_and_drops_messages_before_scans(tmp_path, monkeypatch):
    monkeypatch.setattr(history_keeper, "MAX_QUEUED", 10)
    async with running(tmp_path) as run:
        await run.saved()
        with failing("pwrite", errno.ENOSPC):
            for _ in range(8):
                run.messages.post(LINK, "No link")
                run.messages.clear(LINK)
            for number in range(1, 5):
                run.end_scan(number)
            await until(lambda: "No space left" in run.problem())
            assert "3 entries are lost" in run.problem()
            assert numbers(await run.keeper.report()) == [1, 2, 3, 4]
        await until(lambda: not run.problem())
        assert run.keeper.dropped == 3
        await run.keeper.close()
    async with running(tmp_path, MIDNIGHT + 2000) as run:
        report = await run.keeper.report()
    assert numbers(report) == [1, 2, 3, 4]
    warning, _history_begins = report["warnings"]
    assert warning.startswith("3 entries were lost")


@in_loop
async def test_a_stalled_disk_holds_up_neither_a_report_nor_a_shutdown(tmp_path, monkeypatch):
    monkeypatch.setattr(history_keeper, "STALL_S", 0.02)
    monkeypatch.setattr(history_keeper, "CLOSE_PATIENCE_S", 0.02)
    async with running(tmp_path) as run:
        await run.saved()
        with stalled(tmp_path) as waiting:
            await until(lambda: waiting.is_set() and "has not answered" in run.problem())
            run.end_scan(1)
            assert numbers(await run.keeper.report()) == [1]
            await run.keeper.close()


@pytest.mark.parametrize("name", ["2026-12-20.jsonl", "heartbeat.json"])
@in_loop
async def test_damage_is_announced_at_the_start_for_an_hour(tmp_path, name):
    (tmp_path / name).write_text("rubbish")
    async with running(tmp_path) as run:
        run.end_scan(1)
        await until(lambda: f"{tmp_path / name} cannot be read" in run.problem())
        run.clock.time += 3600
        await until(lambda: not run.problem())
        assert numbers(await run.keeper.report()) == [1]
        assert not run.problem()


@in_loop
async def test_each_new_day_prunes_the_oldest(tmp_path):
    Store(tmp_path).append(armed(age, MIDNIGHT - age * S_PER_DAY) for age in range(6))
    async with running(tmp_path) as run:
        await until(lambda: len(list(tmp_path.glob("*.jsonl"))) == 4)
        run.clock.time += S_PER_DAY
        await until(lambda: len(list(tmp_path.glob("*.jsonl"))) == 3)
        assert numbers(await run.keeper.report("9d")) == [2, 1, 0]


def test_a_history_that_cannot_be_written_costs_no_scan(tmp_path, make_rig):
    obstacle = history_folder(tmp_path / "data", "CCB26_40")
    obstacle.parent.mkdir(parents=True)
    obstacle.touch()
    rig = make_rig()
    rig.wait_message("disk.history")
    taken = rig.scan()
    assert (taken["end"], taken["rows"]) == ("complete", taken["expected"])
    begins, warning = rig.client.get_report()["warnings"]
    assert warning.startswith("The history is not being saved")
    obstacle.unlink()
    rig.wait_cleared("disk.history")
    assert rig.client.get_report()["warnings"] == [begins]
    stored = Store(obstacle).read_from(date.min, {})
    records = [entry.record for entry in stored if isinstance(entry, Recording)]
    assert records == [msgspec.convert(taken, ScanRecord)]


def test_a_history_that_was_unwritable_until_a_restart_says_that_it_has_a_hole(tmp_path):
    obstacle = history_folder(tmp_path / "data", "CCB26_40")
    obstacle.parent.mkdir(parents=True)
    obstacle.touch()
    with Rig(tmp_path) as rig:
        rig.wait_message("disk.history")
        taken = rig.scan()
    obstacle.unlink()
    with Rig(tmp_path, now=rig.clock.now()) as rig:
        report = rig.client.get_report()
    assert [each["path"] for each in report["scans"]] == [taken["path"]]
    assert any("Entries may have been lost" in warning for warning in report["warnings"])
    state = json.loads(obstacle.with_name("state.json").read_text())
    assert state["history_unwritten_since"] is None
