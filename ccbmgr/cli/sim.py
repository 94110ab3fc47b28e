"""The `ccbmgr sim` command."""

import asyncio
import contextlib
import logging
import signal
import sys
import threading
from pathlib import Path
from typing import Any

import click

from ccbmgr.archive.ccb_reader import CcbReader
from ccbmgr.base.errors import ParameterError
from ccbmgr.cli import show
from ccbmgr.cli.options import PATH
from ccbmgr.daemon.config import Config, load_config
from ccbmgr.daemon.log import log_to_stderr
from ccbmgr.fits.reading import open_fits
from ccbmgr.sim.console import PtyConsole
from ccbmgr.sim.faults import KINDS, parse_fault
from ccbmgr.sim.replay import Replay
from ccbmgr.sim.server import Simulator
from ccbmgr.sim.signal_model import Scene, Wiring

log = logging.getLogger(__name__)

COUNTS = click.FloatRange(0, 10_000)
PORT = click.IntRange(0, 65535)
FAULTS_HELP = "\b\nFaults (those marked * last until they are cleared):\n" + show.table(
    ("", kind.usage + " *" * kind.lasts, kind.help) for kind in KINDS.values()
)


def _checked_fault(text: str) -> str:
    try:
        parse_fault(text)
    except ParameterError as error:
        raise click.BadParameter(str(error)) from None
    return text


@click.command(epilog=FAULTS_HELP)
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--control-port", type=PORT, help="0 picks a free port.  [default: 5323]")
@click.option("--telemetry-port", type=PORT, help="0 picks a free port.  [default: 5324]")
@click.option("--config", type=PATH, help="Take ports, cabling and cal_a from this config file.")
@click.option(
    "--speed",
    type=click.Choice(["real", "max"]),
    default="real",
    show_default=True,
    help="max sends each scan as fast as the manager reads it.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="Seed for the gains and noise.")
@click.option(
    "--source",
    type=COUNTS,
    default=20,
    show_default=True,
    help="Strength of the source in each scan's 70 s nod, in counts per sample. 1 is 29 mK.",
)
@click.option(
    "--mains",
    type=COUNTS,
    default=0,
    help="Add 60 Hz pick-up of this amplitude, in counts per sample.",
)
@click.option(
    "--knee",
    type=click.FloatRange(0, 100),
    default=0,
    help="Add 1/f noise with its knee at this frequency, in Hz.",
)
@click.option("--replay", type=PATH, help="Serve this recorded CCB file in every scan.")
@click.option("--console", type=PATH, help="Offer a serial console at this path, for console.url.")
@click.option(
    "--fault",
    "faults",
    metavar="KIND[=VALUE][@N]",
    multiple=True,
    type=_checked_fault,
    help="Inject a fault at once, or when a scan reaches integration N. Repeatable.",
)
@click.option(
    "--stdin", is_flag=True, help="Read more faults, or `clear KIND`, from standard input."
)
def sim(
    host: str,
    control_port: int | None,
    telemetry_port: int | None,
    config: Path | None,
    speed: str,
    seed: int,
    source: float,
    mains: float,
    knee: float,
    replay: Path | None,
    console: Path | None,
    faults: tuple[str, ...],
    stdin: bool,
) -> None:
    """Run a CCB server in software.

    It prints its two ports when it is ready. For example, to lose the last integration of a scan
    of 2,000, add --fault drop=1@1999. To step the time stamps, add --fault clock=-0.3@200.
    """
    log_to_stderr()
    site = load_config(config) if config else Config()
    ports = (
        site.server.control_port if control_port is None else control_port,
        site.server.telemetry_port if telemetry_port is None else telemetry_port,
    )
    with contextlib.ExitStack() as stack:
        parts: dict[str, Any] = {"wiring": Wiring.of(site.read_cabling(), site.cal_a, site.slaves)}
        if replay:
            parts["replay"] = recording = Replay(CcbReader(stack.enter_context(open_fits(replay))))
            assignments = (f"{name}={show.cell(v)}" for name, v in recording.parameters().items())
            log.info("To replay it, from the defaults: ccbmgr scan %s", " ".join(assignments))
        if console:
            parts["console"] = stack.enter_context(contextlib.closing(PtyConsole(console)))
        scene = Scene(source, mains, knee)
        simulator = Simulator(seed=seed, scene=scene, flat_out=speed == "max", **parts)
        for fault in faults:
            simulator.inject(fault)
        asyncio.run(_run(simulator, host, ports, stdin))


async def _run(simulator: Simulator, host: str, ports: tuple[int, int], stdin: bool) -> None:
    loop = asyncio.get_running_loop()
    control_port, telemetry_port = await simulator.listen(host, *ports)
    running = asyncio.create_task(simulator.run())
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, running.cancel)
    if stdin:
        threading.Thread(target=_read_faults, args=(simulator, loop), daemon=True).start()
    click.echo(f"control port {control_port}, telemetry port {telemetry_port}")
    with contextlib.suppress(asyncio.CancelledError):
        await running


def _read_faults(simulator: Simulator, loop: asyncio.AbstractEventLoop) -> None:
    # Unbuffered, since a daemon thread that holds the lock of sys.stdin upsets Python's exit.
    with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as lines:
        for line in lines:
            loop.call_soon_threadsafe(_obey, simulator, line.decode(errors="replace"))


def _obey(simulator: Simulator, order: str) -> None:
    try:
        match order.split():
            case ["clear", kind]:
                simulator.remove(kind)
            case [_, *_]:
                simulator.inject(order)
    except ParameterError as error:
        log.error("%s", error)
