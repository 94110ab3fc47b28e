"""The serial console, on real pseudo-terminals."""

import contextlib
import os
import random
import shutil
import socket
import termios
import tty

import pytest
import serial

from ccbmgr.link.console import MAX_LINE_BYTES, ConsoleReader, LineSplitter
from tests.support.blackout import black_out, probe_quickly
from tests.support.scans import check_pattern_scan
from tests.support.tools import run, wait_until


class Cable:
    """A serial line that can be unplugged, and plugged in again under the same name."""

    def __init__(self, path):
        self.path = path
        self.plug_in()

    def plug_in(self):
        self.far, self.near = os.openpty()
        tty.setraw(self.near)
        self.path.symlink_to(os.ttyname(self.near))

    def unplug(self):
        self.path.unlink()
        os.close(self.far)
        os.close(self.near)

    def send(self, data):
        with open(self.far, "wb", closefd=False) as line:
            line.write(data)


@pytest.fixture
def cable(tmp_path):
    cable = Cable(tmp_path / "tty")
    yield cable
    cable.unplug()


@pytest.fixture
def rig(cable, make_rig):
    rig = make_rig(f"console.url = '{cable.path}'")
    say(rig, cable, "login:")
    return rig


def texts(rig):
    return [line["text"] for line in rig.client.get_console()["lines"]]


def say(rig, cable, text):
    """Until it is heard, since opening a port throws away what is waiting on it."""
    wait_until(lambda: cable.send(f"{text}\r\n".encode()) or text in texts(rig))


def test_lines_are_recorded_with_times_and_quoted_when_the_link_is_lost(rig, cable):
    cable.send(b"eth0: link down\r\nKernel panic")
    wait_until(lambda: texts(rig)[-2:] == ["eth0: link down", "Kernel panic"])
    stamp = rig.client.get_console()["lines"][-1]["time"]
    record = rig.folder / "logs" / "CCB26_40-console.log"
    wait_until(lambda: record.read_text().endswith(f"{stamp} Kernel panic\n"))
    rig.inject("cut=60")
    assert rig.wait_message("link")["text"].endswith("eth0: link down | Kernel panic")
    shown = run("console", "--url", rig.url, "-n", 1, "--no-follow")
    assert shown.stdout == f"{stamp} Kernel panic\n"


def test_binary_noise_and_an_endless_line(rig, cable, monkeypatch):
    monkeypatch.setattr("ccbmgr.daemon.watch.console.FILE_BYTES", 100_000)
    cable.send(random.Random(0).randbytes(20_000) + b"\x1b[2J\x07")
    say(rig, cable, "after the noise")
    assert all(text.isprintable() for text in texts(rig))
    cable.send(b"x" * 1_000_000 + b"\n")
    say(rig, cable, "after the endless line")
    assert len(texts(rig)) == 500
    assert max(map(len, texts(rig))) == MAX_LINE_BYTES

    def recorded():
        with contextlib.suppress(FileNotFoundError):  # it has just become the older file
            both = "".join(path.read_text() for path in rig.folder.glob("logs/*console*"))
            return "endless" in both and both

    assert len(wait_until(recorded)) < 250_000


def test_a_stalled_log_folder_leaves_the_console_live_and_what_it_costs_is_counted(
    make_rig, cable, tmp_path, monkeypatch
):
    monkeypatch.setattr("ccbmgr.daemon.watch.console.QUEUED_LINES", 5)
    record = tmp_path / "logs" / "CCB26_40-console.log"
    record.parent.mkdir()
    os.mkfifo(record)  # to open it is to wait for a reader
    rig = make_rig(f"console.url = '{cable.path}'")
    say(rig, cable, "login:")
    cable.send(b"oops\n" * 20 + b"Kernel panic\n")
    wait_until(lambda: "Kernel panic" in texts(rig))
    assert "log_dir has stalled" in rig.wait_message("disk.console")["text"]
    first = record.rename(tmp_path / "pipe").read_text()
    rig.wait_cleared("disk.console")
    *kept, last = (first + record.read_text()).splitlines()
    heard = rig.client.get_console()["lines"][-1]["number"]
    assert f"({heard - len(kept)} lines were dropped" in last


def wait_recorded(record, text):
    wait_until(lambda: record.is_file() and f" {text}\n" in record.read_text())


def test_the_file_stays_open_and_is_made_again_when_it_or_its_folder_goes(rig, cable, monkeypatch):
    record = rig.folder / "logs" / "CCB26_40-console.log"
    wait_recorded(record, "login:")
    openings, real_open = [], type(record).open

    def counting_open(path, mode="r", *args, **options):
        openings.extend([path] * (path == record and mode == "a"))
        return real_open(path, mode, *args, **options)

    monkeypatch.setattr(type(record), "open", counting_open)
    cable.send(b"one\ntwo\nthree\n")
    wait_recorded(record, "three")
    assert openings == []

    removals = {
        "deleted": record.unlink,
        "renamed": lambda: record.rename(record.with_suffix(".old")),
        "folder gone": lambda: shutil.rmtree(record.parent.rename(rig.folder / "gone"), True),
    }
    for name, remove in removals.items():
        remove()
        cable.send(f"{name}\n".encode())
        wait_recorded(record, name)
        assert len(record.read_text().splitlines()) == 1
    assert len(openings) == len(removals)


def test_a_full_disk_is_reported_and_the_lines_that_it_cost_are_counted(rig, cable):
    record = rig.folder / "logs" / "CCB26_40-console.log"
    cable.send(b"before\n")
    wait_recorded(record, "before")
    record.unlink()
    record.symlink_to("/dev/full")
    cable.send(b"lost\n")
    assert "No space left on device" in rig.wait_message("disk.console")["text"]
    record.unlink()
    cable.send(b"kept\n")
    rig.wait_cleared("disk.console")
    wait_recorded(record, "(1 lines were dropped while this file could not be written)")
    assert record.read_text().splitlines()[0].endswith(" kept")


def test_unplugging_in_mid_scan(rig, cable):
    rig.start(scanLength=600)
    rig.wait_rows(1)
    cable.unplug()
    assert rig.wait_message("console")["level"] == "Warning"
    cable.plug_in()
    say(rig, cable, "back again")
    rig.wait_cleared("console")
    scan = rig.client.stop()["last_scan"]
    assert check_pattern_scan(scan) == list(range(scan["rows"] + scan["missing"]))


def test_an_adapter_that_raises_termios_errors(rig, cable):
    def unplugged(*_):
        raise termios.error(5, "Input/output error")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(serial.Serial, "read", unplugged)
        cable.send(b"wake up\n")
        assert "Input/output error" in rig.wait_message("console")["text"]
    say(rig, cable, "back again")


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("loop://?nonsense", "unknown option: 'nonsense'"),
        ("hwgrep://(", "unterminated subpattern"),
        ("socket://127.0.0.1:port", "Could not open port"),
    ],
)
def test_a_mistyped_url_is_a_warning(make_rig, url, cause):
    rig = make_rig(f"console.url = '{url}'")
    assert cause in rig.wait_message("console")["text"]
    assert rig.status()["state"] == "Ready"


def test_a_port_with_no_file_descriptor_is_read(monkeypatch):
    port = serial.serial_for_url("loop://", timeout=0.01)
    port.write(b"whole\nprompt:")
    monkeypatch.setattr(serial, "serial_for_url", lambda *_, **__: port)
    with reading("loop://") as (lines, problems):
        wait_until(lambda: lines == ["whole", "prompt:"])
    assert problems == [None]


def test_lines_do_not_depend_on_how_the_bytes_arrive():
    data = "one\r\n\r\ntwo\tµ\rthree\xff\n".encode() + b"\xff" + b"y" * (MAX_LINE_BYTES + 1) + b"\n"
    splitter = LineSplitter()
    lines = [line for byte in data for line in splitter.feed(bytes([byte]))]
    assert lines == LineSplitter().feed(data)
    assert lines == ["one", "two     µ", "threeÿ", "\\xff" + "y" * (MAX_LINE_BYTES - 1), "yy"]


def test_the_simulator_s_console_can_be_followed(site):
    site.start(f"console.url = '{site.folder}/tty'", sim=("--console", "tty"))
    follower = site.spawn("console", "--url", site.url)
    wait_until(lambda: site.tell_sim("unknown-frame") or site.client.get_console()["lines"])
    site.tell_sim("cut=60")
    assert any(line.endswith("fault injected: cut\n") for line in follower.stdout)


@contextlib.contextmanager
def reading(url):
    lines, problems = [], []
    reader = ConsoleReader(url, 9600, lines.extend, problems.append)
    reader.start()
    try:
        yield lines, problems
    finally:
        reader.stop()
        reader.join()


def test_a_second_reader_is_refused_until_the_first_has_gone(cable):
    with contextlib.ExitStack() as first:
        lines, problems = first.enter_context(reading(str(cable.path)))
        wait_until(lambda: problems == [None])
        with reading(str(cable.path)) as (stolen, refusals):
            assert "another program" in wait_until(lambda: refusals)[0]
            cable.send(b"whole line\n" * 200)
            wait_until(lambda: "".join(lines) == "whole line" * 200)
            assert stolen == []
            first.close()
            wait_until(lambda: refusals[-1] is None)


def test_a_terminal_server_that_loses_power_is_a_problem_and_is_found_again(monkeypatch):
    probe_quickly(monkeypatch)
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(30)
        url = f"socket://127.0.0.1:{server.getsockname()[1]}"
        with reading(url) as (lines, problems), server.accept()[0] as first:
            black_out(first)
            assert "timed out" in wait_until(lambda: [*filter(None, problems)])[0]
            with server.accept()[0] as second:
                wait_until(lambda: second.sendall(b"back\n") or "back" in lines)
