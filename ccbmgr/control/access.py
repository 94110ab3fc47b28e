"""Decides who may send calls to the daemon and receive its events."""

import functools
import ipaddress
import logging
from dataclasses import dataclass, replace

import zmq
import zmq.asyncio

log = logging.getLogger(__name__)

_ZAP_ENDPOINT = "inproc://zeromq.zap.01"
_IPC_DOMAIN = b"ccbmgr-ipc"
_MAX_LOGGED_PEERS = 100

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


@dataclass(frozen=True)
class Access:
    """The keys and networks that are allowed in. If both are given, a client must match both.

    Over ipc a client has no address, so the permissions of the socket's file replace the networks.
    """

    secret_key: bytes | None = None
    client_keys: frozenset[bytes] = frozenset()  # 32 bytes each, not the Z85 text of a key file
    networks: tuple[Network, ...] = ()

    def guard(self, socket: zmq.Socket[bytes] | zmq.asyncio.Socket, endpoint: str) -> None:
        """Make `socket` ask the Gatekeeper about each connection. Call this before binding it."""
        if self.secret_key:
            socket.curve_server = True
            socket.curve_secretkey = self.secret_key
        if self.secret_key or self.networks:
            socket.zap_domain = _IPC_DOMAIN if endpoint.startswith("ipc://") else b"ccbmgr"

    def objection(self, address: str, key: bytes | None) -> str | None:
        """Why this client must be refused, or None if it may connect."""
        if self.networks and not self._allows_address(address):
            return "its address is not in control.allow"
        if self.secret_key and key not in self.client_keys:
            return "its key is not in control.client_keys"
        return None

    def _allows_address(self, address: str) -> bool:
        try:
            peer = ipaddress.ip_address(address)
        except ValueError:
            return False
        peer = getattr(peer, "ipv4_mapped", None) or peer
        return any(peer in network for network in self.networks)


class Gatekeeper:
    """Answers ZeroMQ's questions about new connections (RFC 27, ZAP).

    It must be created before a guarded socket is bound, or ZeroMQ lets everyone in. pyzmq's own
    authenticator is not used: it cannot match networks, and nobody would notice if its task died.
    """

    def __init__(self, context: zmq.asyncio.Context, access: Access) -> None:
        self._access = access
        self._socket = context.socket(zmq.REP)
        self._socket.bind(_ZAP_ENDPOINT)
        self._log_once = functools.lru_cache(_MAX_LOGGED_PEERS)(_log_refusal)

    async def run(self) -> None:
        while True:
            question = await self._socket.recv_multipart()
            version, request_id, domain, peer, _, mechanism, *credentials = question
            key = credentials[0] if mechanism == b"CURVE" else None
            status = b"200" if self._admit(domain, peer.decode(errors="replace"), key) else b"400"
            await self._socket.send_multipart([version, request_id, status, b"", b"", b""])

    def _admit(self, domain: bytes, address: str, key: bytes | None) -> bool:
        access = replace(self._access, networks=()) if domain == _IPC_DOMAIN else self._access
        if objection := access.objection(address, key):
            self._log_once(address, objection)
        return objection is None


def _log_refusal(address: str, objection: str) -> None:
    log.warning("Turned away a client at %s: %s", address, objection)
