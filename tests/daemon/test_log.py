"""The daemon's output, with readers that stall or go away."""

import fcntl
import os
import re
import subprocess
import sys
import termios

import pytest

from ccbmgr import Client
from ccbmgr.daemon.log import QUEUED_WRITES
from tests.support.scans import check_pattern_scan
from tests.support.tools import wait_until

LINES = 3 * QUEUED_WRITES
FLOOD = f"""
import logging, sys
from ccbmgr.daemon.log import log_lines_dropped, log_to_stderr
log_to_stderr()
for number in range({LINES}):
    logging.info("line %d", number)
while sys.stdin.readline():
    print(log_lines_dropped(), flush=True)
"""


def flood(stderr):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": stderr}
    process = subprocess.Popen([sys.executable, "-c", FLOOD], text=True, **pipes)
    os.close(stderr)
    return process


def dropped(process):
    print(file=process.stdin, flush=True)
    return int(process.stdout.readline())


@pytest.mark.parametrize("blocking", [True, False])
def test_every_line_is_written_in_order_or_counted_and_the_log_says_so(blocking):
    near, far = os.pipe()
    fcntl.fcntl(far, fcntl.F_SETPIPE_SZ, 4096)
    os.set_blocking(far, blocking)
    with flood(far) as process, open(near) as log:
        lost = dropped(process)
        assert LINES - QUEUED_WRITES - 200 < lost < LINES - QUEUED_WRITES + 1
        numbers = [int(re.search(r"line (\d+)", log.readline())[1]) for _ in range(LINES - lost)]
        assert numbers == sorted(set(numbers))
        assert f"{lost} lines of this log were dropped" in log.readline()


def test_lines_for_a_reader_that_has_gone_are_counted():
    near, far = os.pipe()
    os.close(near)
    with flood(far) as process:
        wait_until(lambda: dropped(process) == LINES)
    assert process.returncode == 0


@pytest.fixture
def stopped_terminal():
    """As after Ctrl-S."""
    far, near = os.openpty()
    termios.tcflow(near, termios.TCOOFF)
    yield {"stdout": near, "stderr": near}
    os.close(far)
    os.close(near)


def test_a_stopped_terminal_holds_up_neither_a_scan_nor_the_exit(site, stopped_terminal):
    site.requests = f"ipc://{site.folder}/requests"
    site.start_sim()
    site.configure()
    daemon = site.spawn("serve", "--config", site.config, **stopped_terminal)
    wait_until((site.folder / "requests").exists)
    site.client = Client(site.requests, timeout=20)
    site.wait_state("Ready")
    assert check_pattern_scan(site.scan(tint=0.005)) == list(range(50))
    daemon.terminate()
    assert daemon.wait(30) == 0


@pytest.mark.parametrize("toml", ["wrong = 1", "fits.data_dir = 'site.toml'"])
def test_a_stopped_terminal_does_not_hold_up_a_failed_start(site, stopped_terminal, toml):
    site.configure(toml)
    assert site.spawn("serve", "--config", site.config, **stopped_terminal).wait(30) == 1
