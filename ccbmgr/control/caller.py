"""Names whoever made a call, for the log.

Our client gives its user, host and pid in a frame of the request's envelope. It does not use the
request itself, because an older daemon refuses unknown fields but returns the envelope unread.
"""

import getpass
import os
import socket
from collections.abc import Iterable

from ccbmgr.base.text import printable

MAX_CLAIM_CHARACTERS = 80
_PREFIX = b"caller="


def own_claim() -> bytes:
    """The envelope frame in which this process says who it is."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a uid with no name, as in a container
        user = str(os.getuid())
    return _PREFIX + os.fsencode(f"{user}@{socket.gethostname()}, pid {os.getpid()}")


def is_same_user(caller: str, other: str) -> bool:
    """Whether two of `name_caller`'s names differ at most in their process."""
    return caller.partition(", pid ")[0] == other.partition(", pid ")[0]


def name_caller(address: str, envelope: Iterable[bytes]) -> str:
    """The caller's address, followed in brackets by its own claim, which is not verified."""
    for frame in envelope:
        if frame.startswith(_PREFIX):
            claim = frame.removeprefix(_PREFIX)[:MAX_CLAIM_CHARACTERS].decode(errors="replace")
            return f"{address} ({printable(claim)[:MAX_CLAIM_CHARACTERS]})"
    return address
