"""Writes files so that a crash leaves either the old state or the new, and never a mixture."""

import contextlib
import errno
import fcntl
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from ccbmgr.base.errors import DiskError, cause_of

# The errors of a network file system whose server has been unreachable, or has lost our lock.
_TEMPORARY_ERRNOS = frozenset(
    {errno.EIO, errno.ESTALE, errno.ENOLCK, errno.EAGAIN, errno.ETIMEDOUT, errno.EHOSTDOWN}
)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the operating system's errors into a DiskError that names `path`."""
    try:
        yield
    except OSError as error:
        temporary = error.errno in _TEMPORARY_ERRNOS
        raise DiskError(f"cannot write {path}: {cause_of(error)}", temporary) from None


def write_at(fd: int, data: bytes | memoryview, offset: int) -> None:
    """Write all of `data`, even if the system accepts only part of it at a time."""
    rest = memoryview(data)
    while rest:
        written = os.pwrite(fd, rest, offset)
        rest, offset = rest[written:], offset + written


def sync_folder(folder: Path) -> None:
    """Make the names in `folder` survive a power cut. Syncing a file does not sync its name."""
    fd = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def make_folder(folder: Path) -> None:
    """Make `folder` and any missing parents, and sync each of them."""
    if not folder.is_dir():
        make_folder(folder.parent)
        try:
            folder.mkdir(exist_ok=True)
        except FileExistsError:
            raise NotADirectoryError(errno.ENOTDIR, f"{folder} is not a folder") from None
        sync_folder(folder.parent)


def draft_of(path: Path) -> Path:
    """The hidden name under which `path` is written until it is complete."""
    return path.with_name(f".{path.name}.part")


def remove_temporary_names(path: Path) -> None:
    """Remove the other names that a crash can leave for `path`: its draft, and NFS's `.nfsXXXX`."""
    with contextlib.suppress(OSError):
        draft_of(path).unlink(missing_ok=True)
        if path.stat().st_nlink > 1:
            for other_name in path.parent.glob(".nfs*"):
                if other_name.samefile(path):
                    other_name.unlink()


def open_locked(path: Path) -> int:
    """Open and lock a file for writing. Raises OSError if it is already locked.

    The lock tells other programs that the file is being written. It ends when this process does.
    """
    fd = os.open(path, os.O_RDWR)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(fd)
        raise
    return fd


def create(path: Path, content: bytes) -> int:
    """Create `path` with all of `content` at once, and return its locked descriptor."""
    with _draft(path, content) as draft, contextlib.ExitStack() as on_failure:
        os.link(draft, path)  # unlike a rename, a link never overwrites a file
        on_failure.callback(path.unlink)  # so that another attempt can succeed
        # Open it by its final name. If the draft were removed while open, NFS would keep it as a
        # file named `.nfsXXXX`.
        fd = os.open(path, os.O_RDWR)
        on_failure.callback(os.close, fd)
        fcntl.flock(fd, fcntl.LOCK_EX)  # wait, since a reader may be testing the lock
        draft.unlink()
        sync_folder(path.parent)
        on_failure.pop_all()
    return fd


def write_file(path: Path, content: bytes | Iterable[bytes], *, replace: bool = False) -> None:
    """Write a whole file at once, or raise DiskError. It overwrites only with `replace`."""
    with writing(path):
        with _draft(path, content) as draft:
            (os.replace if replace else os.link)(draft, path)
        sync_folder(path.parent)


@contextlib.contextmanager
def _draft(path: Path, content: bytes | Iterable[bytes]) -> Iterator[Path]:
    """Write and sync `content` under the draft's name, and remove that name after the block."""
    make_folder(path.parent)
    draft = draft_of(path)
    draft.unlink(missing_ok=True)
    try:
        with draft.open("xb", buffering=0) as file:
            size = 0
            for piece in [content] if isinstance(content, bytes) else content:
                write_at(file.fileno(), piece, size)
                size += len(piece)
            os.fsync(file.fileno())
        yield draft
    finally:
        draft.unlink(missing_ok=True)
