"""Serves the simulated CCB on real sockets, keeps it to time, and injects faults on request."""

import asyncio
import logging
from typing import Any

import numpy as np

from ccbmgr.base.errors import ParameterError
from ccbmgr.base.severity import Severity
from ccbmgr.base.times import NS_PER_S, Clock
from ccbmgr.instrument.integrations import Batch, joined
from ccbmgr.link import codec
from ccbmgr.sim.backend import Backend
from ccbmgr.sim.console import PtyConsole
from ccbmgr.sim.faults import Fault, kind_named, parse_fault
from ccbmgr.sim.links import CONTROL, TELEMETRY, Links
from ccbmgr.sim.replay import Replay
from ccbmgr.sim.signal_model import Scene, Signal, Wiring

log = logging.getLogger(__name__)

STEP_S, FLAT_OUT_STEP_S = 0.02, 0.001  # how often integrations are sent
BATCH_ROWS = 1000
FLAT_OUT_UNSENT_BYTES = 2**20
_NOT_A_FRAME = b"\xff" * 16
_UNKNOWN_FRAME = bytes.fromhex("00000008 7777 0000")
_MALFORMED_FRAME = bytes.fromhex("00000008 0091 0000")


class Simulator:
    """With `flat_out`, a scan starts on its second and is then sent as fast as it is read."""

    def __init__(
        self,
        *,
        seed: int = 0,
        flat_out: bool = False,
        wiring: Wiring | None = None,
        scene: Scene | None = None,
        replay: Replay | None = None,
        console: PtyConsole | None = None,
        clock: Clock | None = None,
    ) -> None:
        self._signal = Signal(seed, wiring or Wiring.of(), scene)
        self._flat_out, self._replay, self._console = flat_out, replay, console
        self._clock = clock or Clock()
        self._epoch_s = self._clock.now() - self._clock.monotonic()
        self._in_force: dict[str, Any] = {}
        self._waiting: list[Fault] = []  # until a scan reaches their integration
        self._tampering: list[Fault] = []  # to be applied to the next integration
        self._to_drop = 0
        self._held: list[Batch] = []  # held back by `swap`, to follow the next integration
        self._backend = Backend(self._signal, self._in_force, self._now_ns(), replay)
        self._links = Links(self._answer, self._in_force, self._clock)

    async def listen(self, host: str, control_port: int, telemetry_port: int) -> tuple[int, int]:
        """Open both ports, where 0 means any free one, and return their numbers."""
        return (
            await self._links.listen(host, CONTROL, control_port),
            await self._links.listen(host, TELEMETRY, telemetry_port),
        )

    async def run(self) -> None:
        self._say("CCB simulator: server started")
        next_readings_at = 0.0
        try:
            while True:
                if not self._links.connected:
                    next_readings_at = 0.0
                elif self._clock.monotonic() >= next_readings_at:
                    next_readings_at = self._clock.monotonic() + 1
                    self._send_readings()
                self._catch_up()
                flat_out = self._flat_out and self._backend.scanning and self._links.connected
                has_room = self._links.unsent_bytes < FLAT_OUT_UNSENT_BYTES
                if flat_out and has_room and not self._links.silent:
                    self._emit(BATCH_ROWS)
                    await asyncio.sleep(0)
                else:
                    await asyncio.sleep(FLAT_OUT_STEP_S if flat_out else STEP_S)
        finally:
            await self._links.close()

    def inject(self, text: str) -> None:
        """Add a fault, written as in `cut=2@400`. Raises ParameterError."""
        fault = parse_fault(text)
        if fault.at is None:
            self._strike(fault)
        else:
            self._waiting = sorted([*self._waiting, fault], key=lambda fault: fault.at or 0)

    def remove(self, name: str) -> None:
        """Clear every fault of this kind, whether it is in force or still waiting."""
        kind = kind_named(name)
        self._waiting = [fault for fault in self._waiting if fault.kind is not kind]
        self._set_in_force(name, None)

    def _now_ns(self) -> int:
        return self._time_ns(self._clock.monotonic())

    def _time_ns(self, moment: float) -> int:
        time_s = self._epoch_s + moment + self._in_force.get("clock", 0)
        return int(time_s * 10**6) * 1000

    def _answer(self, message: codec.Message) -> codec.Ack | None:
        if isinstance(message, codec.Skipped):
            status = codec.Status.BAD_VALUE if message.problem else codec.Status.UNKNOWN_COMMAND
            return codec.Ack(message.command_id, status, message.problem or "")
        if not isinstance(message, codec.Request):
            return None
        self._catch_up()  # integrations that ended before the command belong to the old scan
        try:
            if type(message.command) is self._in_force.get("refuse"):
                raise ParameterError("the simulator was told to refuse this")
            if not message.id:
                raise ParameterError("a command's id is never 0")
            if type(message.command) is not self._in_force.get("ignore"):
                self._backend.obey(message.command, self._now_ns())
        except ParameterError as error:
            return codec.Ack(message.id, codec.Status.BAD_VALUE, str(error))
        if isinstance(message.command, codec.StartScan):
            self._say(f"armed scan {message.command.tag}")
        return codec.Ack(message.id, codec.Status.OK)

    def _send_readings(self) -> None:
        readings = self._signal.readings()
        readings.update(self._in_force.get("monitor", ()))
        if "renamed-monitor" in self._in_force:
            readings = {"_".join(name.split("_")[::-1]): value for name, value in readings.items()}
        if "no-monitor" not in self._in_force:
            self._links.send(codec.encode(codec.Monitor(self._now_ns(), readings)))

    def _catch_up(self) -> None:
        """Send every integration that has ended."""
        # The moment is converted afresh each time round, since a fault may step the clock.
        moment = self._clock.monotonic()
        while due := self._backend.due(self._time_ns(moment)):
            self._emit(min(due, BATCH_ROWS))

    def _emit(self, count: int) -> None:
        """Send up to `count` integrations, but stop before one that a fault is waiting for."""
        run = self._backend.run
        while self._backend.scanning and self._waiting:
            ahead = (self._waiting[0].at or 0) - run.next_number
            if ahead > 0:
                count = min(count, ahead)
                break
            self._strike(self._waiting.pop(0))
        if self._backend.run is not run:  # a fault has rebooted the server
            return
        batch = self._backend.take(count)
        if self._to_drop:
            batch, self._to_drop = batch[self._to_drop :], max(0, self._to_drop - len(batch))
        if len(batch) and (self._tampering or self._held):
            batch = self._tamper(batch)
        if len(batch) and "no-data" not in self._in_force:
            self._links.send(codec.encode(codec.Integrations(batch)))

    def _tamper(self, batch: Batch) -> Batch:
        """Apply the one-off faults to the first integration. `parts` is sent in its place."""
        parts = [batch[:1], *self._held]
        self._held = []
        while self._tampering:
            fault = self._tampering.pop()
            match fault.kind.name:
                case "repeat":
                    parts.append(batch[:1])
                case "swap":
                    self._held, parts = parts, []
                case "misnumber":
                    batch["number"][0] += 2**30
                case "jump":
                    batch["number"][0] += fault.value
                case "stragglers":
                    stragglers = np.repeat(batch[:1], fault.value)
                    stragglers["tag"] ^= 2**31
                    stragglers["words"] ^= 0xFFFF
                    parts.insert(0, stragglers)
        if self._held and len(batch) > 1:
            return self._tamper(batch[1:])
        return joined([*parts, batch[1:]])

    def _strike(self, fault: Fault) -> None:
        name, value = fault.kind.name, fault.value
        self._say(f"fault injected: {name}")
        match name:
            case _ if fault.kind.lasts:
                if isinstance(value, list):  # a second dead=, say, adds to the ports of the first
                    value = [*self._in_force.get(name, ()), *value]
                self._set_in_force(name, value)
            case "cut":
                self._links.cut(value)
            case "reboot":
                self._links.cut(value)
                self._backend = Backend(self._signal, self._in_force, self._now_ns(), self._replay)
            case "silent":
                self._links.stop_responding(value)
            case "garbage":
                self._links.send(_NOT_A_FRAME)
            case "unknown-frame":
                self._links.send(_UNKNOWN_FRAME)
            case "malformed-frame":
                self._links.send(_MALFORMED_FRAME)
            case "drop":
                self._to_drop += value
            case "log-flood":
                for number in range(value):
                    self._send_log(Severity.WARNING, f"flood line {number + 1} of {value}")
            case _:
                self._tampering.append(fault)

    def _set_in_force(self, name: str, value: object) -> None:
        before_s = self._in_force.get("clock", 0)
        self._in_force.pop(name, None)
        if value is not None:
            self._in_force[name] = value
        # A step of the clock moves the time stamps, but integrations keep coming at the same rate.
        self._backend.run.start_ns += round((self._in_force.get("clock", 0) - before_s) * NS_PER_S)

    def _say(self, line: str) -> None:
        log.info("%s", line)
        self._send_log(Severity.INFO, line)
        if self._console:
            self._console.say(line)

    def _send_log(self, level: Severity, text: str) -> None:
        self._links.send(codec.encode(codec.Log(self._now_ns(), level, text)))
