"""The life of each scan's account: opened, recorded, saved, announced and settled."""

import asyncio
import dataclasses
import logging
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

import msgspec

from ccbmgr.archive.ccb_format import LAYOUTS
from ccbmgr.archive.ccb_writer import CcbWriter
from ccbmgr.archive.data_folder import DataFolder
from ccbmgr.base.worker import Worker
from ccbmgr.daemon.config import FitsConfig
from ccbmgr.daemon.events import Publish
from ccbmgr.daemon.recording import scan_messages
from ccbmgr.daemon.recording.project_files import ProjectFiles
from ccbmgr.daemon.recording.recorder import Recorder
from ccbmgr.daemon.recording.state_file import StateFile
from ccbmgr.health.catalogue import SCAN_NUMBER, SCAN_OTHER_SERVER
from ccbmgr.health.messages import Messages
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.scan.account import Account, ScanRecord

log = logging.getLogger(__name__)

SCANS_REMEMBERED = 20
CLOCK_NEWS_S = 0.5  # a change in the server's clock that a restart should know of
STEADY_S = 30.0  # after this much data, earlier restarts no longer count against a scan


class ScanLifecycle:
    def __init__(
        self,
        fits: FitsConfig,
        state_file: StateFile,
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
        self._capacity = fits.buffer_integrations
        self._state_file, self._messages, self._publish = state_file, messages, publish
        self._tasks = tasks
        self._worker = Worker("scan")
        self._totals: Counter[str] = Counter()
        self._rows_at_open = 0
        self._commit_s = self._saved_behind_s = 0.0
        self._saved_troubles: dict[str, tuple[int, ...]] = {}

    def close(self) -> None:
        self._worker.close()
        self.project_files.close()

    @property
    def ended(self) -> list[ScanRecord]:
        return self._state_file.state.scans

    async def check_disk(self, plan: ScanPlan, seconds: Iterable[int]) -> dict[int, Path]:
        return await self._worker.ask(self.folder.check, plan, seconds)

    def open(
        self,
        account: Account,
        on_failure: Callable[[str], None],
        on_closed: Callable[[], None],
        writer: CcbWriter | None = None,
    ) -> None:
        """Begin to record a scan, or with the `writer` of an earlier run's file, go on with it."""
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
        self._totals.subtract(_counts(account))  # what an earlier run did is not ours to count
        self._rows_at_open = account.committed
        self._state_file.state.account = account
        self._state_file.save()
        scan_messages.clear_all(self._messages)
        self.project_files.check_number(plan, lambda: self._note_number(account))
        self._publish("scan", {"event": "begin", **msgspec.to_builtins(account.record())})
        self._tasks.create_task(self._record(self.recorder, on_closed))

    def report(self) -> None:
        """Bring the header, the saved state and the messages up to date with the account."""
        if self.recorder is None:
            return
        account = self.recorder.account
        taken_s = (account.committed - self._rows_at_open) * account.plan.setup.duration_s
        if account.restarts and taken_s > STEADY_S:
            account.restarts = 0
            self._state_file.save()
        if abs(account.server_behind_s - self._saved_behind_s) > CLOCK_NEWS_S:
            self._saved_behind_s = account.server_behind_s
            self._state_file.save()
        troubles = {name: trouble.ports for name, trouble in account.troubles.items()}
        if troubles != self._saved_troubles:
            self._saved_troubles = troubles
            self.wake()
        scan_messages.report_progress(self._messages, self.recorder)

    def relabel(self, simulated: bool) -> None:
        """Another kind of server has answered. A file that is not yet begun can still say so."""
        assert self.recorder is not None
        account = self.recorder.account
        kinds = ("the CCB server", "a simulator")
        text = f"was armed on {kinds[not simulated]}, and now {kinds[simulated]} answers"
        self._messages.post(SCAN_OTHER_SERVER, f"Scan {account.plan.number} {text}")
        account.note(SCAN_OTHER_SERVER.id, account.during(account.spanned, account.spanned))
        if not account.accepted:
            self.recorder.replan(dataclasses.replace(account.plan, simulated=simulated))

    def wake(self) -> None:
        """There is news in the account that should not wait for the next commit."""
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
        """Put an ended scan on the list."""
        state = self._state_file.state
        state.account = state.running = None
        state.parameters = state.parameters if once else state.parameters.after_scan()
        state.scans = [*state.scans, record][-SCANS_REMEMBERED:]
        self._state_file.save()
        scan_messages.report_end(self._messages, record)
        summary = f"{record.rows} rows, {record.missing} missing"
        log.info("Scan %d ended %s: %s", record.number, record.end, summary)
        self._publish("scan", {"event": "end", **msgspec.to_builtins(record)})

    async def _record(self, recorder: Recorder, on_closed: Callable[[], None]) -> None:
        account = recorder.account
        await recorder.run()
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
