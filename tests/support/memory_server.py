"""A CCB server in memory, with the interface of `ccbmgr.link.interface.Server`.

It has no socket and no thread, reads only the clock that it is given, and waits only on asyncio's
timers. So it also runs on an event loop with virtual time.

    server = MemoryServer(clock)
    service = Service(config, clock, server.serving)
"""

import asyncio
import contextlib
import functools

import numpy as np

from ccbmgr.base.errors import LinkError, ParameterError, ServerRefused
from ccbmgr.base.times import NS_PER_S
from ccbmgr.instrument.integrations import INTEGRATION, OVERFLOW, joined
from ccbmgr.instrument.setup import A, B
from ccbmgr.link import codec
from ccbmgr.link.interface import Readings
from ccbmgr.sim.backend import Backend
from ccbmgr.sim.signal_model import Signal, Wiring

HEALTHY_READINGS = Signal(0, Wiring.of()).readings()
SKY_ROWS = 251  # after which the noise repeats
BRIGHTEST_COUNTS = 3200  # per sample, with both diodes on
# Over about 0.7 s, the real sky would overflow a 32-bit sum, so this one is dimmed to fit. Over
# about 1.3 s, it is then too dim for the default limits, and the configuration needs these.
LONG_TINT_TOML = "[quality]\nno_signal_below = 10\nlevel_low = 10\ncal_deflection_min = 1\n"


@functools.lru_cache(maxsize=64)
def _sky(setup, cal_a):
    """The simulator's words for each set of diodes, made once. Its shape is (4, SKY_ROWS, 64)."""
    rows = np.zeros(4 * SKY_ROWS, INTEGRATION)
    diodes = np.arange(len(rows)) // SKY_ROWS
    rows["cal_a"], rows["cal_b"] = diodes & A, diodes & B
    signal = Signal(0, Wiring.of(cal_a=cal_a))
    signal.gains *= min(1, OVERFLOW / setup.samples / BRIGHTEST_COUNTS)
    return signal.words(rows, setup, {}).reshape(4, SKY_ROWS, -1)


class _RepeatingSky:
    """Stands in for the simulator's `Signal`, at the cost of one look-up for each batch."""

    def __init__(self, cal_a):
        self._cal_a = cal_a

    def words(self, batch, setup, _faults):
        diodes = batch["cal_a"] * A + batch["cal_b"] * B
        return _sky(setup, self._cal_a)[diodes, batch["number"] % SKY_ROWS]


class MemoryServer:
    """A test may set any public attribute at any time. `cal_a` is how the diodes are wired."""

    def __init__(self, clock, period_s=0.1, timeout_s=3.0, cal_a="XL"):
        self.period_s = period_s  # between batches; readings come at most once in each
        self.timeout_s = timeout_s  # a silence this long takes the link down
        self.latency_s = 0.001  # of each call
        self.readings = dict(HEALTHY_READINGS)
        self.confirms_stops = True  # if not, it accepts a stop and goes on scanning
        self.simulated = True
        self._link = None  # a new object for each connection
        self._clock, self._sky = clock, _RepeatingSky(cal_a)
        self._epoch_s = clock.now() - clock.monotonic()  # a step of the host's clock is not ours
        self._cut_until = self._silent_from = self._silent_until = -np.inf
        self._boot()

    def serving(self, listener):
        """Give this to `Service`. The server keeps its scan from one daemon to the next."""
        self._listener, self._on = listener, True
        self._turn, self._job_waits = asyncio.Lock(), asyncio.Event()
        self._job = None
        self._unlink()
        return self

    # What a test can do to it

    @property
    def linked(self):
        return self._link is not None

    @property
    def tag(self):
        """That of the scan that it was running at its latest step, or 0."""
        return self._backend.run.tag

    def cut(self, seconds):
        """Take the link down. A scan goes on, and its integrations are lost meanwhile."""
        self._cut_until = max(self._cut_until, self._clock.monotonic() + seconds)
        self._cut_unnoticed = self.linked

    def reboot(self, seconds):
        """Take the link down, and forget the scan and the set-up."""
        self.cut(seconds)
        self._boot()

    def silence(self, seconds):
        """Send and answer nothing, with the link still open. What falls due meanwhile is lost."""
        now = self._clock.monotonic()
        if now >= self._silent_until:
            self._silent_from = now
        self._silent_until = max(self._silent_until, now + seconds)

    # The interface

    async def run(self):
        async with asyncio.TaskGroup() as group:
            group.create_task(self._run_jobs())
            while True:
                self._step()
                await asyncio.sleep(self.period_s)

    def close(self):
        self._unlink()

    def switch_on(self):
        self._on = True

    async def switch_off(self):
        self._on = False
        self._unlink()

    async def load(self, setup, cal_a):
        async with self._in_turn():
            await self._send(*codec.setup_commands(setup, cal_a))

    async def arm(self, setup, idle, cal_a, plan):
        if idle != self._idle:
            self.rest(idle, cal_a, standby=False)
        async with self._in_turn():
            await self._send(*codec.setup_commands(setup, cal_a))
            chosen = plan()
            await self._send(codec.StartScan(chosen.tag, chosen.tick_s))
        return chosen

    def rearm(self, plan):
        self._soon(functools.partial(self._rearm, plan))

    def rest(self, setup, cal_a, standby):
        self._soon(functools.partial(self._rest, setup, cal_a, standby))

    async def set_standby(self, standby):
        async with self._in_turn():
            await self._send(codec.SetStandby(standby))

    async def flush(self):
        async with self._in_turn():
            pass

    def intra_scan_setup(self, _now):
        return self._idle

    # Commands

    def _soon(self, job):
        self._job = job
        self._job_waits.set()

    async def _run_jobs(self):
        while True:
            await self._job_waits.wait()
            self._job_waits.clear()
            await self.flush()

    @contextlib.asynccontextmanager
    async def _in_turn(self):
        async with self._turn:
            job, self._job = self._job, None
            try:
                if job:
                    await job()
            except ServerRefused as refusal:
                self._listener.refused(str(refusal))
            except LinkError:
                pass  # the daemon asks again when the link is back
            yield

    async def _rest(self, setup, cal_a, standby):
        stops = self.confirms_stops
        commands = codec.setup_commands(setup, cal_a) + [codec.StopScan()] * stops
        await self._send(*commands, codec.SetStandby(standby))
        self._idle = setup if stops else None
        self._listener.rested()

    async def _rearm(self, plan):
        start = codec.StartScan(plan.tag, plan.tick_s)
        await self._send(*codec.setup_commands(plan.setup, plan.cal_a), start)

    async def _send(self, *commands):
        link = self._link
        await asyncio.sleep(self.latency_s)
        while True:
            if not link or link is not self._link:
                raise LinkError("there is no link to the CCB server")
            if self._reachable:
                break
            await asyncio.sleep(self.period_s)
        self._send_integrations()
        try:
            for command in commands:
                self._backend.obey(command, self._now_ns())
        except ParameterError as error:
            raise ServerRefused(f"the CCB server refused a command: {error}") from None

    # Telemetry

    def _boot(self):
        self._backend = Backend(self._sky, {}, self._now_ns())

    def _now_ns(self):
        return round((self._epoch_s + self._clock.monotonic()) * 10**6) * (NS_PER_S // 10**6)

    @property
    def _reachable(self):
        now = self._clock.monotonic()
        return now >= max(self._cut_until, self._silent_until) and not self._cut_unnoticed

    def _unlink(self):
        self._link = self._idle = None
        self._cut_unnoticed = False

    def _step(self):
        now = self._clock.monotonic()
        if self.linked and self._reachable:
            self._send_integrations()
            self._send_readings(now)
            return
        while due := self._backend.due(self._now_ns()):
            self._backend.run.next_number += due  # they are lost
        if not self._on:
            return
        if self._cut_unnoticed or now < self._cut_until:
            self._fail("the server closed the link")
        elif self._reachable:
            self._link, self._readings_at = object(), now
            self._listener.link_up(self.simulated)
        elif now - self._silent_from > self.timeout_s:
            self._fail(f"the server sent nothing for {self.timeout_s:g} s")

    def _fail(self, cause):
        self._unlink()
        self._listener.link_down(LinkError(cause))

    def _send_integrations(self):
        batches, now_ns = [], self._now_ns()
        while due := self._backend.due(now_ns):
            batches.append(self._backend.take(due))
        if batches:
            self._listener.integrations(joined(batches))

    def _send_readings(self, now):
        if now >= self._readings_at:
            self._readings_at = max(self._readings_at + 1, now)
            self._listener.monitor(Readings(self._now_ns(), dict(self.readings)), prompt=True)
