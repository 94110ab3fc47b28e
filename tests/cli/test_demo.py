"""The demo must not wait for a manager that will never come back."""

import subprocess
import sys

import pytest

WRITER = "from ccbmgr.archive.ccb_writer import CcbWriter; CcbWriter.write = lambda *_: 1 / 0"
SIMULATOR = "from ccbmgr.sim.backend import Backend; Backend.due = lambda *_: 1 / 0"


def demo_with_bug(folder, bug, *options):
    program = f"{bug}; from ccbmgr.cli.main import main; main()"
    command = [sys.executable, "-c", program, "demo", *options]
    # A client waits for a restart until 60 s after its scan's end.
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=50)


@pytest.mark.parametrize("options", [[], ["--follow"], ["--web"]], ids=str)
def test_when_its_manager_dies_the_demo_exits_with_the_cause(tmp_path, options):
    demo = demo_with_bug(tmp_path, WRITER, *options)
    assert demo.returncode == 1
    assert "Error: the manager died of ZeroDivisionError('division by zero')" in demo.stderr


def test_when_its_simulator_dies_the_demo_exits_with_the_cause(tmp_path):
    demo = demo_with_bug(tmp_path, SIMULATOR)
    assert demo.returncode == 1
    assert "ZeroDivisionError: division by zero" in demo.stderr
