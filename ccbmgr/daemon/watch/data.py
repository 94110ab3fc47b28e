"""Passes every integration to the quick look and the data checks, during scans and between them."""

import functools
from pathlib import Path
from typing import NamedTuple

from ccbmgr.archive.cal_file import CalFile, read_cal_file
from ccbmgr.base.errors import DiskError, FileError
from ccbmgr.base.worker import Worker
from ccbmgr.catalogue import DATA_NONE, SETUP_CAL_FILE
from ccbmgr.daemon.advisory import Advisory, Guard
from ccbmgr.daemon.events import Publish
from ccbmgr.daemon.live_config import LiveConfig
from ccbmgr.daemon.watch.data_messages import DataMessages
from ccbmgr.daemon.watch.data_tcal import cal_file_problem, tcal_k
from ccbmgr.health.messages import Messages
from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.integrations import INTRA_SCAN, Batch, joined
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.setup import Diode, Setup
from ccbmgr.quality.checks import DataChecker, Finding
from ccbmgr.quality.live_tsys import LiveTsys
from ccbmgr.quality.quicklook import QuickLook
from ccbmgr.quality.row_layout import RowLayout

LOOK_EVERY_S = 0.09  # just under the time between the driver's reads, to give ten looks a second
LOOK_MAX_ROWS = 400  # of a backlog, only the newest rows are shown
SHORT_CAL_S = 0.4  # a cal step shorter than this would show only as a stray spike
# Between scans, rows are collected and checked together, which costs less.
CHECK_EVERY_S, CHECK_MAX_ROWS = 0.65, 1000
SILENT_AFTER_S = 3.0
TSYS_EVERY_S = 1.0


class _Run(NamedTuple):
    """A scan, or the intra-scan that the server runs between scans."""

    tag: int
    setup: Setup
    ports: tuple[Port, ...]
    cal_a: Diode
    limits: QualityLimits

    def layout(self) -> RowLayout:
        return RowLayout.of(self.setup, self.ports, self.cal_a)


class DataWatch:
    """The configuration's limits and `cal_a` apply between scans. A scan's are in its plan."""

    def __init__(
        self, config: LiveConfig, messages: Messages, publish: Publish, guard: Guard
    ) -> None:
        self._config, self._guard = config, guard
        self._data_messages = DataMessages(messages)
        self._worker = Worker("cal file")
        self._messages, self._publish = messages, publish
        self._run: _Run | None = None
        self._checker: DataChecker | None = None
        self._quick_look: QuickLook | None = None
        self._unshown: list[Batch] = []
        self._unchecked: list[Batch] = []
        self._latest_intra_scan_number = -1
        self._checked_at = self._shown_at = self._sky_at = self._arrived_at = self._tsys_at = 0.0
        self._due_every_s: float | None = None
        self._cal_file: CalFile | None = None
        self._live_tsys: LiveTsys | None = None
        self._sky: list[float | None] = []  # each port's latest level with no diode on
        self.tsys_k: dict[int, float] = {}  # by port
        self.spoiled_rows = 0  # on the worst port of the scan that `see_scan` last saw

    async def read_cal_file(self) -> None:
        """Read the configuration's cal file, if it has one, in place of any earlier one."""
        path, cal_file, problem = self._config.current.cal_file, None, None
        try:
            cal_file = await self._worker.run(
                lambda: read_cal_file(Path(path), in_memory=True) if path else None
            )
        except (FileError, DiskError) as error:
            problem = f"The cal file cannot be read: {error}"
        self._cal_file, self._live_tsys = cal_file, None
        self._messages.keep(SETUP_CAL_FILE, problem)

    def arrival(self, now: float) -> None:
        """Note that integrations have come, whatever scan they belong to."""
        self._arrived_at = now

    def see_scan(
        self, batch: Batch, plan: ScanPlan, start_ns: int, now: float
    ) -> list[Finding] | None:
        """Check rows that are on their way to a scan's file. None if the checks have failed."""
        run = self._follow(_Run(plan.tag, plan.setup, plan.ports, plan.cal_a, plan.quality))
        self._guard.run(Advisory.QUICK_LOOK, self._show, run, batch, now)
        return self._guard.run(Advisory.CHECKS, self._check, run, batch, start_ns, now)

    def see_intra_scan(
        self, batch: Batch, setup: Setup, ports: tuple[Port, ...], now: float
    ) -> None:
        batch = self._since_latest_restart(batch)
        if not ports:
            return
        config = self._config.current
        run = self._follow(_Run(INTRA_SCAN, setup, ports, config.cal_a, config.quality))
        self._guard.run(Advisory.QUICK_LOOK, self._show, run, batch, now)
        self._unchecked.append(batch)
        waiting = sum(map(len, self._unchecked))
        if now - self._checked_at >= CHECK_EVERY_S or waiting >= CHECK_MAX_ROWS:
            rows, self._unchecked, self._checked_at = joined(self._unchecked), [], now
            self._guard.run(Advisory.CHECKS, self._check, run, rows, None, now)

    def tick(self, due_every_s: float | None, now: float) -> None:
        """`due_every_s` is how often integrations should come, or None if they should not."""
        if due_every_s is None or due_every_s != self._due_every_s:
            self._due_every_s, self._arrived_at = due_every_s, now
        silent = now - self._arrived_at > SILENT_AFTER_S + (due_every_s or 0)
        if self._guard.has_failed(Advisory.CHECKS):
            self._data_messages.reset()
        if due_every_s is None or silent:
            self._data_messages.reset()
            self._sky, self._unchecked = [], []
            self._forget_intra_scan()
        if now - self._tsys_at >= TSYS_EVERY_S:
            self._tsys_at, self.tsys_k = now, self._guard.run(Advisory.TSYS, self._read_tsys) or {}
        complain = silent and DATA_NONE.id not in self._config.current.quality.off
        silence = "The CCB server is connected but sends no integrations"
        self._messages.keep(DATA_NONE, silence if complain else None)

    def _since_latest_restart(self, batch: Batch) -> Batch:
        """Each intra-scan counts from 0 again, and an earlier one may have had another set-up."""
        numbers = batch["number"]
        restarts = (numbers[1:] <= numbers[:-1]).nonzero()[0]
        if len(restarts) or int(numbers[0]) <= self._latest_intra_scan_number:
            self._forget_intra_scan()
        self._latest_intra_scan_number = int(numbers[-1])
        return batch[restarts[-1] + 1 :] if len(restarts) else batch

    def _forget_intra_scan(self) -> None:
        """Otherwise the checker would go on blaming a diode that may have been fixed meanwhile."""
        if self._run and self._run.tag == INTRA_SCAN:
            self._run = None

    def _follow(self, run: _Run) -> _Run:
        """Start afresh if these rows belong to a new run."""
        if run != self._run:
            self._run, self._live_tsys, self._checker, self._quick_look = run, None, None, None
            self._unchecked, self._unshown, self._sky = [], [], []
            self._data_messages.keep_to(port.number for port in run.ports)
        return run

    def _check(self, run: _Run, batch: Batch, start_ns: int | None, now: float) -> list[Finding]:
        self._checker = self._checker or DataChecker(run.layout(), run.limits)
        findings = self._checker.see(batch, start_ns)
        self.spoiled_rows = self._checker.spoiled_rows
        self._data_messages.report(findings, self._checker, now)
        return findings

    def _show(self, run: _Run, batch: Batch, now: float) -> None:
        self._quick_look = self._quick_look or QuickLook(run.layout())
        enough = len(batch) >= LOOK_MAX_ROWS
        self._unshown = [batch[-LOOK_MAX_ROWS:]] if enough else [*self._unshown, batch]
        if now - self._shown_at < LOOK_EVERY_S:
            return
        look, of_sky = self._quick_look.of(joined(self._unshown))
        self._unshown = []
        if of_sky:
            self._sky, self._sky_at = look["power"], now
        in_short_cal_step = 0 < now - self._sky_at < SHORT_CAL_S
        if not in_short_cal_step:
            self._shown_at = now
            self._publish("quicklook", look)

    def _read_tsys(self) -> dict[int, float]:
        cal, run = self._cal_file, self._run
        if not (cal and run and self._sky and self._checker):
            return {}
        if self._live_tsys is None:
            self._live_tsys = LiveTsys(run.ports, run.cal_a, functools.partial(tcal_k, cal))
            problem = cal_file_problem(cal, run.ports)
            self._messages.keep(SETUP_CAL_FILE, problem and f"The cal file is no use: {problem}")
        troubled = self._data_messages.ports()
        found = self._live_tsys.read(self._sky, self._checker.cal.latest_steps())
        return {port: tsys_k for port, tsys_k in found.items() if port not in troubled}
