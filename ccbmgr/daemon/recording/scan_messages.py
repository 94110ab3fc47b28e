"""What the operator is told of a scan. These messages stay until the next is armed."""

import math

from ccbmgr import catalogue
from ccbmgr.catalogue import Kind
from ccbmgr.daemon.recording.row_buffer import RowBuffer
from ccbmgr.health.messages import Messages
from ccbmgr.history.outcome import JudgedScan, Outcome
from ccbmgr.history.record import ScanRecord
from ccbmgr.instrument.plan import End
from ccbmgr.instrument.troubles import describe
from ccbmgr.scan.account import Account

SLOW_DISK_S = 2.0
_OF_ONE_SCAN = [
    kind
    for kind in catalogue.KINDS
    if kind.id.startswith("scan.") and kind is not catalogue.SCAN_UNRECOVERED
]


def clear_all(messages: Messages) -> None:
    for kind in _OF_ONE_SCAN:
        messages.clear(kind)


def report_progress(messages: Messages, account: Account, buffer: RowBuffer) -> None:
    def say(kind: Kind, text: str) -> None:
        messages.post(kind, f"Scan {account.plan.number} {text}")

    if late_s := account.late_s:
        say(catalogue.SCAN_LATE, _describe_lateness(late_s, account.plan.setup.duration_s))
    if account.lost_on_link:
        say(catalogue.SCAN_GAPS, f"lost {account.lost_on_link} integrations on the link")
    if account.rejected:
        what = f"{account.rejected} repeated or misnumbered integrations"
        say(catalogue.SCAN_REJECTED, f"left out {what}")
    else:  # any that were in doubt have turned out to be right
        messages.clear(catalogue.SCAN_REJECTED)
    if account.dropped:
        why = "because the disk stalled and the buffer filled"
        say(catalogue.SCAN_BUFFER_FULL, f"lost {account.dropped} integrations, {why}")
    if catalogue.SCAN_RESUMED.id in account.troubles:
        say(catalogue.SCAN_RESUMED, "has a gap, in which the manager restarted")
    if buffer.stalled_s > SLOW_DISK_S:
        why = f" ({buffer.retrying})" if buffer.retrying else ""
        held = f"{account.pending} of {buffer.capacity} integrations buffered"
        waited = f"has waited {buffer.stalled_s:.0f} s for the disk{why}"
        say(catalogue.SCAN_DISK_SLOW, f"{waited}, with {held}")
    elif account.pending < buffer.congested_rows:
        messages.clear(catalogue.SCAN_DISK_SLOW)


def _describe_lateness(late_s: float, tint_s: float) -> str:
    text = f"began {abs(late_s):.3f} s {'late' if late_s > 0 else 'early'}"
    if not math.isclose(abs(late_s), tint_s, rel_tol=0.1):
        return text
    edge = "end" if late_s > 0 else "start"
    return (
        f"{text}, which is one integration. If the server stamps the {edge} of each integration, "
        f'set server.stamp = "{edge}" in the configuration, and run `ccbmgr reload`'
    )


def report_other_server(messages: Messages, number: int, simulated: bool) -> None:
    kinds = ("the CCB server", "a simulator")
    text = f"was armed on {kinds[not simulated]}, and now {kinds[simulated]} answers"
    messages.post(catalogue.SCAN_OTHER_SERVER, f"Scan {number} {text}")


def report_end(messages: Messages, record: ScanRecord) -> None:
    scan = f"Scan {record.number}"
    messages.clear(catalogue.SCAN_DISK_SLOW)
    if record.end == End.FAULT:
        text = f"{scan} failed with {record.rows} rows safe: {record.reason}"
        messages.post(catalogue.SCAN_FAULT, text)
    if record.end == End.RECOVERED:
        text = f"{scan} has {record.rows} of its {record.expected} rows: {record.reason}"
        messages.post(catalogue.SCAN_RECOVERED, text)
    if record.followed and record.path:
        span = record.trouble_times.get(catalogue.YGOR_UNCONFIRMED.id)
        unconfirmed = span and (
            f"The end of the coordinator's scan {record.number} was not seen, so the rows from "
            f"{span[0]:g} to {span[1]:g} s of its file may be from after that end"
        )
        messages.renew(catalogue.YGOR_UNCONFIRMED, unconfirmed or None)


def report_troubles(messages: Messages, judged: JudgedScan) -> None:
    """List the troubles, as in "no signal (data.no_signal on port 9 from 0 to 3 s)"."""
    if judged.outcome is not Outcome.TROUBLED:
        return
    troubles = [
        f"{catalogue.short_name(name)} ({describe(name, trouble)})"
        for record in judged.scan.files or judged.scan.recordings
        for name, trouble in record.timed_troubles().items()
        if name in record.trouble_times
    ]
    # If it was cut short, either another message says so, or it was an operator's own doing.
    if troubles or not judged.scan.recordings[-1].cut_short:
        text = f"Scan {judged.scan.number} had troubles: {'; '.join(troubles) or judged.cause}"
        messages.post(catalogue.SCAN_TROUBLES, text)
