"""The progress bar, with standard error on a pseudo-terminal."""

import contextlib
import os
import subprocess
import sys

import pytest
from astropy.io import fits

from tests.support.known_scans import sky_scan

# The wait for the bar is set here, and chunks are small, so that a short scan has many.
PROGRAM = """
import sys
from ccbmgr.cli import main, progress
from ccbmgr.fits import reading
progress.DELAY_S, reading.CHUNK_BYTES = float(sys.argv.pop(1)), 1_000_000
main.main()
"""
HIDE_CURSOR, SHOW_CURSOR, ERASE_LINE = "\x1b[?25l", "\x1b[?25h", "\x1b[2K"


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return sky_scan(tmp_path_factory.mktemp("scan"), 70)


def start(scan, command, delay_s, stderr, term="xterm"):
    places = {"FILE": scan, "PROJECT": scan.parents[1]}
    arguments = [places.get(word, word) for word in command.split()]
    return subprocess.Popen(
        [sys.executable, "-c", PROGRAM, str(delay_s), *arguments],
        stdout=subprocess.PIPE,
        stderr=stderr,
        cwd=scan.parents[2],
        env=os.environ | {"TERM": term, "FORCE_COLOR": "1"},
        text=True,
    )


def on_terminal(scan, command, delay_s=0, term="xterm"):
    """Standard output, and what the terminal was sent."""
    terminal, its_end = os.openpty()
    with start(scan, command, delay_s, its_end, term) as process:
        os.close(its_end)
        shown = b""
        with contextlib.suppress(OSError):  # which is how a terminal says that it was closed
            while data := os.read(terminal, 4096):
                shown += data
        os.close(terminal)
        return process.stdout.read(), shown.decode()


@pytest.mark.parametrize(
    ("command", "what"),
    [
        ("inspect FILE", "rows"),
        ("inspect PROJECT", "files"),
        ("verify FILE", "rows"),
        ("verify PROJECT", "files"),
        ("plot FILE", "rows"),
        ("nod PROJECT", "rows"),
        ("export FILE -o out.csv --overwrite", "rows"),
    ],
)
def test_a_terminal_gets_a_bar_that_is_erased_and_a_pipe_gets_none(scan, command, what):
    output, shown = on_terminal(scan, command)
    assert f"Reading {what}" in shown
    assert "100%" in shown
    assert shown.endswith(ERASE_LINE)
    assert shown.count(HIDE_CURSOR) == shown.count(SHOW_CURSOR)
    assert start(scan, command, 0, subprocess.PIPE).communicate() == (output, "")


@pytest.mark.parametrize("options", [{"delay_s": 3600}, {"term": "dumb"}])
def test_a_quick_command_or_a_dumb_terminal_gets_no_bar(scan, options):
    assert on_terminal(scan, "inspect FILE", **options)[1] == ""


def test_the_bar_is_gone_before_an_error_is_printed(scan):
    with fits.open(scan) as hdus:
        hdus["PORT"].data["SLAVE"][0] = 7
        hdus.writeto(scan.parents[2] / "damaged.fits")
    bar, error = on_terminal(scan, "inspect damaged.fits")[1].rsplit(ERASE_LINE, 1)
    assert bar.rindex(SHOW_CURSOR) > bar.rindex(HIDE_CURSOR)
    assert error.startswith("Error: damaged.fits")
