"""`ccbmgr coordinator`."""

import contextlib
import logging
import signal
import sys
from pathlib import Path

import click

from ccbmgr.base.errors import ParameterError
from ccbmgr.base.optional_imports import import_extra
from ccbmgr.base.text import printable
from ccbmgr.cli import show
from ccbmgr.cli.options import PATH
from ccbmgr.daemon.log import log_to_stderr
from ccbmgr.sim.coordinator_orders import ORDERS, parse_order

log = logging.getLogger(__name__)

ORDERS_HELP = (
    "\b\nOrders:\n"
    + show.table(("", *order) for order in ORDERS.items())
    + "\n\nA scan takes projectId, source, scanId (or absent), scanNumber, scanLength and "
    "receiver, which are published unchecked. It also takes selected (true, false, absent or "
    "garbled), activation (seconds from Activating to Committed), lead (seconds from Committed to "
    "the start), start (ISO 8601, UTC) and mjd (whether startTime has an MJD). All but start carry "
    "over to the next scan, whose number is one higher."
)


@click.command(epilog=ORDERS_HELP)
@click.argument("orders", metavar="[ORDER]...", nargs=-1)
@click.option(
    "--endpoints",
    type=PATH,
    default="ZMQEndpoints.conf",
    show_default=True,
    help="Where the directory listens. If there is no such file, it is written, with free ports.",
)
@click.option("--stdin", is_flag=True, help="Read more orders, line by line.")
def coordinator(orders: tuple[str, ...], endpoints: Path, stdin: bool) -> None:
    """Run a stand-in for the scan coordinator and its directory.

    It prints the file for ygor.endpoints once it listens, and then a line for each scan that it
    commits. It obeys each ORDER in turn, as in "scan source=3C48 scanLength=10", and runs until
    Ctrl-C.
    """
    try:
        listed = list(map(parse_order, orders))
    except ParameterError as error:
        raise click.UsageError(printable(str(error))) from None
    module = import_extra("ccbmgr.sim.coordinator", "ygor")
    log_to_stderr()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    stand_in = module.StandIn(endpoints, on_commit=click.echo)
    with contextlib.suppress(KeyboardInterrupt), stand_in:
        click.echo(printable(str(endpoints.resolve())))
        for order in listed:
            stand_in.tell(order)
        for line in sys.stdin.buffer if stdin else ():
            try:
                if line.strip():
                    stand_in.tell(parse_order(line.decode(errors="replace")))
            except ParameterError as error:
                log.error("%s", error)
        stand_in.wait()
        raise SystemExit(1)
