"""The manual's function for scheduling blocks, run from the manual's own text.

To run it on Python 2.7 as well, set PYTHON2 to an interpreter that has pyzmq.
"""

import os
import re
import subprocess
import sys

import pytest

from tests.support.site import free_port
from tests.support.tools import REPO

MANUAL = (REPO / "docs" / "operating.md").read_text()
FUNCTION = re.search(r"(?s)```python\n(def configure_ccb.*?)```", MANUAL)[1]
PYTHONS = [path for path in (sys.executable, os.environ.get("PYTHON2")) if path]


@pytest.mark.parametrize("python", PYTHONS)
def test_a_block_sets_the_ccb_up_or_fails_with_the_cause(rig, tmp_path, python):
    def run_block(text, url=rig.url, timeout_s=20):
        (tmp_path / "my.conf").write_bytes(text.encode("utf-8-sig"))
        block = f"{FUNCTION}\nconfigure_ccb('my.conf', {url!r}, {timeout_s})"
        return subprocess.run([python, "-c", block], cwd=tmp_path, capture_output=True, text=True)

    done = run_block("receiver = 'Rcvr68_92'  # réglé\r\nbackend = 'CCB'\r\ntint = 0.02\r\ntnit=1")
    assert (done.returncode, rig.client.get_param("tint")) == (0, 0.02), done.stderr
    assert re.match("CCB warning: .*Rcvr68_92", done.stdout)
    assert re.search("ignored these keywords: .*tnit", done.stdout)

    refused = run_block("tint = 0.05\nccb.source = 'é'\n")
    assert re.search("The CCB refused: .*my.conf, line 2: source cannot be", refused.stderr)
    assert (refused.returncode, rig.client.get_param("tint")) == (1, 0.02)

    rig.start(scanLength=600)
    assert run_block("tint = 0.05").returncode == 0
    assert rig.status()["next"]["parameters"] == {"tint": 0.05}

    unanswered = run_block("tint = 0.05", f"tcp://127.0.0.1:{free_port()}", 0.1)
    assert (unanswered.returncode, "does not answer" in unanswered.stderr) == (1, True)
