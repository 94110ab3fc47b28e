"""Watching every integration, between scans too, for the quick look and the checks on the data."""

import contextlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ccbmgr.archive.cal_file import CalFile, read_cal_file
from ccbmgr.base.errors import FileError
from ccbmgr.base.worker import Worker
from ccbmgr.daemon.events import Publish
from ccbmgr.daemon.watch.data_messages import DataMessages
from ccbmgr.health.catalogue import SETUP_CAL_FILE
from ccbmgr.health.data_catalogue import DATA_NONE
from ccbmgr.health.messages import Messages
from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.integrations import INTRA_SCAN, Batch, joined
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.instrument.quality_limits import QualityLimits
from ccbmgr.instrument.receivers import Output
from ccbmgr.instrument.setup import Diode, Setup
from ccbmgr.quality.checks import DataChecker, Finding
from ccbmgr.quality.live_tsys import LiveTsys
from ccbmgr.quality.quicklook import QuickLook
from ccbmgr.quality.row_layout import RowLayout

LOOK_EVERY_S = 0.09  # just under the driver's nap, which makes ten looks a second
LOOK_MAX_ROWS = 400  # a backlog is old news, so only its end is shown
SHORT_CAL_S = 0.4  # a cal step that ends sooner would show only as a stray spike
JUDGE_EVERY_S = 0.35  # between scans
STALE_S = 3.0
TSYS_EVERY_S = 1.0


class _Run(NamedTuple):
    """A scan, or an intra-scan."""

    tag: int
    setup: Setup
    ports: tuple[Port, ...]
    cal_a: Diode


class DataWatch:
    def __init__(
        self, limits: QualityLimits, cal_a: Diode, messages: Messages, publish: Publish
    ) -> None:
        self._quality = DataMessages(messages)
        self._limits, self._cal_a = limits, cal_a
        self._messages, self._publish = messages, publish
        self._run: _Run | None = None
        self._judge: DataChecker
        self._quick_look: QuickLook
        self._unshown: list[Batch] = []
        self._unjudged: list[Batch] = []
        self._judged_at = 0.0
        self._intra_scan_number = -1  # the latest
        self._shown_at = self._sky_at = self._arrived_at = 0.0
        self._due_every_s: float | None = None
        self._cal_file: CalFile | None = None
        self._thermometer: LiveTsys | None = None
        self._sky: list[float | None] = []  # each port's latest level with no diode on
        self._tsys_at = 0.0
        self.tsys_k: dict[int, float] = {}  # by port

    async def read_cal_file(self, path: Path) -> None:
        with contextlib.closing(Worker("cal file")) as worker:
            try:
                self._cal_file = await worker.run(lambda: read_cal_file(path, in_memory=True))
            except FileError as error:
                self._messages.post(SETUP_CAL_FILE, f"The cal file cannot be read: {error}")

    def arrival(self, now: float) -> None:
        self._arrived_at = now

    def see_scan(self, batch: Batch, plan: ScanPlan, start_ns: int, now: float) -> list[Finding]:
        """Take the rows that go to a scan's file."""
        return self._see(batch, _Run(plan.tag, plan.setup, plan.ports, plan.cal_a), start_ns, now)

    def see_intra_scan(
        self, batch: Batch, setup: Setup, ports: tuple[Port, ...], now: float
    ) -> None:
        # Numbers begin again with each intra-scan, and an earlier one may have had another set-up.
        numbers = np.append(self._intra_scan_number, batch["number"])
        self._intra_scan_number = int(numbers[-1])
        if len(restarts := (numbers[1:] <= numbers[:-1]).nonzero()[0]):
            batch = batch[restarts[-1] :]
            self._forget_intra_scan()
        if ports:
            self._see(batch, _Run(INTRA_SCAN, setup, ports, self._cal_a), None, now)

    def tick(self, due_every_s: float | None, now: float) -> None:
        """`due_every_s` is how often integrations should come, or None if they should not."""
        if due_every_s is None or due_every_s != self._due_every_s:
            self._due_every_s, self._arrived_at = due_every_s, now
        silent = now - self._arrived_at > STALE_S + (due_every_s or 0)
        if due_every_s is None or silent:
            self._quality.reset()
            self._sky, self._unjudged = [], []
            self._forget_intra_scan()
        if now - self._tsys_at >= TSYS_EVERY_S:
            self._tsys_at, self.tsys_k = now, self._read_tsys()
        silence = "The CCB server is linked but sends no integrations"
        self._messages.keep(DATA_NONE, silence if silent else None)

    def _forget_intra_scan(self) -> None:
        """Or the judge would repeat its last verdict on the diodes, which may have been mended."""
        if self._run and self._run.tag == INTRA_SCAN:
            self._run = None

    def _see(
        self,
        batch: Batch,
        run: _Run,
        start_ns: int | None,
        now: float,
    ) -> list[Finding]:
        if run != self._run:
            self._unjudged = []
            view = RowLayout.of(run.setup, run.ports, run.cal_a)
            self._run, self._unshown, self._sky, self._thermometer = run, [], [], None
            self._judge, self._quick_look = DataChecker(view, self._limits), QuickLook(view)
            self._quality.keep_to(view.ports)
        self._show(batch, now)
        self._unjudged.append(batch)
        # A scan's rows are judged before they are written. Others can wait, and share the cost.
        waiting = sum(map(len, self._unjudged))
        if start_ns is None and now - self._judged_at < JUDGE_EVERY_S and waiting < LOOK_MAX_ROWS:
            return []
        findings = self._judge.see(joined(self._unjudged), start_ns)
        self._unjudged, self._judged_at = [], now
        self._quality.report(findings, now)
        return findings

    def _show(self, batch: Batch, now: float) -> None:
        enough = len(batch) >= LOOK_MAX_ROWS
        self._unshown = [batch[-LOOK_MAX_ROWS:]] if enough else [*self._unshown, batch]
        if now - self._shown_at < LOOK_EVERY_S:
            return
        look, of_sky = self._quick_look.of(joined(self._unshown))
        self._unshown = []
        if of_sky:
            self._sky, self._sky_at = look["power"], now
        if not 0 < now - self._sky_at < SHORT_CAL_S:
            self._shown_at = now
            self._publish("quicklook", look)

    def _read_tsys(self) -> dict[int, float]:
        if not (self._cal_file and self._run and self._sky):
            return {}
        if self._thermometer is None:
            self._thermometer = LiveTsys(self._run.ports, self._run.cal_a, self._tcal_k)
        troubled = self._quality.ports()
        found = self._thermometer.read(self._sky, self._judge.cal.steps)
        return {port: tsys_k for port, tsys_k in found.items() if port not in troubled}

    def _tcal_k(self, receiver: str, output: Output) -> float | None:
        file = self._cal_file
        if file is None or file.receiver.upper() not in ("", receiver.upper()):
            return None
        band_hz = output.center_ghz * 1e9, output.bandwidth_ghz * 1e9
        return file.tcal_k(output.feed, output.polarization, *band_hz)
