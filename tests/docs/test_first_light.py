"""Follows "First light" with the shipped configuration, against a simulator with hidden faults."""

import re
import shlex
import shutil
import subprocess

from ccbmgr import Client
from tests.support.site import free_port
from tests.support.tools import REPO, connected, wait_until

PAGE = (REPO / "docs/real-server.md").read_text()
FITS_KEYS, SENSOR_TABLE = re.findall(r"(?s)```toml\n(.*?)```", PAGE)


def command(name):
    """The arguments of the page's first command of this name."""
    return shlex.split(re.search(rf"ccbmgr ({name}\b[^`\n]*)", PAGE)[1])


class Engineer:
    def __init__(self, site, faults):
        self.site, self.config = site, site.folder / "config/telescope.toml"
        for name in ("config", "cabling"):
            shutil.copytree(REPO / name, site.folder / name)
        for key, value in re.findall(r"(\w+) = (.*)", FITS_KEYS):
            self.set(key, value)
        site.start_sim(*command("sim")[1:], "--speed=max", *(f"--fault={f}" for f in faults))
        self.url = f"tcp://127.0.0.1:{free_port()}"
        self.set("url", '"../console"')
        self.set("control_port", site.server_ports[0])
        self.set("telemetry_port", f"{site.server_ports[1]}\ntimeout = 20\nclock_tolerance = 3")
        self.set("requests", f'"{self.url}"')
        self.set("events", '"tcp://127.0.0.1:*"')
        self.set("keep_free_mb", 0)
        self.set("warn_free_mb", 0)
        self.add("[monitor]\nstale_after = 30")
        site.client = connected(Client(site.first_line(site.spawn(*command("serve"))), timeout=20))
        site.wait_state("Ready")

    def set(self, key, value):
        text, count = re.subn(rf"(?m)^{key} = .*", f"{key} = {value}", self.config.read_text())
        assert count == 1, key
        self.config.write_text(text)

    def add(self, table):
        self.config.write_text(f"{self.config.read_text()}\n{table}\n")

    def reload(self):
        said = self.run(*command("reload"), "--url", self.url)
        assert "(was " in said
        assert "restart" not in said

    def run(self, *arguments):
        return self.site.spawn(*arguments, stderr=subprocess.STDOUT).stdout.read()

    def scan(self, *more):
        """Take the page's scan, and return its file."""
        with self.site.clock.held():  # so that it is armed before its second comes
            process = self.site.spawn(*command("scan"), *more, "--url", self.url)
            self.site.wait_state("Committed")
        return process.stdout.read().splitlines()[-1]

    def wait_message(self, message_id):
        return wait_until(lambda: self.site.messages().get(message_id))

    def past_message(self, message_id):
        """For a message that clears soon after the scan, perhaps before the command has exited."""
        messages = self.site.client.get_report()["messages"]
        return next(message["text"] for message in messages if message["id"] == message_id)

    def cal_steps(self, path):
        """The XL and YR steps of ports 9 and 13, as `inspect` shows them beside their labels."""
        rows = re.findall(r"(?m)^ +(?:9|13) +Rcvr26_40 feed.*GHz(.*)", self.run("inspect", path))
        return [float(step) for row in rows for step in re.findall(r"[-+]\d+\.\d\b", row)]


def test_four_faults_at_once_are_found_and_mended(site):
    hidden = ("stamp-end", "jitter=0.00004", "swapped-diodes", "renamed-monitor")
    engineer = Engineer(site, [*hidden, "monitor=temp_master:95"])
    assert "feed 1 R" in engineer.run(*command("check-config"))
    assert "master_temp" in engineer.wait_message("monitor.no_limits")

    path = engineer.scan()
    assert 'server.stamp = "end"' in engineer.wait_message("scan.late")
    assert "time_tolerance" in engineer.past_message("data.time")
    assert [step > 0 for step in engineer.cal_steps(path)] == [True, False, False, True]

    engineer.add(SENSOR_TABLE)
    engineer.add("[quality]\ntime_tolerance = 0.0001")
    engineer.set("stamp", '"end"')
    engineer.set("cal_a", '"YR"')
    engineer.reload()
    path = engineer.scan()
    assert [step > 0 for step in engineer.cal_steps(path)] == [False, True, True, False]
    assert site.client.get_status()["last_scan"]["troubles"].keys() == {"sensor.master_temp"}
    assert site.spawn("verify", path).wait() == 0
    assert " control sent StartScan " in (site.folder / "link.trace").read_text()


def test_a_selector_and_a_slave_map_that_are_wrong(site):
    engineer = Engineer(site, ["no-switching", "slave-map=3,2,1,0"])
    assert engineer.cal_steps(engineer.scan()) == []
    assert site.client.get_status()["last_scan"]["troubles"].keys() == {"data.no_switching"}
    own_feed_rose = [step > 100 for step in engineer.cal_steps(engineer.scan("swtype=none"))]
    assert own_feed_rose == [False, True, True, False]

    site.tell_sim("unplugged=9")
    assert "No signal on port 9" in engineer.wait_message("data.no_signal")
    site.tell_sim("clear unplugged")
    wait_until(lambda: "data.no_signal" not in site.messages())

    site.tell_sim("slave=0")
    assert "ports 13, 14, 15, 16" in engineer.wait_message("data.no_signal")
    engineer.set("slaves", [3] * 4 + [2] * 4 + [1] * 4 + [0] * 4)
    engineer.reload()
    assert "ports 13, 14, 15, 16" in engineer.wait_message("data.slave")
    wait_until(lambda: "data.no_signal" not in site.messages())
