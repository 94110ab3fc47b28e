"""Watches what the server says about itself: monitor readings, its clock and its log lines."""

import asyncio
import logging
import math
from pathlib import Path

from ccbmgr import catalogue
from ccbmgr.archive.log_file import MonitorLog
from ccbmgr.archive.open_files import OpenFiles
from ccbmgr.base.errors import DiskError
from ccbmgr.base.severity import Severity
from ccbmgr.base.text import printable
from ccbmgr.base.times import NS_PER_S, Clock, iso
from ccbmgr.base.worker import Worker, within
from ccbmgr.catalogue import Kind
from ccbmgr.daemon.config import Config
from ccbmgr.daemon.events import Publish
from ccbmgr.health.clock_check import ClockCheck
from ccbmgr.health.messages import LOG_LEVELS, Messages
from ccbmgr.health.rate_limit import QuietLog, RateLimit
from ccbmgr.health.sensors import Sensors
from ccbmgr.link.interface import LogLine, Readings

log = logging.getLogger(__name__)

QUEUED_READINGS, SLOW_READINGS = 600, 10
SLOW_LOG_S = 2.0
REPORT_EVERY_S = 1.0
SKIPPED_NOTICE_S = 60.0
LOGGED_CHARACTERS = 500
CLOSE_PATIENCE_S = 3.0


class ServerWatch:
    def __init__(
        self,
        config: Config,
        open_files: OpenFiles,
        messages: Messages,
        publish: Publish,
        clock: Clock,
    ) -> None:
        self._messages, self._publish, self._clock = messages, publish, clock
        self.clock_check = ClockCheck(config.server.clock_tolerance, messages)
        self.sensors = Sensors({}, config.monitor.stale_after, messages)
        self._log = MonitorLog(Path(config.fits.log_dir), config.device, {}, open_files)
        self.adopt_sensors(config)
        self._worker = Worker("log")
        self._unlogged: asyncio.Queue[tuple[Readings, bool]] = asyncio.Queue(QUEUED_READINGS)
        self._lines = RateLimit(burst=20, per_s=5)
        self._lines_log = QuietLog(log, burst=200, every_s=10)
        self._reported_at = self._skipped_at = self._logging_since = 0.0
        self._skipped_frames = self._lost_readings = 0
        self._malformed_at = -math.inf

    def adopt_sensors(self, config: Config) -> None:
        limits = config.sensor_limits()
        self.sensors.set_limits(limits, config.sensors)
        self._log.units = {name: sensor.unit for name, sensor in limits.items()}

    def counters(self) -> dict[str, float]:
        return {
            "skipped_frames": self._skipped_frames,
            "server_lines_dropped": self._lines.held_back,
            "readings_not_logged": self._lost_readings,
        }

    def faults(self) -> list[Kind]:
        """The present faults of the server that would be troubles of a scan."""
        wrong_clock = [catalogue.SERVER_CLOCK] if self.clock_check.wrong else []
        return self.sensors.faults() + wrong_clock

    def monitor(self, readings: Readings, simulated: bool, prompt: bool) -> None:
        self.sensors.update(readings.time_ns / NS_PER_S, readings.values, self._clock.monotonic())
        if prompt:
            self.clock_check.compare(readings.time_ns / NS_PER_S - self._clock.now())
        if self._unlogged.empty():
            self._logging_since = self._clock.monotonic()
        try:
            self._unlogged.put_nowait((readings, simulated))
        except asyncio.QueueFull:
            self._not_logged("the disk has stalled")

    def server_log(self, line: LogLine) -> None:
        if self._lines.allow(self._clock.monotonic()):
            self._relay(line.severity, printable(line.text), line.time_ns / NS_PER_S)

    def skipped(self, description: str, malformed: bool) -> None:
        self._skipped_frames += 1
        self._skipped_at = self._clock.monotonic()
        if malformed:
            self._malformed_at = self._skipped_at
        any_malformed = self._skipped_at - self._malformed_at <= SKIPPED_NOTICE_S
        self._messages.post(
            catalogue.SERVER_FRAMES.worst if any_malformed else catalogue.SERVER_FRAMES,
            f"Skipped {self._skipped_frames} frames from the server; the latest {description}",
        )

    def tick(self, now: float) -> None:
        self.sensors.tick(now)
        # Readings also pile up when the daemon itself has stalled, but then they go at once.
        waiting, is_slow = self._unlogged.qsize(), now - self._logging_since > SLOW_LOG_S
        if waiting > SLOW_READINGS and is_slow and not self._unlogged.full():
            text = f"{waiting} monitor readings are waiting, because the disk has stalled"
            self._messages.post(catalogue.DISK_LOG, text)
        if now - self._skipped_at > SKIPPED_NOTICE_S:
            self._messages.clear(catalogue.SERVER_FRAMES)
        if now - self._reported_at >= REPORT_EVERY_S:
            self._reported_at = now
            self._publish("monitor", {"sensors": self.sensors.as_json()})
            if dropped := self._lines.take_unreported():
                text = f"({dropped} more lines came too fast, and were dropped)"
                self._relay(Severity.NOTICE, text, self._clock.now())

    async def write_log(self) -> None:
        while True:
            readings, simulated = await self._unlogged.get()
            try:
                await self._worker.run(
                    self._log.write, readings.time_ns, readings.values, simulated
                )
                if self._unlogged.qsize() <= SLOW_READINGS:
                    self._messages.clear(catalogue.DISK_LOG)
            except DiskError as error:
                self._not_logged(str(error))
            self._unlogged.task_done()

    async def close_log(self) -> None:
        if not await within(CLOSE_PATIENCE_S, self._close_log()):
            log.error("The monitor log was not closed: log_dir has stalled")

    async def _close_log(self) -> None:
        await self._unlogged.join()
        try:
            await self._worker.run(self._log.close)
        except DiskError as error:
            log.error("The monitor log was not closed: %s", error)

    def _not_logged(self, why: str) -> None:
        self._lost_readings += 1
        text = f"{self._lost_readings} monitor readings were not logged: {why}"
        self._messages.post(catalogue.DISK_LOG, text)

    def _relay(self, severity: Severity, text: str, time_s: float) -> None:
        line = f"Server: {text[:LOGGED_CHARACTERS]}"
        self._lines_log.log(LOG_LEVELS[severity], line, self._clock.monotonic())
        stamp = iso(time_s, "milliseconds")
        self._publish("log", {"level": severity.label, "text": text, "server_time": stamp})
