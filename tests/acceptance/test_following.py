"""Following, with real `sim`, `coordinator` and `serve` processes."""

import os
import resource
import subprocess

import pytest
import zmq

import ccbmgr
from ccbmgr.base.times import iso
from ccbmgr.ygor.endpoints_file import Endpoints
from tests.support.followed import follow_scans, start_stand_in, tell_stand_in
from tests.support.site import next_second
from tests.support.tools import run, wait_until, without
from tests.support.ygor import answering, bare_socket, listing, serving


def test_scans_in_a_row_have_every_row_and_the_coordinators_values(site):
    site.start(start_stand_in(site))
    assert len(follow_scans(site, 3, lead_s=2)) == 3
    site.daemon.terminate()
    site.stand_in.terminate()
    assert (site.daemon.wait(), site.stand_in.wait()) == (0, 0)


def test_a_scan_that_is_resumed_after_a_crash_still_ends_with_the_coordinators(site):
    site.start(start_stand_in(site))
    tell_stand_in(site, "scan scanLength=600")
    site.wait_state("Running")
    site.wait_rows(1)
    site.kill_daemon()
    site.start_daemon("Running")
    site.wait_rows(site.client.get_status()["scan"]["rows"] + 1)  # only then has it resumed
    wait_until(lambda: following_state(site) == "Running")
    tell_stand_in(site, "stop")
    assert site.client.wait_for_scan(timeout=30)["end"] == "stopped"
    assert len(list(site.folder.glob("data/*/CCB26_40/*.fits"))) == 1


def following_state(site):
    return site.client.get_status()["following"]["state"]


def test_a_clean_restart_while_committed_loses_nothing(site):
    site.start(start_stand_in(site))
    wait_until(lambda: following_state(site))
    with site.clock.held():
        start_s = int(site.clock.now()) + 2
        tell_stand_in(site, f"scan scanLength=0.5 lead=60 start={iso(start_s)}")
        wait_until(lambda: following_state(site) == "Committed")
        site.wait_state("Committed")
        site.daemon.terminate()
        assert site.daemon.wait() == 0
        site.start_daemon("Committed")
        wait_until(lambda: "Linked to" in site.log.read_text().rpartition("takes calls")[2])
        site.clock.run_to(start_s + 0.25)  # a scan that is never seen to run is in doubt
        wait_until(lambda: following_state(site) == "Running")
    scan = site.client.wait_for_scan(timeout=30)
    assert (scan["end"], scan["rows"], scan.get("troubles")) == ("complete", 100, None)


def test_a_clean_restart_in_mid_scan_costs_only_a_gap(site):
    site.start(start_stand_in(site))
    tell_stand_in(site, "scan scanLength=600")
    site.wait_state("Running")
    site.wait_rows(1)
    tell_stand_in(site, "stage start=0")
    site.daemon.terminate()
    assert site.daemon.wait() == 0
    site.start_daemon("Running")
    rows = site.client.get_status()["scan"]["rows"] + 100
    with site.clock.held():  # or a stall at the stop would put the last rows in doubt
        site.wait_paced(lambda: site.client.get_status()["scan"]["rows"] >= rows)
        tell_stand_in(site, "stop")
        site.wait_paced(lambda: site.client.get_status()["scan"] is None)
    scan = site.client.wait_for_scan(timeout=30)
    assert (scan["end"], list(scan["troubles"])) == ("stopped", ["scan.resumed"])
    assert [str(path) for path in site.folder.glob("data/*/CCB26_40/*.fits")] == [scan["path"]]


def test_rows_that_may_be_from_after_an_unseen_abort_are_marked(site):
    site.start(start_stand_in(site))
    tell_stand_in(site, "scan scanLength=600")
    site.wait_state("Running")
    site.wait_rows(1)
    tell_stand_in(site, "silent 600")
    site.kill_daemon()
    for order in ("abort", "wait 0.1", "stage start=0"):
        tell_stand_in(site, order)
    site.start_daemon("Running")
    site.wait_rows(site.client.get_status()["scan"]["rows"] + 210)
    tell_stand_in(site, "silent 0")
    scan = ccbmgr.read_scan(site.client.wait_for_scan(timeout=30)["path"])
    doubt, gap = scan.troubles["ygor.unconfirmed"], scan.troubles["scan.resumed"]
    assert doubt.first_s - 0.5 <= gap.last_s < doubt.last_s  # the abort was within the gap
    assert not scan.clean[-100:].any()


@pytest.mark.parametrize("state", ["Standby", "Off"])
@pytest.mark.parametrize("signal", ["kill", "terminate"])
def test_standby_and_off_survive_a_restart(site, state, signal):
    site.start(start_stand_in(site))
    requested = site.client.call(state.lower())["requested"]
    assert (requested["state"], f"pid {os.getpid()}" in requested["by"]) == (state, True)
    getattr(site.daemon, signal)()
    site.daemon.wait()
    site.start_daemon(state)
    tell_stand_in(site, "scan scanLength=600 lead=0")
    wait_until(lambda: following_state(site) == "Running")
    status = site.client.get_status()
    assert (status["state"], status["requested"]) == (state, requested)
    assert [message["id"] for message in status["messages"]] == ["ygor.kept_out"]
    assert requested["since"] in run("status", "--url", site.url).stdout
    with site.clock.held():  # or a stall before it is armed would be the greater cause
        assert site.client.on()["requested"] is None
        site.wait_state("Committed")
    site.wait_state("Running")
    (late,) = [m for m in site.client.get_status()["messages"] if m["id"] == "ygor.late"]
    assert f"s (an operator had put the manager in {state})" in late["text"]


def test_a_stand_in_that_is_killed_is_found_again(site):
    site.start(start_stand_in(site))
    for reachable in (True, False):
        wait_until(lambda: site.client.get_status()["following"]["reachable"] is reachable)  # noqa: B023
        site.stand_in.kill()
    start_stand_in(site)
    assert len(follow_scans(site, 1, lead_s=2)) == 1


def test_with_no_descriptors_left_the_daemon_says_so_and_follows_again_later(site):
    site.start(start_stand_in(site))
    wait_until(lambda: site.client.get_status()["following"]["reachable"])
    pid = site.daemon.pid
    limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (8, limits[1]))
    tell_stand_in(site, "restart")
    # Not the log, which has only the first wording: a request that was under way just times out.
    wait_until(lambda: "Too many open files" in site.messages().get("ygor.directory", ""))
    resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)
    assert len(follow_scans(site, 1, lead_s=2)) == 1


def test_the_demo_follows_three_scans(site):
    output, _ = site.spawn("demo", "--follow").communicate()
    assert output.count("complete") == 3
    assert len(list(site.folder.glob("ccb-demo/data/*/CCB26_40/*.fits"))) == 3
    assert run("verify", site.folder / "ccb-demo/data/DEMO_FOLLOWED").exit_code == 0


@pytest.mark.parametrize(
    "command",
    ["serve --config site.toml", "check-config site.toml", "coordinator", "demo --follow"],
)
def test_without_the_extra_ygor_says_how_to_install_it(site, command):
    site.configure('ygor.endpoints = "absent.conf"')
    process = site.spawn(*command.split(), program=without("google"))
    assert process.wait() == 1
    assert "needs protobuf, from ccbmgr's `ygor` extra" in site.log.read_text()
    assert "pip install '.[ygor]'" in site.log.read_text()


def test_all_else_works_without_the_extra(site):
    site.start(program=without("google"))
    site.configure('ygor.endpoints = "absent.conf"')
    status = [*without("google", "numpy"), "status", "--config", site.config, "--url", site.url]
    assert "Ready" in subprocess.check_output(status, text=True)
    assert "coordinator" in subprocess.check_output([*without("google"), "--help"], text=True)


def test_check_config_reads_the_endpoints(site):
    site.configure('ygor.endpoints = "e.conf"\nygor.receivers = ["Rcvr26_40"]')
    assert "cannot read" in run("check-config", site.config).stderr
    urls = "".join(f"{key} = tcp://127.0.0.1:1\n" for key in ("register", "request", "publisher"))
    (site.folder / "e.conf").write_text(f"[YgorDirectory]\n{urls}")
    shown = run("check-config", site.config).stdout
    assert "directory at tcp://127.0.0.1:1; follows scans with Rcvr26_40; publishes" in shown


def test_values_that_changed_while_the_daemon_was_down_are_not_passed_over(site):
    start = next_second(600)
    values = {
        "state": "Committed",
        "projectId": "P",
        "source": "old",
        "scanId": "",
        "scanNumber": 1,
    }
    values |= {"startTime": {"s": start % 86_400.0}, "scanLength": {"s": 600.0}}
    with bare_socket(zmq.PUB) as mute, answering(serving(values)) as snapshots:
        mute_url = mute.last_endpoint.decode()
        with answering(lambda _: [listing(mute_url, snapshots)]) as url:
            (site.folder / "e.conf").write_text(Endpoints(url, url, mute_url).as_text())
            site.start('ygor.endpoints = "e.conf"\nygor.publish = false', state="Committed")
            state = site.folder / "data" / ".ccbmgr" / "CCB26_40" / "state.json"
            wait_until(lambda: state.exists() and '"old"' in state.read_text())
            site.kill_daemon()
            values["source"] = "new"
            site.start_daemon(state=None)
            wait_until(lambda: (site.client.get_status()["scan"] or {}).get("source") == "new")
