"""General helpers: waiting for a condition, running programs, and finding outside data."""

import contextlib
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from click.testing import CliRunner

from ccbmgr import NoReply
from ccbmgr.cli.main import cli

REPO = Path(__file__).resolve().parents[2]
FIXTURES = REPO / "tests" / "fixtures"


def wait_until(condition, timeout=30):
    """Call `condition` until it returns something true, and return that."""
    deadline, pause_s = time.monotonic() + timeout, 0.002
    while not (value := condition()):
        assert time.monotonic() < deadline, f"{condition} was still {value!r} after {timeout} s"
        time.sleep(pause_s)
        pause_s = min(2 * pause_s, 0.025)  # most conditions ask a daemon, which costs both sides
    return value


def connected(client):
    """The client, once it has reached its daemon. A call waits only 2 s for a connection."""

    def answers():
        with contextlib.suppress(NoReply):
            return client.get_status()

    wait_until(answers)
    return client


def latest_scan(status):
    """The scan under way, or the last one if it has ended before the test could look."""
    return status["scan"] or status["last_scan"]


def program(name):
    path = shutil.which(name)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


def observatory_file(name):
    """One of the observatory's own files, which are not ours to commit."""
    path = REPO.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the observatory's {path.name} is not at hand")
    return path


def fitsverify(path, warnings=0):
    # Through standard input's name, since cfitsio reads some characters in a path as syntax.
    with open(path, "rb") as file:
        result = subprocess.run(
            [program("fitsverify"), "/dev/stdin"], stdin=file, capture_output=True, text=True
        )
    summary = f"found {warnings} warning(s) and 0 error(s)"
    assert summary in result.stdout, result.stdout + result.stderr


def run(*arguments):
    """Run a `ccbmgr` command in this process. Any exception but an exit fails the test."""
    return CliRunner().invoke(
        cli, [str(argument) for argument in arguments], catch_exceptions=False
    )


def spellings(text):
    """The same file, as different editors save it."""
    commented = "# réglé à 20 °C\n" + text
    return {
        "plain": text.encode(),
        "utf-8 mark": text.encode("utf-8-sig"),
        "utf-16": text.encode("utf-16"),
        "utf-16 big-endian": ("\ufeff" + text).encode("utf-16-be"),
        "utf-16 with no mark": text.encode("utf-16-le"),
        "utf-8 comment": commented.encode(),
        "latin-1 comment": commented.encode("latin-1"),
        "latin-1 next-line in a comment": b"# wait\x85 go\n" + text.encode(),
        "crlf": text.replace("\n", "\r\n").encode(),
        "cr": text.replace("\n", "\r").encode(),
        "tabs": text.replace(" = ", "\t=\t").replace(" -> ", "\t->\t").encode(),
        "blank lines": ("\n \n" + text.replace("\n", "\n\t\n\n")).encode(),
        "no last newline": text.rstrip("\n").encode(),
    }


def any_case_spellings(text):
    return spellings(text) | {"upper": text.upper().encode(), "lower": text.lower().encode()}


def without(*libraries):
    """The `ccbmgr` command, as it runs where these libraries are not installed."""
    hide = f"import sys; sys.modules.update(dict.fromkeys({libraries!r}))"
    return [sys.executable, "-c", f"{hide}; from ccbmgr.cli.main import main; main()"]
