"""Disks that stall and fail."""

import contextlib
import os
import threading

import pytest

from ccbmgr.fits.stream import last_header


@contextlib.contextmanager
def stalled(folder="/"):
    """Every sync under `folder` blocks until the block is left.

    It yields an event, which is set once a sync is waiting.
    """
    waiting, released = threading.Event(), threading.Event()

    def stall(real):
        def sync(fd):
            if os.readlink(f"/proc/self/fd/{fd}").startswith(str(folder)):
                waiting.set()
                released.wait()
            real(fd)

        return sync

    with pytest.MonkeyPatch.context() as patch:
        for name in ("fsync", "fdatasync"):
            patch.setattr(os, name, stall(getattr(os, name)))
        try:
            yield waiting
        finally:
            released.set()


@contextlib.contextmanager
def failing(call, code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, call, fail)
        yield


def cut_short(path, rows):
    """Truncate a file a little way after this many rows, or with None, to nothing."""
    with open(path, "r+b") as file:
        at, header = last_header(file.fileno())
        file.truncate(0 if rows is None else at + header.size + rows * header.integer("NAXIS1") + 5)
