"""Takes each scan from armed to ended: opens its file, saves its account and announces it."""

import asyncio
import dataclasses
import logging
import math
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from pathlib import Path

import msgspec

from ccbmgr.archive.ccb_format import LAYOUTS
from ccbmgr.archive.ccb_writer import CcbWriter
from ccbmgr.archive.data_folder import DataFolder
from ccbmgr.base.worker import Worker
from ccbmgr.catalogue import SCAN_NUMBER, SCAN_OTHER_SERVER
from ccbmgr.daemon.config import FitsConfig
from ccbmgr.daemon.events import Publish
from ccbmgr.daemon.recording import scan_messages
from ccbmgr.daemon.recording.history_keeper import HistoryKeeper
from ccbmgr.daemon.recording.project_files import ProjectFiles
from ccbmgr.daemon.recording.recorder import Recorder
from ccbmgr.daemon.recording.state_file import StateFile
from ccbmgr.health.messages import Messages
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.scan.account import Account, ScanRecord

log = logging.getLogger(__name__)

SCANS_REMEMBERED = 20
CLOCK_NEWS_S = 0.5  # a clock that moves by this much is saved, since a restart must know
FORGIVE_RESTARTS_S = 30.0  # after this much data, earlier restarts no longer count against a scan


class ScanLifecycle:
    def __init__(
        self,
        fits: FitsConfig,
        state_file: StateFile,
        history: HistoryKeeper,
        messages: Messages,
        publish: Publish,
        tasks: asyncio.TaskGroup,
    ) -> None:
        self.folder = DataFolder(
            Path(fits.data_dir),
            LAYOUTS[fits.layout],
            fits.standalone,
            fits.keep_free_mb * 10**6,
            state_file.open_files,
        )
        self.project_files = ProjectFiles(self.folder, state_file, messages, tasks)
        self.recorder: Recorder | None = None
        # The follower sets this, to confirm a scan's last rows with the coordinator.
        self.before_sealing: Callable[[], Awaitable[None]] = lambda: asyncio.sleep(0)
        self._recording: asyncio.Task[None] | None = None
        self._history = history
        self._capacity = fits.buffer_integrations
        self._state_file, self._messages, self._publish = state_file, messages, publish
        self._tasks = tasks
        self._worker = Worker("scan")
        self._totals: Counter[str] = Counter()
        self._rows_at_open = 0
        self._commit_s = 0.0
        self._saved_clocks = (0.0, 0.0)
        self._saved_troubles: dict[str, tuple[int, ...]] = {}

    def close(self) -> None:
        self._worker.close()
        self.project_files.close()

    @property
    def ended(self) -> list[ScanRecord]:
        return self._state_file.state.scans

    async def check_disk(self, plan: ScanPlan, seconds: Iterable[int]) -> dict[int, Path]:
        return await self._worker.run_with_timeout(self.folder.check, plan, seconds)

    def open(
        self,
        account: Account,
        on_failure: Callable[[str], None],
        on_closed: Callable[[], None],
        writer: CcbWriter | None = None,
    ) -> None:
        """Begin to record a scan. To resume one, give the `writer` of its existing file."""
        plan, writer = account.plan, writer or self.folder.writer(account.plan)
        account.path = str(writer.path)
        self.recorder = Recorder(
            account,
            writer,
            self._capacity,
            self._worker,
            on_first_rows=lambda: self._note_file(account),
            on_failure=on_failure,
        )
        self._totals.subtract(_counts(account))  # the counters leave out what earlier runs did
        self._rows_at_open = account.committed
        self._state_file.state.account = account
        self._state_file.save()
        scan_messages.clear_all(self._messages)
        self.project_files.check_number(plan, lambda: self._note_number(account))
        self._publish("scan", {"event": "begin", **msgspec.to_builtins(account.record())})
        self._recording = self._tasks.create_task(self._record(self.recorder, on_closed))

    async def suspend(self) -> None:
        """Leave the scan under way on disk and in the saved state, for the next run to resume."""
        assert self.recorder is not None
        assert self._recording is not None
        self.recorder.account.restarts = 0  # a clean shutdown is no sign of a crash loop
        self.recorder.suspend()
        await asyncio.shield(self._recording)
        self._state_file.save()

    def report(self) -> None:
        """Bring the header, the saved state and the messages up to date with the account."""
        if self.recorder is None:
            return
        account = self.recorder.account
        taken_s = (account.committed - self._rows_at_open) * account.plan.setup.duration_s
        if account.restarts and taken_s > FORGIVE_RESTARTS_S:
            account.restarts = 0
            self._state_file.save()
        clocks = (account.server_behind_s, account.due_s)
        if math.dist(clocks, self._saved_clocks) > CLOCK_NEWS_S:
            self._saved_clocks = clocks
            self._state_file.save()
        troubles = {name: trouble.ports for name, trouble in account.troubles.items()}
        if troubles != self._saved_troubles:
            self._saved_troubles = troubles
            self.wake()
        scan_messages.report_progress(self._messages, self.recorder)

    def relabel(self, simulated: bool) -> None:
        """A simulator has replaced the server, or the reverse. A file not yet begun can say so."""
        assert self.recorder is not None
        account = self.recorder.account
        kinds = ("the CCB server", "a simulator")
        text = f"was armed on {kinds[not simulated]}, and now {kinds[simulated]} answers"
        self._messages.post(SCAN_OTHER_SERVER, f"Scan {account.plan.number} {text}")
        account.note(SCAN_OTHER_SERVER.id, account.during(account.spanned, account.spanned))
        if not account.accepted:
            self.recorder.replan(dataclasses.replace(account.plan, simulated=simulated))

    def wake(self) -> None:
        """Save the account and commit now, because it has news that should not wait."""
        self._state_file.save()
        if self.recorder:
            self.recorder.wake()

    def counters(self) -> dict[str, float]:
        """Totals since the daemon started, with the scan under way."""
        recorder = self.recorder
        now = _counts(recorder.account) if recorder else {}
        names = ("written", "missing", "dropped", "rejected")
        return {
            **{name: self._totals[name] + now.get(name, 0) for name in names},
            "buffered": recorder.account.pending if recorder else 0,
            "commit_seconds": round(recorder.commit_s if recorder else self._commit_s, 6),
        }

    def settle(self, record: ScanRecord, once: bool = False) -> None:
        """Enter an ended scan in the saved state and the history, and announce it."""
        state = self._state_file.state
        state.account = state.running = None
        state.parameters = state.parameters if once else state.parameters.after_scan()
        state.scans = [*state.scans, record][-SCANS_REMEMBERED:]
        self._state_file.save()
        self._history.scan_ended(record)
        scan_messages.report_end(self._messages, record)
        summary = f"{record.rows} rows, {record.missing} missing"
        log.info("Scan %d ended %s: %s", record.number, record.end, summary)
        self._publish("scan", {"event": "end", **msgspec.to_builtins(record)})

    async def _record(self, recorder: Recorder, on_closed: Callable[[], None]) -> None:
        account = recorder.account
        if not await recorder.run(self.before_sealing):
            return
        if account.path:
            await self.project_files.finish(account.plan, account.reached_s)
        self.report()
        self._totals.update(_counts(account))
        self._commit_s, self.recorder = recorder.commit_s, None
        self.settle(account.record(closed=True), account.once)
        on_closed()

    def _note_file(self, account: Account) -> None:
        self._state_file.save()
        self.project_files.begin(account.plan)

    def _note_number(self, account: Account) -> None:
        if account.end is None:
            account.note(SCAN_NUMBER.id, account.during(0, 0))


def _counts(account: Account) -> dict[str, int]:
    return {
        "written": account.committed,
        "missing": account.missing,
        "dropped": account.dropped,
        "rejected": account.rejected,
    }
