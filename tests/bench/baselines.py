"""The flat-out benchmark's source, and the plain programs that the daemon is compared with."""

import contextlib
import os
import socket
import subprocess
import sys
import time

import fitsio
import numpy as np
import zmq

from ccbmgr.instrument.setup import Setup
from ccbmgr.link import codec

SETUP = Setup(integ_period=2, cal_off_integs=16, XL_on_integs=3, YR_on_integs=3)
ROW = np.dtype(
    [
        ("DMJD", "f8"),
        *((f"SLAVEOK{slave}", "?") for slave in range(4)),
        ("USABLE", "i2"),
        ("CALA", "?"),
        ("CALB", "?"),
        ("OVRFLOW", "?", (4, 16)),
        ("DATA", "u4", (4, 16)),
    ]
)


@contextlib.contextmanager
def flat_out_scan(ports):
    """The telemetry stream of a simulator, from the first integration of a scan."""
    with contextlib.ExitStack() as stack:
        control, telemetry = (
            stack.enter_context(socket.create_connection(("127.0.0.1", port))) for port in ports
        )
        for command in (*codec.setup_commands(SETUP, "XL"), codec.StartScan(1, 0)):
            control.sendall(codec.encode(codec.Request(1, command)))
        stream = stack.enter_context(telemetry.makefile("rb"))
        while (frame := read_frame(stream))[5] != 0x90 or frame[18:22] == bytes(4):
            pass
        yield stream
        control.sendall(codec.encode(codec.Request(1, codec.StopScan())))


def read_frame(stream):
    length = stream.read(4)
    return length + stream.read(int.from_bytes(length) - 4)


def source_rate(ports, rows):
    """Rows a second into a reader that throws them away."""
    with flat_out_scan(ports) as stream:
        began = time.perf_counter()
        for _ in range(rows // 1000):
            stream.read(1000 * codec.INTEGRATION_BYTES)
        return rows / (time.perf_counter() - began)


def _close(file, path):
    file[-1].write_checksum()
    file.close()
    with open(path, "rb") as closed:
        os.fsync(closed.fileno())


def bare_fitsio_rate(path, rows):
    """Rows a second with no socket and no commits: append by 1,000, checksum, fsync."""
    batch = np.zeros(1000, ROW)
    batch["DATA"] = np.random.default_rng(0).integers(0, 2**32, batch["DATA"].shape)
    began = time.perf_counter()
    file = fitsio.FITS(str(path), "rw", clobber=True)
    file.create_table_hdu(dtype=ROW)
    for _ in range(rows // len(batch)):
        file[-1].append(batch)
    _close(file, path)
    return rows / (time.perf_counter() - began)


def row_at_a_time_rate(ports, path, rows):
    """Rows a second for a loop that receives, converts and appends each integration alone."""
    with flat_out_scan(ports) as stream:
        began = time.perf_counter()
        file = fitsio.FITS(str(path), "rw", clobber=True)
        file.create_table_hdu(dtype=ROW)
        row, done = np.zeros(1, ROW), 0
        while done < rows:
            if (frame := read_frame(stream))[5] == 0x90:
                mjd, second, ns = np.frombuffer(frame, ">u4", 3, 6).tolist()
                flags = int.from_bytes(frame[26:28])
                words = np.frombuffer(frame, ">u4", 64, 28).reshape(16, 4).T
                bits = [flags >> bit & 1 for bit in (4, 5, 6, 7, 2, 0, 1)]
                row[0] = (mjd + (second + ns / 1e9) / 86400, *bits, words == 2**32 - 1, words)
                file[-1].append(row)
                done += 1
        _close(file, path)
        return rows / (time.perf_counter() - began)


ECHO = """
import zmq
socket = zmq.Context().socket(zmq.REP)
print(socket.bind_to_random_port("tcp://127.0.0.1"), flush=True)
while True:
    socket.send(socket.recv())
"""


@contextlib.contextmanager
def bare_echo():
    """A call to a process that does nothing else, which shows the machine's own delays."""
    with (
        subprocess.Popen([sys.executable, "-c", ECHO], stdout=subprocess.PIPE) as server,
        zmq.Context.instance().socket(zmq.REQ) as caller,
    ):
        try:
            caller.connect(f"tcp://127.0.0.1:{int(server.stdout.readline())}")
            yield lambda: caller.send(b"x") or caller.recv()
        finally:
            server.kill()
