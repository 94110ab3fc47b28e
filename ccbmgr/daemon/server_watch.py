"""What the server says about itself: monitor readings, its clock, and its log lines."""

import asyncio
import logging
from pathlib import Path

from ccbmgr.archive.log_file import MonitorLog
from ccbmgr.archive.open_files import OpenFiles
from ccbmgr.base.errors import DiskError
from ccbmgr.base.severity import Severity
from ccbmgr.base.text import printable
from ccbmgr.base.times import NS_PER_S, Clock, iso
from ccbmgr.daemon.config import Config
from ccbmgr.daemon.disk_thread import DiskThread
from ccbmgr.daemon.ledger import Publish
from ccbmgr.health.latch import Latch
from ccbmgr.health.messages import LOG_LEVELS, Messages
from ccbmgr.health.rate import RateLimit
from ccbmgr.health.sensors import Sensors
from ccbmgr.link import codec

log = logging.getLogger(__name__)

QUEUED_READINGS = 600
REPORT_EVERY_S = 1.0
SKIPPED_NOTICE_S = 60.0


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
        self._clock_tolerance_s = config.server.clock_tolerance
        # Two reports in a row, since one can be old after a pause of ours.
        self._clock_wrong = Latch(on_after_s=0.5, off_after_s=0.5)
        limits = config.sensor_limits()
        self.sensors = Sensors(limits, config.monitor.stale_after, messages, config.sensors)
        units = {name: sensor.unit for name, sensor in limits.items()}
        self._log = MonitorLog(Path(config.fits.log_dir), config.device, units, open_files)
        self._thread = DiskThread("log")
        self._unlogged: asyncio.Queue[tuple[codec.Monitor, bool]] = asyncio.Queue(QUEUED_READINGS)
        self._lines = RateLimit(burst=20, per_s=5)
        self._reported_at = self._skipped_at = 0.0
        self._skipped_frames = self._lost_readings = 0

    def counters(self) -> dict[str, float]:
        return {
            "skipped_frames": self._skipped_frames,
            "server_lines_dropped": self._lines.held_back,
            "readings_not_logged": self._lost_readings,
        }

    def monitor(self, readings: codec.Monitor, simulated: bool) -> None:
        now = self._clock.monotonic()
        self.sensors.update(readings.time_ns / NS_PER_S, readings.values, now)
        self._check_clock(readings.time_ns / NS_PER_S - self._clock.now(), now)
        try:
            self._unlogged.put_nowait((readings, simulated))
        except asyncio.QueueFull:
            self._not_logged("the disk has stalled")

    def server_log(self, line: codec.Log) -> None:
        if self._lines.allow(self._clock.monotonic()):
            self._relay(line.severity, printable(line.text), line.time_ns / NS_PER_S)

    def skipped(self, frame: codec.Skipped) -> None:
        self._skipped_frames += 1
        self._skipped_at = self._clock.monotonic()
        self._messages.post(
            "server.frames",
            Severity.WARNING if frame.problem else Severity.NOTICE,
            f"Skipped {self._skipped_frames} frames from the server; the latest has type "
            f"0x{frame.type:02X}, and {frame.problem or 'that type is not known'}. "
            "Check that the server speaks this manager's protocol.",
        )

    def tick(self, now: float) -> None:
        self.sensors.tick(now)
        if now - self._skipped_at > SKIPPED_NOTICE_S:
            self._messages.clear("server.frames")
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
                await self._thread.run(
                    self._log.write, readings.time_ns, readings.values, simulated
                )
                self._messages.clear("disk.log")
            except DiskError as error:
                self._not_logged(str(error))
            self._unlogged.task_done()

    async def close_log(self) -> None:
        await self._unlogged.join()
        try:
            await self._thread.run(self._log.close)
        except DiskError as error:
            log.error("The monitor log was not closed: %s", error)

    def close(self) -> None:
        self._thread.close()

    def _not_logged(self, why: str) -> None:
        self._lost_readings += 1
        text = f"{self._lost_readings} monitor readings were not logged: {why}. Check log_dir."
        self._messages.post("disk.log", Severity.WARNING, text)

    def _relay(self, severity: Severity, text: str, time_s: float) -> None:
        log.log(LOG_LEVELS[severity], "Server: %s", text)
        stamp = iso(time_s, "milliseconds")
        self._publish("log", {"level": severity.label, "text": text, "server_time": stamp})

    def _check_clock(self, ahead_s: float, now: float) -> None:
        wrong = abs(ahead_s) > self._clock_tolerance_s
        if not self._clock_wrong.update(wrong, now):
            self._messages.clear("server.clock")
        elif wrong:
            self._messages.post(
                "server.clock",
                Severity.ERROR,
                f"The CCB server's clock is {abs(ahead_s):.1f} s "
                f"{'ahead of' if ahead_s > 0 else 'behind'} this host's. Scans start, and rows are "
                "stamped, by the server's. Check the time service on both.",
            )
