"""The real follower, planner and state machine in a model telescope, with no I/O or real time.

A test sets the coordinator's values, and lets time pass in steps of one integration. The server and
the coordinator keep true time; only the host's clock can be stepped.
"""

import dataclasses
import math
from types import SimpleNamespace

import msgspec

from ccbmgr.base.errors import DiskError
from ccbmgr.base.times import Clock
from ccbmgr.daemon.config import Config, YgorConfig
from ccbmgr.daemon.observatory.following import Following
from ccbmgr.daemon.planner import Planner
from ccbmgr.daemon.recording.state_file import RequestedState, SavedState
from ccbmgr.health.messages import Messages
from ccbmgr.instrument.plan import Progress
from ccbmgr.scan.account import Account
from ccbmgr.scan.machine import Machine
from ccbmgr.scan.parameters import Parameters, updated
from ccbmgr.scan.states import State
from ccbmgr.ygor.coordinator import BLIND_S, POLL_S
from tests.support.scans import KA_PORTS, make_batch

T = 1_767_582_000  # 2026-01-05T03:00:00
STEP_S = 0.25
TIMEOUT_S = 3.0
CLEARED = {"seconds": 0.0}
JUST_STARTED = {"state": "Ready", "startTime": CLEARED, "scanNumber": 0, "projectId": "P"}
PARAMETERS = updated(Parameters(), {"tint": STEP_S})


def start_time(unix_s):
    return {"seconds": float(unix_s % 86_400), "MJD": int(unix_s // 86_400) + 40_587}


def scan_values(number, start, length_s=30, source=None):
    return {
        "projectId": "P",
        "scanNumber": number,
        "source": source or f"source {number}",
        "startTime": start_time(start),
        "scanLength": {"seconds": float(length_s)},
    }


class SiteConfig(Config):
    def read_cabling(self):
        return KA_PORTS


@dataclasses.dataclass
class File:
    account: Account
    row_starts: list  # in true time
    missing: int = 0

    @property
    def troubles(self):
        return self.account.troubles

    def doubt_from(self):
        doubt = self.troubles.get("ygor.unconfirmed")
        return self.account.start_s + doubt.first_s if doubt else math.inf


class Telescope(Clock):
    def __init__(self, now=T - 10, shown=JUST_STARTED, **ygor):
        self.time, self.clock_error = now, 0.0
        self.values, self.silent, self.linked, self.disk_full = (
            shown,
            False,
            True,
            False,
        )
        self.files = {}  # by project and second
        self.missed = {}  # the cause, by scan number, as the history has it
        self.missed_lengths, self.unseen_since = {}, {}
        self.said = []  # the id and text of each message that was announced
        self.refusals = []  # when a start was refused
        self.server_scan = None  # its tag, its first second, and the next number
        self.saved = msgspec.json.encode(SavedState(parameters=PARAMETERS))
        self.ygor = YgorConfig(**ygor)
        self.daemon = Daemon(self)
        self.run(STEP_S)

    def now(self):
        return self.time + self.clock_error

    def monotonic(self):
        return self.time - T

    def set(self, published=True, **values):
        self.values = self.values | values
        if self.daemon and published and not self.silent:
            if "state" in values:
                self.daemon.follower.heard(values["state"])
            self.daemon.read_coordinator()

    def begin(self, number=5, start=T, length_s=30, **values):
        """Take the coordinator through Activating and Committed, to the start of a scan."""
        self.run_to(start - 3)
        self.set(state="Activating")
        self.set(**scan_values(number, start, length_s) | values)
        self.run_to(start - 1)
        self.set(state="Committed")
        self.run_to(start)
        self.set(state="Running")

    def end(self, state="Stopping", published=True):
        self.set(published, state=state)
        self.run(STEP_S)
        self.set(published, state="Ready")
        self.run(STEP_S)

    def restart_coordinator(self):
        self.values = dict(JUST_STARTED)
        if self.daemon:
            self.daemon.follower.lost("has restarted")

    def kill(self):
        self.daemon = None

    def restart(self):
        self.daemon = Daemon(self)

    def run_to(self, time):
        while self.time < time:
            self.time += STEP_S
            rows = self._integrate()
            if self.daemon:
                self.daemon.step(rows)

    def run(self, seconds):
        self.run_to(self.time + seconds)

    def texts(self, message_id):
        return [text for said_id, text in self.said if said_id == message_id]

    def _integrate(self):
        if self.server_scan is None or self.time <= self.server_scan[1]:
            return make_batch([0], tag=0, start_s=math.floor(self.time - STEP_S))
        tag, first_second, number = self.server_scan
        self.server_scan[2] += 1
        return make_batch([number], int(STEP_S * 1e9), tag, first_second)


class Daemon:
    """Stands in for the Manager, and for the recorder and restart code behind it."""

    def __init__(self, telescope):
        self.clock = self.telescope = telescope
        state = msgspec.json.decode(telescope.saved, type=SavedState)
        self.state_file = SimpleNamespace(state=state, save=self._note_unsaved)
        self.lifecycle = SimpleNamespace(ended=state.scans, wake=self._note_unsaved)
        self.history = SimpleNamespace(scan_missed=self._note_missed)
        self.messages = Messages(telescope, self._note_message)
        self.planner = Planner(SiteConfig(), self.state_file, self.messages)
        self.machine = Machine(self, grace_s=10)
        self.listeners, self.following, self._pending = [], None, []
        self._unsaved, self._read_at = False, telescope.time - POLL_S
        self.follower = Following(self, telescope.ygor, "CCB26_40")
        if state.account:
            self._resume(state.account)
        elif state.requested:
            self.machine.want(State(state.requested.state))

    def step(self, rows):
        telescope, machine, now = self.telescope, self.machine, self.telescope.monotonic()
        if telescope.linked and not machine.linked:
            machine.link_up(now)
            machine.server_behind(telescope.clock_error, now)
        elif not telescope.linked:
            machine.link_down(now)
        if machine.linked:
            machine.integrations(rows, now)
        machine.tick(now)
        last_look_in_s = self.follower._time_to_last_look()
        last_look = last_look_in_s is not None and last_look_in_s < STEP_S
        ending = machine.account and machine.account.end
        if last_look or ending or telescope.time - self._read_at >= POLL_S:
            self.read_coordinator()
        self._follow()
        self._commit()

    def read_coordinator(self):
        gap_s = self.telescope.time - self._read_at
        if self.telescope.silent:
            if gap_s > POLL_S + TIMEOUT_S:
                self.follower.lost("gave no answer")
            return
        if gap_s > BLIND_S:
            self.follower.interrupted()
        self._read_at = self.telescope.time
        self.follower.saw(self.telescope.values)
        self._follow()

    def standby(self, on=True):
        self.state_file.state.requested = RequestedState("Standby", "me", "") if on else None
        self.machine.want(State.STANDBY if on else State.READY)
        self._unsaved = True

    async def start(self, request):
        if self.telescope.disk_full:
            self.telescope.refusals.append(self.telescope.time)
            raise DiskError(f"{self.telescope.time - T:.0f} MB are free")
        now = self.clock.now()
        draft, _ = self.planner.draft(request, self.planner.parameters_for(request), KA_PORTS, now)
        exists = (draft.project, draft.start_s) in self.telescope.files
        plan = self.planner.timed(
            draft, request, {draft.start_s: "its file"} if exists else {}, now
        )
        self.machine.activate("start")
        self.rearm(plan)
        self.state_file.state.account = account = Account(plan, path="a path", once=True)
        monotonic = self.clock.monotonic()
        self.machine.commit(account, monotonic + plan.tick_s - now, monotonic)
        self._unsaved = True
        return account

    # What the machine and the follower ask for

    def state_changed(self):
        pass

    publish_status = close = state_changed

    def rest_server(self):
        self.telescope.server_scan = None

    def rearm(self, plan):
        self.telescope.server_scan = [plan.tag, max(plan.tick_s, math.ceil(self.clock.time)), 0]

    def write(self, batch):
        self._pending += [time_ns / 10**9 for time_ns in batch["time_ns"].tolist()]

    def _follow(self):
        try:
            self.follower.step().send(None)
        except StopIteration:
            return
        raise AssertionError("nothing here should have to wait")

    def _resume(self, account):
        file = self.telescope.files.get((account.plan.project, account.plan.start_s))
        found = file and Progress(file.account.start_ns, file.missing, file.troubles)
        account.restate(len(file.row_starts) if file else 0, found)
        account.end = None
        monotonic = self.clock.monotonic()
        self.machine.resume(account, monotonic + account.due_s - self.clock.now(), monotonic)

    def _commit(self):
        state, account = self.state_file.state, self.machine.account
        if account and account.has_file:
            key = account.plan.project, account.plan.start_s
            file = self.telescope.files.setdefault(key, File(account, []))
            file.row_starts += self._pending
            account.commit(len(file.row_starts))
            file.account, file.missing, self._pending = account, account.missing, []
        if account and account.end:
            account.close_books()
            if not account.has_file:
                account.lose_file()
            state.scans.append(record := account.record(closed=True))
            state.account, self._pending, self._unsaved = None, [], True
            for listener in self.listeners:
                listener("scan", {"event": "end", **msgspec.to_builtins(record)})
            self.machine.closed()
            self._follow()
        if self._unsaved:
            self.telescope.saved, self._unsaved = msgspec.json.encode(state), False

    def _note_unsaved(self):
        self._unsaved = True

    def _note_missed(self, number, _project, _source, _start, length_s, cause, _noticed, since):
        self.telescope.unseen_since[number] = since
        self.telescope.missed_lengths[number] = length_s
        self.telescope.missed[number] = cause

    def _note_message(self, message, active):
        if active and message.id.startswith("ygor."):
            self.telescope.said.append((message.id, message.text))
