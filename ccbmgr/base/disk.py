"""Putting bytes on disk so that a crash leaves either the old state or the new."""

import contextlib
import errno
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from ccbmgr.base.errors import DiskError, cause_of

# What a network file system says when its server has been away, or has forgotten our lock.
_TEMPORARY = frozenset(
    {errno.EIO, errno.ESTALE, errno.ENOLCK, errno.EAGAIN, errno.ETIMEDOUT, errno.EHOSTDOWN}
)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the operating system's errors into a DiskError that names `path`."""
    try:
        yield
    except OSError as error:
        temporary = error.errno in _TEMPORARY
        raise DiskError(f"cannot write {path}: {cause_of(error)}", temporary) from None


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


def remove_temporary_names(path: Path) -> None:
    """Remove the other names that a crash can leave for `path`: its draft, and NFS's `.nfsXXXX`."""
    with contextlib.suppress(OSError):
        draft_of(path).unlink(missing_ok=True)
        if path.stat().st_nlink > 1:
            for twin in path.parent.glob(".nfs*"):
                if twin.samefile(path):
                    twin.unlink()


def open_locked(path: Path) -> int:
    """Open a file to write. The lock tells others so, and dies with its process."""
    fd = os.open(path, os.O_RDWR)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(fd)
        raise
    return fd


def create(path: Path, content: bytes) -> int:
    """Make `path` appear with all of `content` at once. Returns its descriptor, locked."""
    with _draft(path, content) as draft, contextlib.ExitStack() as on_failure:
        os.link(draft, path)  # a link never overwrites
        on_failure.callback(path.unlink)  # so that another try can succeed
        # By its own name: NFS keeps a name that is removed while it is open, as `.nfsXXXX`.
        fd = os.open(path, os.O_RDWR)
        on_failure.callback(os.close, fd)
        fcntl.flock(fd, fcntl.LOCK_EX)  # a reader may be testing the lock
        draft.unlink()
        sync_folder(path.parent)
        on_failure.pop_all()
    return fd


def write_file(path: Path, content: bytes, *, replace: bool = False) -> None:
    with writing(path):
        with _draft(path, content) as draft:
            (os.replace if replace else os.link)(draft, path)
        sync_folder(path.parent)


@contextlib.contextmanager
def _draft(path: Path, content: bytes) -> Iterator[Path]:
    """`content`, safe on disk under the draft's name until the block ends."""
    make_folder(path.parent)
    draft = draft_of(path)
    draft.unlink(missing_ok=True)
    try:
        with draft.open("xb", buffering=0) as file:
            write_at(file.fileno(), content, 0)
            os.fsync(file.fileno())
        yield draft
    finally:
        draft.unlink(missing_ok=True)
