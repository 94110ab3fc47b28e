"""Enters each ended scan in the saved state and the history, counts it, and tells the operator.

The counts and the messages come from `history/outcome.py`, as the report does, so they agree.
"""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import msgspec

from ccbmgr import catalogue
from ccbmgr.daemon.advisory import Advisory, Guard
from ccbmgr.daemon.events import Publish
from ccbmgr.daemon.recording import scan_messages
from ccbmgr.daemon.recording.history_keeper import HistoryKeeper
from ccbmgr.daemon.recording.missed_message import MissedMessage
from ccbmgr.daemon.recording.state_file import StateFile
from ccbmgr.health.messages import Messages
from ccbmgr.history.entries import Recording, TelescopeScan
from ccbmgr.history.matching import match_scans
from ccbmgr.history.outcome import COUNTED, JudgedScan, Outcome
from ccbmgr.history.record import ScanRecord
from ccbmgr.history.report import judge_entries

log = logging.getLogger(__name__)

SCANS_REMEMBERED = 20


class Outcomes:
    def __init__(
        self,
        state_file: StateFile,
        history: HistoryKeeper,
        messages: Messages,
        publish: Publish,
        guard: Guard,
    ) -> None:
        self._state_file, self._history = state_file, history
        self._messages, self._publish, self._guard = messages, publish, guard
        self.missed = MissedMessage(messages)
        self._counts: Counter[str] = Counter()
        self._uncounted: list[TelescopeScan] = []  # one that is over, while its file is still open

    @property
    def records(self) -> list[ScanRecord]:
        """The latest recordings that have ended, oldest first."""
        return self._state_file.state.scans

    def counts(self) -> dict[str, int]:
        """The scans of each outcome since the daemon started."""
        return {outcome.value: self._counts[outcome] for outcome in COUNTED}

    def record_of(self, path: Path) -> ScanRecord | None:
        """The data folder may be mounted elsewhere now, so only the end of the path is compared."""
        with_file = (each for each in reversed(self.records) if each.path)
        return next(
            (r for r in with_file if Path(r.path or "").parts[-3:] == path.parts[-3:]), None
        )

    def recording_ended(self, record: ScanRecord) -> None:
        # Attempts that leave no file must not push the scan's earlier parts off the list.
        kept = [each for each in self.records if not _is_superseded(each, record)]
        self._keep([*kept, record], record)
        scan_messages.report_end(self._messages, record)
        summary = f"{record.rows} rows, {record.missing} missing"
        log.info("Scan %d ended %s: %s", record.number, record.end, summary)
        with self._guard.catching(Advisory.HISTORY):
            for judged in self._judge([], None):
                if record in judged.scan.recordings:
                    scan_messages.report_troubles(self._messages, judged)
                    if not record.followed:
                        self._count(judged)
            self._count_telescope_scans(None)
        self._publish("scan", {"event": "end", **msgspec.to_builtins(record)})

    def correct(self, record: ScanRecord) -> None:
        """Take the record of an earlier run's scan, as it is now that its file is sealed."""
        known = self.record_of(Path(record.path or ""))
        if known is None:
            self._keep([*self.records, record], record)
        elif known != record:
            self._keep([record if each is known else each for each in self.records], record)

    def telescope_scans_ended(
        self, scans: Sequence[TelescopeScan], under_way: ScanRecord | None
    ) -> None:
        with self._guard.catching(Advisory.HISTORY):
            for scan in scans:
                self._history.add(scan)
            self._uncounted += scans
            self._count_telescope_scans(under_way)

    def _keep(self, records: list[ScanRecord], new: ScanRecord) -> None:
        state = self._state_file.state
        state.scans, state.running = records[-SCANS_REMEMBERED:], None
        self._state_file.save()
        with self._guard.catching(Advisory.HISTORY):
            self._history.add(Recording.of(new))

    def _judge(
        self, scans: Sequence[TelescopeScan], under_way: ScanRecord | None
    ) -> list[JudgedScan]:
        recordings = [Recording.of(record) for record in self.records]
        return judge_entries([*self._history.recent_outages(), *scans, *recordings], under_way)

    def _count_telescope_scans(self, under_way: ScanRecord | None) -> None:
        """A scan whose file is still open waits, and is counted when that recording ends."""
        scans, self._uncounted = self._uncounted, []
        if not scans:
            return
        finished = [each for each in self._judge(scans, under_way) if each.scan.telescope]
        if under_way:
            matched = match_scans(scans, [under_way])
            self._uncounted = [m.telescope for m in matched if m.telescope and m.recordings]
        for judged in finished:
            scan_messages.report_troubles(self._messages, judged)
            self._count(judged)
        self.missed.over([each for each in finished if each.outcome is Outcome.MISSED])

    def _count(self, judged: JudgedScan) -> None:
        self._counts[judged.outcome] += 1
        if judged.repeat and not judged.by_request:
            scan = judged.scan
            text = f"Scan {scan.number} of {scan.project} must be repeated: {judged.cause}"
            self._messages.announce(catalogue.SCAN_REPEAT, text)


def _is_superseded(earlier: ScanRecord, record: ScanRecord) -> bool:
    same_scan = (earlier.project, earlier.number) == (record.project, record.number)
    return same_scan and all(each.followed and not each.path for each in (earlier, record))
