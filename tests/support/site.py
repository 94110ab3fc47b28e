"""Real `ccbmgr` processes on free loopback ports, in a folder of their own."""

import fcntl
import math
import re
import socket
import subprocess
import sys
import termios
import time

from ccbmgr import Client
from ccbmgr.base.times import iso
from tests.support.clocks import HoldableClock
from tests.support.forking import ForkedCommand
from tests.support.tools import REPO, connected, latest_scan, wait_until

CCBMGR = [sys.executable, "-m", "ccbmgr"]
# A busy host can keep one process from running for seconds, and the daemon would be right to report
# that. A test that is about one of these limits sets it in its own TOML.
PATIENT_LIMITS = {"server.timeout": 20, "server.clock_tolerance": 3, "monitor.stale_after": 30}


_reserved_ports = []


def free_port():
    """A port that refuses connections, and that no other test can be given.

    It stays bound but does not listen, so a server that names it can still take it.
    """
    sock = socket.socket()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind(("127.0.0.1", 0))
    _reserved_ports.append(sock)
    return sock.getsockname()[1]


def unread_bytes(pipe):
    return int.from_bytes(fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)), sys.byteorder)


def next_second(lead_s=0.7):
    """For a start far ahead. For a near one, use `Site.start_scan`, which cannot miss it."""
    return math.ceil(time.time() + lead_s)


class Site:
    """Commands are forked from a launcher, which is quick and lets the test hold their `clock`.

    A command that is given its own `program`, or an option such as `env`, starts afresh instead.
    With `as_shipped`, every command does, and the daemon keeps its default time limits.
    """

    def __init__(self, folder, as_shipped=False):
        self.folder = folder
        self._as_shipped = as_shipped
        self._clock_path = folder / ".clock"
        self.clock = HoldableClock(self._clock_path)
        self.config = folder / "site.toml"
        self.log = folder / "processes.log"
        self.server_ports = None
        self.requests = self.events = "tcp://127.0.0.1:*"
        self.client = None
        self.sim_program = None
        self._processes = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.client:
            self.client.close()
        for process in self._processes:
            with process:
                process.kill()

    def spawn(self, *arguments, program=None, **options):
        with self.log.open("a") as log:
            streams = {"stdout": subprocess.PIPE, "stderr": log, "stdin": subprocess.PIPE}
            arguments, options = list(map(str, arguments)), streams | options
            if program or self._as_shipped or options.keys() != streams.keys():
                command = [*(program or CCBMGR), *arguments]
                process = subprocess.Popen(command, cwd=self.folder, text=True, **options)
            else:
                process = ForkedCommand(arguments, self.folder, self._clock_path, **options)
        self._processes.append(process)
        return process

    def first_line(self, process):
        line = process.stdout.readline().strip()
        assert line, self.log.read_text()
        return line

    def start_sim(self, *options):
        control, telemetry = self.server_ports or (0, 0)
        ports = ("--control-port", control, "--telemetry-port", telemetry)
        self.sim = self.spawn("sim", *ports, "--stdin", *options, program=self.sim_program)
        self.server_ports = tuple(map(int, re.findall(r"\d+", self.first_line(self.sim))))

    def tell_sim(self, order):
        """Return once the simulator has read the order, so that no later command overtakes it."""
        print(order, file=self.sim.stdin, flush=True)
        wait_until(lambda: not unread_bytes(self.sim.stdin))

    def configure(self, toml="", all_ports=False):
        cabling = REPO / "cabling" / "ccb26_40.cabling"
        if all_ports:
            cabling = self.folder / "all.cabling"
            cabling.write_text("".join(f"Rcvr26_40:J{n} -> CCB26_40:J{n}\n" for n in range(1, 17)))
        control, telemetry = self.server_ports = self.server_ports or (free_port(), free_port())
        limits = "".join(
            f"{key} = {seconds}\n"
            for key, seconds in PATIENT_LIMITS.items()
            if not self._as_shipped and key not in toml and f"[{key.partition('.')[0]}]" not in toml
        )
        self.config.write_text(
            f'cabling = "{cabling}"\n{limits}'
            f"server.control_port = {control}\nserver.telemetry_port = {telemetry}\n"
            f'control.requests = "{self.requests}"\ncontrol.events = "{self.events}"\n{toml}'
        )

    def start_daemon(self, state="Ready", **options):
        if not self.config.exists():
            self.configure()
        self.daemon = self.spawn("serve", "--config", self.config, **options)
        self.url = self.first_line(self.daemon)
        if self.client:
            self.client.close()
        self.client = connected(Client(self.url, timeout=20))
        if state:
            self.wait_state(state)

    def start(self, toml="", sim=(), all_ports=False, **options):
        self.start_sim(*sim)
        self.configure(toml, all_ports)
        self.start_daemon(**options)
        return self.client

    def kill_daemon(self):
        with self.daemon:
            self.daemon.kill()

    def messages(self):
        return {message["id"]: message["text"] for message in self.client.get_status()["messages"]}

    def wait_paced(self, condition):
        """Inside `clock.held`, wait while the clock moves 5 ms at each look."""
        return wait_until(lambda: condition() or self.clock.run_to(self.clock.now() + 0.005))

    def wait_state(self, state):
        wait_until(lambda: self.client.get_status()["state"] == state)

    def wait_rows(self, rows):
        wait_until(lambda: latest_scan(self.client.get_status())["rows"] >= rows)

    def start_scan(self, lead_s=None, **parameters):
        """Arm a scan for the first second that the daemon can, or for `lead_s` or more ahead."""
        parameters = {"selftest": True, "scanLength": 0.25} | parameters
        with self.clock.held():  # so the second cannot come before the scan is armed
            start = None if lead_s is None else iso(next_second(lead_s))
            return self.client.start(start, parameters)["scan"]

    def scan(self, **parameters):
        self.start_scan(**parameters)
        return self.client.wait_for_scan(timeout=120)
