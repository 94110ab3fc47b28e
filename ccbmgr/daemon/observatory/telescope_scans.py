"""Reads a snapshot as this site's configuration sees it, and makes the history's entries."""

from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from ccbmgr.base.text import quoted
from ccbmgr.base.times import S_PER_DAY, utc
from ccbmgr.daemon.config import YgorConfig
from ccbmgr.daemon.observatory.safe_labels import safe_labels
from ccbmgr.history.entries import TelescopeScan
from ccbmgr.ygor.follower import OVERRUN_S, PastScan
from ccbmgr.ygor.scans import Announcement, is_selected, scan_of
from ccbmgr.ygor.verdict import Ending, Snapshot


def snapshot_of(
    values: Mapping[str, object], near: float, config: YgorConfig, device: str
) -> Snapshot:
    """A receiver or a selection that cannot be read is taken to include us."""
    scan, receiver = scan_of(values, near), values.get("receiver")
    selected = is_selected(values.get("subsystemSelect"), device)
    name = receiver.strip() if isinstance(receiver, str) else ""
    followed = [each.lower() for each in config.receivers]
    if config.only_when_selected and selected is False:
        scan = replace(scan, for_us=False, why_not="the CCB was not selected")
    elif name and followed and name.lower() not in followed:
        listed = ", ".join(map(quoted, config.receivers))
        why_not = f"its receiver is {quoted(name)}, and ygor.receivers has only {listed}"
        scan = replace(scan, for_us=False, why_not=why_not, wanted_anyway=bool(selected))
    return Snapshot(str(values["state"]), scan, selected)


def entry_for_past(past: PastScan) -> TelescopeScan:
    ours = past.scan
    has_length = not (ours.overran or ours.scan.corrections)
    end_was_seen = ours.ending is not Ending.UNSEEN and ours.unknown_since is None
    if has_length or end_was_seen:
        until_s = min(past.over_at, ours.planned_end(past.over_at))
    else:  # neither announced nor seen to end, so only this much is known to have run
        until_s = ours.running_until or 0
    entry = _entry(ours.scan, ours.first_seen or past.over_at, past.over_at, until_s)
    seen_running = ours.running_until or (ours.scan.start if ours.stage == "Running" else None)
    # A start in the past means "as soon as possible", so the time before then was never wanted.
    not_before = ours.not_before or 0
    began_late = entry.since.timestamp() + OVERRUN_S < not_before < until_s
    return replace(
        entry,
        not_before=utc(not_before) if began_late else None,
        ran=ours.ran,
        last_seen_running=utc(seen_running) if seen_running else None,
        end=ours.ending if end_was_seen else None,
    )


def entry_for_unseen(scan: Announcement, since_s: float, noticed_s: float) -> TelescopeScan:
    length_s = 0 if scan.corrections else scan.length_s
    return _entry(scan, since_s, noticed_s, min(noticed_s, (scan.start or 0) + length_s))


def _entry(scan: Announcement, earliest_s: float, noticed_s: float, end_s: float) -> TelescopeScan:
    """The values are the coordinator's, so a start that makes no sense counts as unknown."""
    labels: dict[str, Any] = safe_labels(scan.labels)[0]
    start_known = (
        scan.start is not None and earliest_s - S_PER_DAY < scan.start < noticed_s + S_PER_DAY
    )
    if start_known and scan.start:
        since_s, until_s = scan.start, max(scan.start, end_s)
    else:
        since_s, until_s = min(earliest_s, noticed_s), noticed_s
    return TelescopeScan(
        since=utc(since_s),
        until=utc(until_s),
        number=labels["scanNumber"],
        project=labels["projectId"],
        source=labels.get("source", ""),
        start_known=start_known,
        length_s=scan.length_s if start_known and not scan.corrections else None,
        for_us=scan.for_us or scan.wanted_anyway,
        why_not=scan.why_not,
    )
