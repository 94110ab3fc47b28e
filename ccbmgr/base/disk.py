"""Putting bytes on disk so that a crash leaves either the old state or the new."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from ccbmgr.base.errors import DiskError, cause_of


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the operating system's errors into a DiskError that names `path`."""
    try:
        yield
    except OSError as error:
        raise DiskError(f"cannot write {path}: {cause_of(error)}") from None


def write_at(fd: int, data: bytes | memoryview, offset: int) -> None:
    rest = memoryview(data)
    while rest:
        written = os.pwrite(fd, rest, offset)
        rest, offset = rest[written:], offset + written


def sync_folder(folder: Path) -> None:
    fd = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def make_folder(folder: Path) -> None:
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)


def draft_of(path: Path) -> Path:
    """The hidden name under which `path` is written until it is whole."""
    return path.with_name(f".{path.name}.part")


def create(path: Path, content: bytes, *, replace: bool = False) -> int:
    """Make `path` appear with all of `content` at once. Returns its descriptor, locked.

    The lock tells `recover` that the file is being written. It dies with its process.
    """
    make_folder(path.parent)
    draft = draft_of(path)
    draft.unlink(missing_ok=True)
    fd = os.open(draft, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
    try:
        try:
            fcntl.flock(fd, fcntl.LOCK_EX)
            write_at(fd, content, 0)
            os.fsync(fd)
            (os.replace if replace else os.link)(draft, path)  # link never overwrites
        finally:
            draft.unlink(missing_ok=True)
        sync_folder(path.parent)
    except OSError:
        os.close(fd)
        raise
    return fd


def write_file(path: Path, content: bytes, *, replace: bool = False) -> None:
    with writing(path):
        os.close(create(path, content, replace=replace))
