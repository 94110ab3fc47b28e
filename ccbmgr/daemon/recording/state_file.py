"""The saved state and the device's lock, both in `<data_dir>/.ccbmgr/<device>/`."""

import asyncio
import contextlib
import dataclasses
import fcntl
import os
from pathlib import Path

import msgspec

from ccbmgr.archive.open_files import OpenFiles
from ccbmgr.archive.progress_cards import progress_cards
from ccbmgr.base import disk
from ccbmgr.base.coordinator_name import COORDINATOR_NAME
from ccbmgr.base.errors import CcbError, ConfigError, DiskError, cause_of
from ccbmgr.base.times import iso
from ccbmgr.base.worker import Worker, within
from ccbmgr.catalogue import DISK_STATE, SETUP_SAVED_STATE
from ccbmgr.control.status import RequestedState
from ccbmgr.daemon.alarms import SavedAlarms
from ccbmgr.fits.header import Header
from ccbmgr.health.messages import Messages
from ccbmgr.history.entries import Heartbeat, Instant, Recording
from ccbmgr.history.record import ScanRecord
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.instrument.setup import NPORTS_MAX, NSLAVES, U32_MAX
from ccbmgr.scan.account import Account
from ccbmgr.scan.parameters import Parameters, field_named, updated
from ccbmgr.ygor.follower import Memory

STATE_FORMAT = 1
SAVE_PATIENCE_S = 0.25  # a reply waits this long for the disk, and then the save goes on alone
RETRY_S = 5.0


class QueuedChange(msgspec.Struct, frozen=True):
    """What operators want done when the scan under way ends."""

    by: str
    since: str
    parameters: Parameters | None = None  # all of them, as they are to be
    names: tuple[str, ...] = ()  # the ones that were asked for
    standby: bool = False


class SavedState(msgspec.Struct):
    format: int = STATE_FORMAT
    parameters: Parameters = msgspec.field(default_factory=Parameters)
    running: ScanRecord | None = None  # all that release 1.0 saves or reads of the scan under way
    account: Account | None = None
    # Scans that have ended, and when, whose IF file or ScanLog rows are still to be written
    unlogged: list[tuple[ScanPlan, float]] = msgspec.field(default_factory=list)
    scans: list[ScanRecord] = msgspec.field(default_factory=list)  # the latest that have ended
    requested: RequestedState | None = None
    queued: QueuedChange | None = None
    # The project and number of recent scans that were started with `once`, for later ones to skip
    numbers_used_once: list[tuple[str, int]] = msgspec.field(default_factory=list)
    following: Memory = msgspec.field(default_factory=Memory)
    alarms: SavedAlarms = msgspec.field(default_factory=SavedAlarms)
    history_unwritten_since: Instant | None = None  # while the history cannot be written
    heartbeat: Heartbeat | None = None  # which release 1.2 kept here at such times


class StateFile:
    """Holds the device's lock until `close`. Change `state`, and then call `save`."""

    def __init__(self, data_dir: Path, device: str, messages: Messages) -> None:
        folder = data_dir / ".ccbmgr" / device
        self._path = folder / "state.json"
        self._messages = messages
        self._lock_fd = _lock(folder, f"{device} in {data_dir}")
        self._worker = Worker("state")
        self._changed, self._attempted = asyncio.Event(), asyncio.Event()
        self._attempted.set()
        self._failed = False  # the latest attempt
        self.open_files = OpenFiles(folder / "open")
        self.state = self._load()

    def close(self) -> None:
        os.close(self._lock_fd)

    def save(self) -> None:
        self._attempted.clear()
        self._changed.set()

    async def saved(self, patience_s: float = SAVE_PATIENCE_S) -> bool:
        """Whether every change has reached the disk, within `patience_s`."""
        return await within(patience_s, self._attempted.wait()) and not self._failed

    async def run(self) -> None:
        while True:
            if self._failed:
                await within(RETRY_S, self._changed.wait())
            else:
                await self._changed.wait()
            self._changed.clear()
            if self.state.account:
                self.state.running = self.state.account.record()
            try:
                await self._worker.run(self._write, msgspec.json.encode(self.state))
                self._failed = False
                self._messages.clear(DISK_STATE)
            except DiskError as error:
                self._failed = True
                text = f"The parameters would not survive a restart: {error}"
                self._messages.post(DISK_STATE, text)
            if not self._changed.is_set():
                self._attempted.set()

    def _write(self, content: bytes) -> None:
        disk.write_file(self._path, content + b"\n", replace=True)

    def _load(self) -> SavedState:
        try:
            state = msgspec.json.decode(self._path.read_bytes(), type=SavedState)
            _check_state(state)
        except FileNotFoundError:
            return SavedState()
        except (
            OSError,
            ValueError,
            OverflowError,
            RecursionError,
            msgspec.MsgspecError,
            CcbError,
        ) as error:
            kept = self._set_aside()
            text = f"The saved state could not be read ({cause_of(error)}), and is kept as {kept}"
            self._messages.post(SETUP_SAVED_STATE, text)
            return SavedState()
        if state.account and state.account.plan.started_by == COORDINATOR_NAME:
            state.account.plan = dataclasses.replace(state.account.plan, followed=True)  # for 1.2
        return state

    def _set_aside(self) -> Path:
        count = len(list(self._path.parent.glob("state.unreadable*")))
        with disk.writing(self._path):
            return self._path.rename(self._path.with_name(f"state.unreadable.{count + 1}.json"))


def _check_state(state: SavedState) -> None:
    """Raise an error now for any value that would otherwise crash the daemon later."""
    if state.format != STATE_FORMAT:
        raise ValueError(f"it has format {state.format}, and this release reads {STATE_FORMAT}")
    _check_parameters(state.parameters)
    for plan, ended_s in state.unlogged:
        _check_plan(plan, ended_s)
    if account := state.account:
        _check_plan(account.plan, account.reached_s)
        Header(progress_cards(account.progress()))  # raises if a card does not fit
    for record in state.scans:
        Recording.of(record)
    if queued := state.queued:
        _check_parameters(queued.parameters or Parameters())
        for name in queued.names:
            field_named(name)
    current, tally = state.following.current, state.following.tally
    for scan in (current and current.scan, tally.last_shown):
        if scan and scan.start is not None:
            iso(scan.start + scan.length_s)
    times = [tally.looked_at]
    if current:
        times += [current.first_seen, current.not_before, current.running_until]
        times += [current.unknown_since, current.idle_since]
    for time_s in times:
        iso(time_s or 0)


def _check_parameters(parameters: Parameters) -> None:
    updated(Parameters(), msgspec.structs.asdict(parameters))


def _check_plan(plan: ScanPlan, reached_s: float) -> None:
    labels = {"projectId": plan.project, "source": plan.source, "scanId": plan.obsid}
    setup = msgspec.structs.asdict(plan.setup)
    updated(Parameters(), {**labels, "scanNumber": plan.number, **setup})
    real = [0 < port.number <= NPORTS_MAX and 0 <= port.slave < NSLAVES for port in plan.ports]
    if not (real and all(real) and 0 < plan.tag <= U32_MAX and plan.expected > 0):
        raise ValueError(f"the ports, tag or length of scan {plan.number} are impossible")
    for time_s in (plan.start_s, plan.tick_s, reached_s):
        iso(time_s)


def _lock(folder: Path, what: str) -> int:
    with disk.writing(folder):
        disk.make_folder(folder)
        fd = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            owner = os.pread(fd, 20, 0).decode(errors="replace").strip()
            os.close(fd)
            raise ConfigError(
                f"another manager (process {owner}) is already running {what}"
            ) from None
    with contextlib.suppress(OSError):  # a full disk must not keep the daemon from saying so
        os.pwrite(fd, f"{os.getpid():<10}\n".encode(), 0)
    return fd
