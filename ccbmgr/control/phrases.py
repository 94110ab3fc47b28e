"""The sentences that describe a status and a scan, so that all our screens word them alike.

They may quote users and peers, so whoever shows one must make it `printable`.
"""

from collections.abc import Mapping

from ccbmgr.catalogue import SCAN_REPEAT
from ccbmgr.control.status import (
    AlarmStatus,
    FollowingStatus,
    NextChange,
    SetupStatus,
    Shelved,
    Status,
)
from ccbmgr.history.record import ScanRecord

_CLOSED = {"A": "switch A closed", "B": "switch B closed", "Both": "both switches closed"}


def ending(scan: ScanRecord) -> str:
    """How a scan ended. One that was ended before its first integration was "called off".

    That is routine: the coordinator may change a scan's values before the start, and the manager
    then calls the scan off and arms it again.
    """
    end = scan.end or ""
    never_began = end in ("stopped", "aborted") and not (scan.rows or scan.missing)
    return "called off" if never_began else end


def scan_progress(scan: ScanRecord) -> str:
    """For example, `7 complete: 200 of 200 rows, 0 missing; no signal on port 9`."""
    end = f" {ending(scan)}" if scan.end else ""
    rows = f"{scan.rows} of {scan.expected} rows, {scan.missing} missing"
    reason = f" ({scan.reason})" if scan.reason else ""
    return "; ".join([f"{scan.number}{end}: {rows}{reason}", *scan.describe_troubles()])


def scan_origin(scan: ScanRecord) -> str:
    by = f", started by {scan.started_by}" if scan.started_by else ""
    return f"{scan.source} for {scan.project} at {scan.start}{by}"


def setup(now: SetupStatus) -> str:
    """For example, `tint 5 ms; switching bsw at 4 kHz; no cal`. It leaves out the ports."""
    tint = f"{now.tint * 1000:.7g} ms" if now.tint < 1 else f"{now.tint:.7g} s"
    return f"tint {tint}; {_switching(now)}; {_cal_cycle(now)}"


def _switching(now: SetupStatus) -> str:
    closed = now.closed_switches
    if now.active_switches == "None":
        # Each closed switch swaps the feeds, so two of them swap them back.
        mode = f"total power, {'cross' if closed in ('A', 'B') else 'thru'}"
    else:
        mode = f"switching {now.swtype} at {now.bswfreq:.4g} kHz"
    return f"{mode} ({_CLOSED[closed]})" if closed in _CLOSED else mode


def _cal_cycle(now: SetupStatus) -> str:
    steps = {
        "off": now.cal_off_integs,
        "XL": now.XL_on_integs,
        "both": now.both_on_integs,
        "YR": now.YR_on_integs,
    }
    used = {diodes: count for diodes, count in steps.items() if count}
    if list(used) == ["off"]:
        return "no cal"
    return "cal cycle " + ", ".join(f"{count} {diodes}" for diodes, count in used.items())


def following(coordinator: FollowingStatus) -> str:
    if not coordinator.reachable:
        return f"Following {coordinator.coordinator}: NOT REACHABLE"
    selection = {True: ", CCB selected", False: ", CCB NOT SELECTED", None: ""}
    selected = selection[coordinator.selected]
    return f"Following {coordinator.coordinator}: {coordinator.state}{selected}"


def waiting_changes(waiting: NextChange) -> str:
    """For example, `tint=0.02 ports=9,10 and Standby`."""
    assignments = " ".join(assignment(*item) for item in waiting.parameters.items())
    return " and ".join(filter(None, [assignments, "Standby" if waiting.standby else ""]))


def config_changes(changed: Mapping[str, Mapping[str, object]]) -> list[str]:
    """For example, `cal_a=YR (was XL)`, for each key that a reload changed."""

    def shown(value: object) -> str:
        return "unset" if value is None else typed(value)

    return [f"{key}={shown(to['now'])} (was {shown(to['was'])})" for key, to in changed.items()]


def assignment(name: str, value: object) -> str:
    return f"{name}={typed(value)}"


def typed(value: object) -> str:
    """A value as a user would type it."""
    match value:
        case bool():
            return str(value).lower()
        case float():
            return f"{value:.10g}"
        case list() | tuple():
            return ",".join(map(typed, value))
    return str(value)


def alarm(raised: AlarmStatus) -> str:
    """For example, `link (2 times since 2026-12-21T03:00:07, now over): No link to ...`."""
    when = f"at {raised.since}"
    if raised.count > 1:
        when = f"{raised.count} times since {raised.since}"
    if not raised.standing and raised.id != SCAN_REPEAT.id:  # which never stands
        when += ", now over"
    return f"{raised.id} ({when}): {raised.text}"


def alarm_count(status: Status) -> str:
    """For example, `2 ALARMS`. It is empty if there is none."""
    count = len(status.alarms or [])
    return f"{count} ALARM{'S' if count > 1 else ''}" if count else ""


def shelved(entry: Shelved) -> str:
    return f"Shelved until {entry.until}: {entry.id} (by {entry.by})"


def reminders(status: Status) -> list[str]:
    """What people have asked for that is still in force, and is easy to forget."""
    lines = []
    if requested := status.requested:
        lines.append(
            f"{requested.state} was requested by {requested.by} at {requested.since}. "
            "No scan is taken until someone runs `ccbmgr on`."
        )
    if waiting := status.next:
        lines.append(
            f"Waiting for the scan to end: {waiting_changes(waiting)} "
            f"(requested by {waiting.by} at {waiting.since})"
        )
    if checks_off := status.checks_off:
        lines.append(f"Checks turned off: {', '.join(checks_off)}")
    return lines + [shelved(entry) for entry in status.shelved]


def cautions(status: Status) -> list[str]:
    """The reasons why these data are not from the sky."""
    applies = {"SIMULATED": status.simulated, "TEST PATTERN": status.selftest}
    return [caution for caution, is_true in applies.items() if is_true]
