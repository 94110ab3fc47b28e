"""A night with nobody watching, checked as the manual's crontab checks it."""

import importlib.metadata
import os
import re
import shlex
import subprocess

from tests.support.site import CCBMGR, free_port
from tests.support.tools import REPO, run, wait_until


def test_the_morning_after_a_dead_port_and_a_killed_daemon(site):
    def check():
        return run("status", "--check", "--config", site.config).exit_code

    def mail_from_cron():
        job = re.search(r"(?m)^\*/5 \* \* \* \* (.*)", (REPO / "docs/alarms.md").read_text())[1]
        command = job.replace("/opt/ccbmgr/bin/ccbmgr", shlex.join(CCBMGR))
        environment = os.environ | {"CCBMGR_CONFIG": str(site.config)}
        return subprocess.check_output(["sh", "-c", command], env=environment, text=True)

    def alarms():
        return {alarm["id"]: alarm["count"] for alarm in site.client.get_status()["alarms"]}

    site.requests = f"tcp://127.0.0.1:{free_port()}"
    site.start()
    site.scan(selftest=False)
    assert (check(), mail_from_cron()) == (0, "")

    site.tell_sim("dead=10")
    wait_until(lambda: "data.no_signal" in site.messages())
    paths = [site.scan(selftest=False)["path"] for _ in range(2)]
    site.tell_sim("clear dead")
    wait_until(lambda: "data.no_signal" not in site.messages())
    site.scan(selftest=False)
    site.kill_daemon()
    assert check() == 2
    site.start_daemon()
    site.scan(selftest=False)

    assert site.client.get_status()["status"] == "clear"
    assert alarms() == {"data.no_signal": 1, "scan.repeat": 2}
    assert check() == 2
    assert re.fullmatch(r"CCB CRITICAL: .*No signal on port 10.*\n", mail_from_cron())
    assert run("ack", "--config", site.config).exit_code == 0
    assert (check(), mail_from_cron()) == (0, "")
    assert [scan["path"] for scan in site.client.get_report()["scans"] if scan["repeat"]] == paths


def test_a_restart_raises_no_alarm_for_a_fault_that_was_acknowledged(site):
    site.start(sim=("--fault", "dead=10"))
    wait_until(site.client.ack)
    for end in (site.daemon.terminate, site.kill_daemon):
        end()
        site.daemon.wait(30)
        site.start_daemon()
        wait_until(lambda: "data.no_signal" in site.messages())
        assert site.client.get_status()["alarms"] == []


def test_a_shutdown_does_not_forget_that_a_lost_link_was_acknowledged(site):
    site.start_daemon(state=None)
    wait_until(site.client.ack)
    site.daemon.terminate()
    site.daemon.wait(30)
    site.start_daemon(state=None)
    wait_until(lambda: "link" in site.messages())
    assert site.client.get_status()["alarms"] == []


def test_the_first_line_of_the_log_has_the_version(site):
    site.configure()
    site.start_daemon(state=None)
    first_line = wait_until(site.log.read_text).splitlines()[0]
    assert f"ccbmgr {importlib.metadata.version('ccbmgr')}" in first_line
