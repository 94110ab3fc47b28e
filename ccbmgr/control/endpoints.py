"""Parses ZeroMQ addresses, such as `tcp://127.0.0.1:5570` and `ipc:///run/ccb`."""

import ipaddress
import re
import socket

ENDPOINT = r"tcp://(?P<host>\[[0-9A-Fa-f:.]+\]|[\w.*-]+):(?P<port>[0-9]{1,5}|\*)|ipc://.+"
DEFAULT_REQUESTS = "tcp://127.0.0.1:5570"
DEFAULT_EVENTS = "tcp://127.0.0.1:5571"
# The hosts that mean "every interface", and the loopback address that reaches each.
_WILDCARD_HOSTS = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "[::]": "[::1]"}


def host_of(endpoint: str) -> str | None:
    """The host of a TCP address, or None for any other address."""
    found = re.fullmatch(ENDPOINT, endpoint)
    return found["host"] if found else None


def is_ipv6(endpoint: str) -> bool:
    return endpoint.startswith("tcp://[")


def is_local(endpoint: str) -> bool:
    """Whether a socket that is bound to `endpoint` can be reached only from this host."""
    host = host_of(endpoint)
    if host is None or host == "localhost":
        return True
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def is_on_this_host(endpoint: str) -> bool:
    """Whether `endpoint` is local, or uses one of this host's own names or addresses."""
    if is_local(endpoint):
        return True
    family = socket.AF_INET6 if is_ipv6(endpoint) else socket.AF_INET
    try:  # a socket can be bound only to one of this host's addresses
        with socket.socket(family, socket.SOCK_DGRAM) as trial:
            trial.bind(((host_of(endpoint) or "").strip("[]"), 0))
    except OSError:
        return False
    return True


def reachable(bound: str, host: str | None = None) -> str:
    """The address at which a client can connect to a socket that is bound to `bound`.

    A wildcard such as `*` is replaced by `host`, or by loopback if no host is given.
    """
    bound_host = host_of(bound)
    if bound_host is None or bound_host not in _WILDCARD_HOSTS:
        return bound
    return bound.replace(bound_host, host or _WILDCARD_HOSTS[bound_host], 1)
