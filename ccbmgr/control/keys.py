"""Makes and reads CURVE key files, in ZeroMQ's own certificate format."""

import os
import re
import struct
from pathlib import Path

import zmq
from zmq.utils import z85

from ccbmgr.base.errors import ConfigError, cause_of

_Z85_KEY_LENGTH = 40


def make_keys(folder: Path, name: str) -> tuple[Path, Path]:
    """Write NAME.key, and NAME.key_secret that only its owner can read. Never overwrite one."""
    from zmq.auth import create_certificates  # imported late, since it is slow to load

    if not re.fullmatch(r"\w[\w.-]*", name, re.ASCII):
        raise ConfigError(f"a key's name is letters, digits, _, . and -, not {name!r}")
    public, secret = folder / f"{name}.key", folder / f"{name}.key_secret"
    try:
        for path in (public, secret):
            if os.path.lexists(path):
                raise ConfigError(f"{path} exists, and a key is never overwritten")
        folder.mkdir(parents=True, exist_ok=True)
        secret.touch(0o600, exist_ok=False)
        create_certificates(folder, name)
    except OSError as error:
        raise ConfigError(f"cannot write keys in {folder}: {cause_of(error)}") from None
    return public, secret


def read_public_key(path: Path) -> bytes:
    return _read(path)[0]


def read_key_pair(path: Path) -> tuple[bytes, bytes]:
    """Return the public key and the secret key."""
    _, secret = _read(path)
    if secret is None:
        raise ConfigError(f"{path} holds no secret key; give the .key_secret file")
    return zmq.curve_public(secret), secret


def _read(path: Path) -> tuple[bytes, bytes | None]:
    from zmq.auth import load_certificate

    try:
        path.open("rb").close()  # to get the real cause, since pyzmq only says "invalid"
        public, secret = load_certificate(path)
        for key in (public, secret or public):
            if len(key) != _Z85_KEY_LENGTH or not z85.decode(key):
                raise ValueError
    except OSError as error:
        raise ConfigError(f"cannot read the key {path}: {cause_of(error)}") from None
    except (ValueError, LookupError, struct.error):
        raise ConfigError(f"{path} is not a key file; `ccbmgr keygen` makes them") from None
    return public, secret
