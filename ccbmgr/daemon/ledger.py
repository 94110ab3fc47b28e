"""The life of each scan on the disk's side: its recorder, its record, and what is said of it."""

import logging
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from ccbmgr.archive.ccb_format import LAYOUTS, RUNNING
from ccbmgr.archive.recovery import recover_open_files
from ccbmgr.archive.scan_files import DataFolder, ScanFiles
from ccbmgr.base.errors import FileError
from ccbmgr.base.severity import Severity
from ccbmgr.base.times import NS_PER_S, iso
from ccbmgr.daemon.config import Config
from ccbmgr.daemon.disk_thread import DiskThread
from ccbmgr.daemon.recorder import Recorder
from ccbmgr.daemon.state_file import ScanRecord, StateFile
from ccbmgr.fits.reading import open_fits
from ccbmgr.health.messages import Messages
from ccbmgr.instrument.plan import End, ScanPlan
from ccbmgr.scan.machine import Scan

log = logging.getLogger(__name__)

SCANS_REMEMBERED = 20
SLOW_DISK_S = 2.0
ON_TIME_S = 0.001

Publish = Callable[[str, Mapping[str, Any]], None]


class Ledger:
    def __init__(
        self, config: Config, state_file: StateFile, messages: Messages, publish: Publish
    ) -> None:
        fits = config.fits
        self._archive = DataFolder(
            Path(fits.data_dir),
            LAYOUTS[fits.layout],
            fits.standalone,
            fits.keep_free_mb * 10**6,
            state_file.open_files,
        )
        self._capacity = fits.buffer_integrations
        self._state_file, self._messages, self._publish = state_file, messages, publish
        self._thread = DiskThread("scan")
        self._totals: Counter[str] = Counter()
        self._commit_s = 0.0
        self.recorder: Recorder | None = None

    def close(self) -> None:
        self._thread.close()

    @property
    def ended(self) -> list[ScanRecord]:
        return self._state_file.state.scans

    def recover(self) -> None:
        """Finish what the last run left open. This blocks, and comes before Ready."""
        repaired, problems = recover_open_files(self._state_file.open_files)
        for path in repaired:
            log.warning("Recovered %s", path)
        if problems:
            advice = "Mend the cause, then run `ccbmgr recover` on it."
            self._messages.post("scan.unrecovered", Severity.ERROR, f"{problems[0]}. {advice}")
        if running := self._state_file.state.running:
            record = _as_found(running)
            self._remember(record)
            if record.end == End.RECOVERED:
                self._messages.post(
                    "scan.recovered",
                    Severity.WARNING,
                    f"The manager ended during scan {record.number}, which has {record.rows} of "
                    f"its {record.expected} rows. Repeat it if you need the rest.",
                )

    async def check_disk(self, plan: ScanPlan) -> None:
        await self._thread.ask(self._archive.check, plan)

    def begin(self, plan: ScanPlan, on_failure: Callable[[str], None]) -> Recorder:
        files = ScanFiles(self._archive, plan)
        self.recorder = Recorder(files, self._capacity, self._thread, on_failure)
        self._state_file.state.running = record = ScanRecord(
            number=plan.number,
            path=str(files.path),
            start=iso(plan.start_s),
            project=plan.project,
            source=plan.source,
            tint=plan.setup.duration_s,
            expected=plan.expected,
            rows=0,
            missing=0,
        )
        self._state_file.save()
        self._messages.clear_group("scan.", keep=["scan.unrecovered"])
        log.info("Scan %d is armed for %s: %s", plan.number, record.start, record.path)
        self._publish("scan", {"event": "begin", **msgspec.to_builtins(record)})
        return self.recorder

    async def record(self, scan: Scan, recorder: Recorder, on_closed: Callable[[], None]) -> None:
        """Write the scan until it ends, and settle its account."""
        end, reason = await recorder.run()
        self.report(scan)
        progress = self.progress(scan)
        assert progress is not None
        record = replace(
            progress,
            path=progress.path if recorder.files.exists else None,
            missing=scan.sequence.spanned - progress.rows,
            end=end.value,
            reason=reason,
        )
        self._totals.update(self._counts(scan, record))
        self._commit_s, self.recorder = recorder.commit_s, None
        self._remember(record)
        self._messages.clear("scan.disk_slow")
        if end is End.FAULT:
            text = f"Scan {record.number} failed with {record.rows} rows safe: {reason}."
            self._messages.post(
                "scan.fault", Severity.FAULT, f"{text} Mend that, and repeat the scan."
            )
        summary = f"{record.rows} rows, {record.missing} missing"
        log.info("Scan %d ended %s: %s", record.number, end, summary)
        self._publish("scan", {"event": "end", **msgspec.to_builtins(record)})
        on_closed()

    def progress(self, scan: Scan | None) -> ScanRecord | None:
        running = self._state_file.state.running
        if not (scan and running and self.recorder):
            return None
        missing = scan.sequence.missing + self.recorder.dropped
        return replace(running, rows=self.recorder.files.rows, missing=missing)

    def counters(self, scan: Scan | None) -> dict[str, float]:
        """Totals since the daemon started, with the scan under way."""
        record, recorder = self.progress(scan), self.recorder
        now = self._counts(scan, record) if scan and record else {}
        names = ("written", "missing", "dropped", "rejected")
        return {
            **{name: self._totals[name] + now.get(name, 0) for name in names},
            "buffered": recorder.buffered if recorder else 0,
            "commit_seconds": round(recorder.commit_s if recorder else self._commit_s, 6),
        }

    def report(self, scan: Scan | None) -> None:
        """Bring the messages about the scan under way up to date."""
        if not (scan and (recorder := self.recorder)):
            return
        sequence = scan.sequence
        if sequence.accepted:
            self._note_troubles()
        late_s = (sequence.start_ns or 0) / NS_PER_S - scan.plan.start_s

        def say(name: str, level: Severity, text: str) -> None:
            self._messages.post(f"scan.{name}", level, f"Scan {scan.plan.number} {text}")

        if sequence.start_ns is not None and abs(late_s) > ON_TIME_S:
            when = f"{abs(late_s):.3f} s {'late' if late_s > 0 else 'early'}"
            say("late", Severity.WARNING, f"began {when}. Check the server's clock and its 1PPS.")
        if sequence.missing:
            advice = "Check the network and the server's log."
            say(
                "gaps",
                Severity.WARNING,
                f"lost {sequence.missing} integrations on the link. {advice}",
            )
        if sequence.rejected:
            what = f"{sequence.rejected} repeated or misnumbered integrations"
            say("rejected", Severity.WARNING, f"left out {what}. Check the server's log.")
        if recorder.dropped:
            what = (
                f"{recorder.dropped} integrations, because the disk stalled and the buffer filled"
            )
            say("buffer_full", Severity.FAULT, f"lost {what}. Check the disk.")
        if problem := recorder.files.side_problem:
            what = f"has its data, but not its IF file or ScanLog rows: {problem}"
            say("side_files", Severity.ERROR, f"{what}. Check the project folder.")
        if recorder.stalled_s > SLOW_DISK_S:
            held = f"{recorder.buffered} of {self._capacity} integrations buffered"
            waited = f"has waited {recorder.stalled_s:.0f} s for the disk"
            say("disk_slow", Severity.WARNING, f"{waited}, with {held}. Check the disk.")
        elif not recorder.congested:
            self._messages.clear("scan.disk_slow")

    def _note_troubles(self) -> None:
        """A fault in the data that clears before the scan ends must still be on its record."""
        running = self._state_file.state.running
        for message in self._messages.current():
            if running and message.ports:
                ports = {*running.troubles.get(message.id, ()), *message.ports}
                running.troubles = running.troubles | {message.id: sorted(ports)}

    def _counts(self, scan: Scan, record: ScanRecord) -> dict[str, int]:
        return {
            "written": record.rows,
            "missing": record.missing,
            "dropped": self.recorder.dropped if self.recorder else 0,
            "rejected": scan.sequence.rejected,
        }

    def _remember(self, record: ScanRecord) -> None:
        state = self._state_file.state
        state.running, state.parameters = None, state.parameters.after_scan()
        state.scans = [*state.scans, record][-SCANS_REMEMBERED:]
        self._state_file.save()


def _as_found(running: ScanRecord) -> ScanRecord:
    """The record of a scan that the last run did not see out, from its file if it has one."""
    try:
        with open_fits(Path(running.path or "")) as file:
            header = file.table("DATA").header
            end = End.RECOVERED.value if header["SCANEND"] == RUNNING else header["SCANEND"]
            rows, missing, reason = header["NAXIS2"], header["NMISSING"], header["ENDCAUSE"]
    except FileError:
        reason = "the manager ended, and no file of the scan was found"
        return replace(running, path=None, end=End.RECOVERED.value, reason=reason)
    return replace(running, rows=rows, missing=missing, end=end, reason=reason or "")
