"""Who may command the daemon and hear its events."""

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
    """With keys and addresses both given, a client needs both.

    Over ipc a client has no address, and the permissions of the socket's file stand in for one.
    """

    secret_key: bytes | None = None
    client_keys: frozenset[bytes] = frozenset()  # in binary
    networks: tuple[Network, ...] = ()

    def guard(self, socket: zmq.Socket[bytes] | zmq.asyncio.Socket, ipc: bool = False) -> None:
        """Make a socket, not yet bound, ask the gatekeeper about each connection."""
        if self.secret_key:
            socket.curve_server = True
            socket.curve_secretkey = self.secret_key
        if self.secret_key or self.networks:
            socket.zap_domain = _IPC_DOMAIN if ipc else b"ccbmgr"

    def objection(self, address: str, key: bytes | None) -> str | None:
        if self.networks and not self._lists(address):
            return "its address is not in control.allow"
        if self.secret_key and key not in self.client_keys:
            return "its key is not in control.client_keys"
        return None

    def _lists(self, address: str) -> bool:
        try:
            peer = ipaddress.ip_address(address)
        except ValueError:
            return False
        peer = getattr(peer, "ipv4_mapped", None) or peer
        return any(peer in network for network in self.networks)


class Gatekeeper:
    """Answers ZeroMQ's questions about new connections (RFC 27, ZAP).

    pyzmq's own authenticator knows no networks, and runs in a task whose death nobody would see.
    It must exist before a guarded socket is bound, or ZeroMQ lets everyone in.
    """

    def __init__(self, context: zmq.asyncio.Context, access: Access) -> None:
        self._access = access
        self._socket = context.socket(zmq.REP)
        self._socket.bind(_ZAP_ENDPOINT)
        self._logged: set[tuple[str, str]] = set()

    async def run(self) -> None:
        while True:
            question = await self._socket.recv_multipart()
            version, request_id, domain, peer, _, mechanism, *proof = question
            address = peer.decode(errors="replace")
            access = replace(self._access, networks=()) if domain == _IPC_DOMAIN else self._access
            objection = access.objection(address, proof[0] if mechanism == b"CURVE" else None)
            if objection:
                self._log_once(address, objection)
            status = b"400" if objection else b"200"
            await self._socket.send_multipart([version, request_id, status, b"", b"", b""])

    def _log_once(self, address: str, objection: str) -> None:
        if len(self._logged) >= _MAX_LOGGED_PEERS:
            self._logged.clear()
        if (address, objection) not in self._logged:
            self._logged.add((address, objection))
            log.warning("Turned away a client at %s: %s", address, objection)
