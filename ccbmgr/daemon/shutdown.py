"""Shuts the manager down cleanly. No wait is unbounded: the next start finishes what is left."""

import asyncio
import logging

from ccbmgr.base.worker import within
from ccbmgr.daemon.advisory import Advisory
from ccbmgr.daemon.manager import Manager
from ccbmgr.history.record import EndedBy
from ccbmgr.scan.states import State

log = logging.getLogger(__name__)

SCAN_PATIENCE_S = 120.0  # for the scan's file
LAST_PATIENCE_S = 5.0  # for each thing after it


async def shut_down(manager: Manager) -> None:
    manager.closing = True
    if not await within(SCAN_PATIENCE_S, _leave_scan(manager)):
        log.error("The scan's file was not closed: data_dir has stalled")
    await within(LAST_PATIENCE_S, manager.server.flush())
    await _unlink(manager)
    _, project_files_written, saved = await asyncio.gather(
        manager.server_watch.close_log(),
        manager.project_files.settled(LAST_PATIENCE_S),
        _save_history_and_state(manager),
    )
    if not project_files_written:
        log.error("The IF file or the ScanLog is not complete: its folder is locked or stalled")
    if not saved:
        log.error("The parameters were not saved: data_dir has stalled or failed")


async def _leave_scan(manager: Manager) -> None:
    """Stop a scan of our own. The coordinator's goes on, so it is left for the next run."""
    await manager.has_scan()
    account, state = manager.machine.account, manager.machine.state
    if account and account.plan.followed and state in (State.COMMITTED, State.RUNNING):
        log.info("Scan %d is left for the next run to resume", account.plan.number)
        await _unlink(manager)
        await manager.suspend_scan()
    else:
        await manager.end_scan("stop", "a shutdown", EndedBy.MANAGER, "the manager was shut down")


async def _save_history_and_state(manager: Manager) -> bool:
    with manager.guard.catching(Advisory.HISTORY):
        await manager.history.close()
    return await manager.state_file.saved(LAST_PATIENCE_S)


async def _unlink(manager: Manager) -> None:
    manager.machine.wanted = State.OFF  # so that the silence is not blamed on the server
    manager.alarms.expect_restart()
    await manager.unlink()
