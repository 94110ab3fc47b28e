"""Living under systemd: readiness and the watchdog."""

import contextlib
import os
import socket


def notify(*assignments: str) -> None:
    """sd_notify. It does nothing when systemd is not listening."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.sendto("\n".join(assignments).encode(), socket.MSG_DONTWAIT, address)


def watchdog_period_s() -> float:
    """How often to say that the main loop is alive."""
    limit_us = os.environ.get("WATCHDOG_USEC", "")
    return min(1.0, int(limit_us) / 3e6) if limit_us.isdigit() and int(limit_us) else 1.0
