"""The install page's second CCB, beside the shipped first one."""

import re
import shutil

from ccbmgr.daemon.config import load_config
from tests.support.tools import REPO, run
from tests.vm.manual import blocks


def test_it_is_valid_and_shares_no_port_with_the_first(tmp_path):
    toml, commands = blocks("A second CCB")
    shutil.copytree(REPO / "cabling", tmp_path / "cabling")
    path = tmp_path / "config" / re.search(r"--config \S*/(\S+)", commands)[1]
    path.parent.mkdir()
    path.write_text(toml)
    checked = run("check-config", path)
    assert (checked.exit_code, "Rcvr68_92:J12" in checked.stdout) == (0, True), checked.output

    first, second = load_config(REPO / "config/telescope.toml"), load_config(path)
    assert set(re.findall(r"@(\w+)", commands)) == {second.device, path.stem}
    addresses = [url for c in (first, second) for url in (c.control.requests, c.control.events)]
    assert len(set(addresses)) == 4
    assert (
        re.search(r"PORT=\d+", commands)[0]
        not in (REPO / "systemd/ccbmgr-web@.service").read_text()
    )
