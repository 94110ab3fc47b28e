"""Start a `ccbmgr` command in a few milliseconds, as a copy of `tests.support.launcher`."""

import ctypes
import functools
import json
import os
import socket
import subprocess
import sys
import threading

from tests.support.tools import REPO

PR_SET_CHILD_SUBREAPER = 36

_one_request_at_a_time = threading.Lock()


@functools.cache
def _launcher_of(_pid):
    """A socket to this process's launcher, and the launcher, which ends when the socket closes."""
    # Adopt the copies, so that they can be waited for like any other child.
    assert ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) == 0
    ours, theirs = socket.socketpair()
    with theirs:
        launcher = subprocess.Popen(
            [sys.executable, "-m", "tests.support.launcher"],
            cwd=REPO,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # a fork would not copy its threads
            stdin=theirs,
            stdout=subprocess.DEVNULL,
        )
    return ours, launcher


class ForkedCommand(subprocess.Popen):
    """A Popen of `ccbmgr ARGUMENTS`, whose clock is the HoldableClock at `clock_path`."""

    def __init__(self, arguments, cwd, clock_path, *, stdin, stdout, stderr):
        self._request = {
            "arguments": arguments,
            "folder": str(cwd),
            "clock": str(clock_path),
            "environment": dict(os.environ),
        }
        super().__init__(arguments, stdin=stdin, stdout=stdout, stderr=stderr, text=True)

    def _execute_child(self, *popen_arguments):
        """Replace the step of Popen that forks. It has made the pipes, and does all the rest."""
        pipe_ends = child_in, _, _, child_out, _, child_err = popen_arguments[10:16]
        streams = [n if fd < 0 else fd for n, fd in enumerate((child_in, child_out, child_err))]
        with _one_request_at_a_time:
            launcher, _ = _launcher_of(os.getpid())
            socket.send_fds(launcher, [json.dumps(self._request).encode()], streams)
            with launcher.makefile("rb") as replies:
                reply = replies.readline()
        assert reply.strip(), "the launcher has failed; see its standard error"
        self.pid, self._child_created = int(reply), True
        self._close_pipe_fds(*pipe_ends)
