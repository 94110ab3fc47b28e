"""Who made a call, in words for the log.

Our client says who it is in a frame of the request's envelope. Any daemon hands the envelope back
unread, whereas it would refuse a request with a field that it does not know.
"""

import getpass
import os
import socket
from collections.abc import Iterable

from ccbmgr.base.text import printable

MAX_CLAIM_CHARACTERS = 80
_MARK = b"caller="


def own_claim() -> bytes:
    """The frame that names this process."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a uid with no name, as in a container
        user = str(os.getuid())
    return _MARK + os.fsencode(f"{user}@{socket.gethostname()}, pid {os.getpid()}")


def name_caller(address: str, envelope: Iterable[bytes]) -> str:
    """The address, which is known, and then in brackets what the client claims."""
    for frame in envelope:
        if frame.startswith(_MARK):
            claim = frame[len(_MARK) : len(_MARK) + MAX_CLAIM_CHARACTERS].decode(errors="replace")
            return f"{address} ({printable(claim)[:MAX_CLAIM_CHARACTERS]})"
    return address
