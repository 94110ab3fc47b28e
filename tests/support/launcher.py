"""A process that imports `ccbmgr` once, and then forks a copy of itself for each command.

Importing takes half a second of CPU, and the tests start hundreds of processes. Each copy runs
`ccbmgr`'s own `main`, with its own files, signals and exit status. It differs from a process that
was started afresh in two ways: the test can hold its clock, and it waits longer for the disk.

`tests.support.forking` is the other end of this program's standard input.
"""

import gc
import importlib
import json
import os
import socket
import sys
from pathlib import Path

from ccbmgr.base import worker
from ccbmgr.base.times import Clock
from ccbmgr.cli.main import cli, main
from ccbmgr.daemon.recording import restart
from ccbmgr.daemon.recording.state_file import StateFile
from tests.support.clocks import HoldableClock

DISK_PATIENCE_S = 30.0


def preload():
    for command in ("serve", "sim", "coordinator", "scan"):
        cli.get_command(None, command)
    importlib.import_module("ccbmgr.daemon.observatory.startup")
    gc.freeze()  # or each copy's collector would touch, and so duplicate, all of this memory


def fork_for_each_request(tests):
    """Return only in a new process, with the request and the three standard streams for it."""
    while True:
        request, streams, _, _ = socket.recv_fds(tests, 2**16, 3)
        if not request:
            sys.exit()
        if go_between := os.fork():
            os.waitpid(go_between, 0)
            tests.sendall(b"\n")
            for stream in streams:
                os.close(stream)
        elif copy := os.fork():
            # By ending, the go-between leaves the copy for the test's process to adopt.
            tests.sendall(b"%d" % copy)
            os._exit(0)
        else:
            return json.loads(request), streams


def take_streams(streams):
    for number, (name, stream) in enumerate(
        zip(("stdin", "stdout", "stderr"), streams, strict=True)
    ):
        os.dup2(stream, number)
        os.close(stream)
        by_line = 1 if name == "stderr" else -1
        file = open(number, "w" if number else "r", by_line, closefd=False)  # noqa: SIM115
        setattr(sys, name, file)
        setattr(sys, f"__{name}__", file)


def stop_racing_the_host(clock_path):
    clock = HoldableClock(clock_path)
    Clock.now = lambda _: clock.now()
    Clock.monotonic = lambda _: clock.monotonic()
    worker.PATIENCE_S = DISK_PATIENCE_S
    restart.LOCK_WAITS_S = [0.1] * round(DISK_PATIENCE_S / 0.1)
    StateFile.saved.__defaults__ = (DISK_PATIENCE_S,)  # so a reply always comes after its save


if __name__ == "__main__":
    preload()
    with socket.socket(fileno=os.dup(0)) as tests:
        request, streams = fork_for_each_request(tests)
    take_streams(streams)
    os.chdir(request["folder"])
    os.environ.clear()
    os.environ.update(request["environment"])
    stop_racing_the_host(Path(request["clock"]))
    sys.argv = ["ccbmgr", *request["arguments"]]
    main()
