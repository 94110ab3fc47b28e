"""ZeroMQ addresses."""

import ipaddress
import re
import socket

ENDPOINT = r"tcp://(?P<host>\[[0-9A-Fa-f:.]+\]|[\w.*-]+):(?P<port>[0-9]{1,5}|\*)|ipc://.+"
DEFAULT_REQUESTS = "tcp://127.0.0.1:5570"
DEFAULT_EVENTS = "tcp://127.0.0.1:5571"
_EVERY_INTERFACE = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "[::]": "[::1]"}


def host_of(endpoint: str) -> str | None:
    found = re.fullmatch(ENDPOINT, endpoint)
    return found["host"] if found else None


def is_ipv6(endpoint: str) -> bool:
    return endpoint.startswith("tcp://[")


def is_local(endpoint: str) -> bool:
    """Whether only this host can reach a socket that is bound there."""
    host = host_of(endpoint)
    if host is None or host == "localhost":
        return True
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def is_on_this_host(endpoint: str) -> bool:
    """Whether it is local, or has one of this host's own names or addresses."""
    if is_local(endpoint):
        return True
    family = socket.AF_INET6 if is_ipv6(endpoint) else socket.AF_INET
    try:
        with socket.socket(family, socket.SOCK_DGRAM) as trial:
            trial.bind(((host_of(endpoint) or "").strip("[]"), 0))
    except OSError:
        return False
    return True


def reachable(bound: str, host: str | None = None) -> str:
    """Where to connect to a socket that is bound to `bound`, on `host` or else on this one."""
    own = host_of(bound)
    if own is None or own not in _EVERY_INTERFACE:
        return bound
    return bound.replace(own, host or _EVERY_INTERFACE[own], 1)
