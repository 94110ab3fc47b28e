"""Tells systemd that the daemon is ready, and keeps its watchdog satisfied."""

import contextlib
import os
import socket


def notify(*assignments: str) -> None:
    """Send lines such as `READY=1` to systemd, as sd_notify does. Without systemd, do nothing."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):  # an abstract socket, which has no file
        address = "\0" + address[1:]
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.sendto("\n".join(assignments).encode(), socket.MSG_DONTWAIT, address)


def watchdog_period_s() -> float:
    """How often to tell systemd that the loop is alive: each second, or a third of its limit."""
    limit_us = os.environ.get("WATCHDOG_USEC", "")
    has_limit = limit_us.isdigit() and int(limit_us) > 0
    return min(1.0, int(limit_us) / 1e6 / 3) if has_limit else 1.0
