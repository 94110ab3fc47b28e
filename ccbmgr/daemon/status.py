"""Assembles the status object from the manager's parts. It only reads them."""

from importlib.metadata import version
from typing import TYPE_CHECKING

import msgspec

from ccbmgr.base.times import iso
from ccbmgr.control.status import FollowingStatus, MessageStatus, PortStatus, SetupStatus, Status
from ccbmgr.daemon.advisory import Advisory
from ccbmgr.daemon.log import log_lines_dropped
from ccbmgr.health.messages import Message
from ccbmgr.instrument.setup import Setup
from ccbmgr.scan.parameters import ObserverTerms
from ccbmgr.ygor.follower import Follower
from ccbmgr.ygor.scans import COORDINATOR

if TYPE_CHECKING:
    from ccbmgr.daemon.manager import Manager

VERSION = version("ccbmgr")
_ROW_COUNTERS = ("written", "missing", "dropped", "rejected")


def status_of(manager: "Manager") -> Status:
    account, ended = manager.machine.account, manager.outcomes.records
    config, tsys_k = manager.config.current, manager.data_watch.tsys_k
    ports = account.plan.ports if account else manager.planner.ports
    setup = account.plan.setup if account else manager.planner.parameters
    quality = account.plan.quality if account else config.quality
    return Status(
        device=config.device,
        state=manager.machine.state,
        status=manager.messages.status,
        messages=[message_status(message) for message in manager.messages.current()],
        scan=account.record() if account else None,
        last_scan=ended[-1] if ended else None,
        simulated=manager.link.simulated,
        selftest=setup.selftest,
        ports=[PortStatus(port.number, port.label, tsys_k.get(port.number)) for port in ports],
        counters=_counters(manager),
        events=manager.outlets.events_url,
        following=_following(manager.follower) if manager.follower else None,
        setup=_setup(setup, [port.number for port in ports]),
        next=manager.requests.next_change(),
        requested=manager.state_file.state.requested,
        checks_off=quality.off,
        alarms=manager.guard.run(Advisory.ALARMS, manager.alarms.unacknowledged) or [],
        shelved=manager.alarms.shelved(),
        free_bytes=manager.project_files.free_bytes,
        version=VERSION,
    )


def message_status(message: Message) -> MessageStatus:
    level, since = message.severity.label, iso(message.since)
    return MessageStatus(message.id, level, message.text, since, message.ports)


def _counters(manager: "Manager") -> dict[str, float]:
    """Totals since the daemon started, with the scan under way."""
    run = manager.run
    this_scan = run.counts() if run else {}
    return {
        "received": manager.listener.received,
        **{name: manager.totals[name] + this_scan.get(name, 0) for name in _ROW_COUNTERS},
        "buffered": run.account.pending if run else 0,
        "commit_seconds": round(run.buffer.commit_s if run else manager.last_commit_s, 6),
        "strays": manager.machine.strays,
        "reconnects": max(0, manager.link.links - 1),
        **manager.server_watch.counters(),
        "log_lines_dropped": log_lines_dropped(),
        **{f"scans_{outcome}": count for outcome, count in manager.outcomes.counts().items()},
        "history_dropped": manager.history.dropped,
    }


def _setup(setup: Setup, ports: list[int]) -> SetupStatus:
    values = {**msgspec.structs.asdict(setup), **ObserverTerms.of(setup), "ports": ports}
    return SetupStatus(**{name: values[name] for name in SetupStatus.__struct_fields__})


def _following(follower: Follower) -> FollowingStatus:
    reachable = follower.state is not None
    return FollowingStatus(COORDINATOR, reachable, follower.state, follower.selected)
