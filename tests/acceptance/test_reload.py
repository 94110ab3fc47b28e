"""`ccbmgr reload` and SIGHUP, with real processes."""

import re
import signal
import subprocess

import fitsio
import pytest

from ccbmgr import CallRefused
from ccbmgr.daemon.config import Config
from ccbmgr.sim.cal_file import write_cal_file
from tests.support.scans import check_pattern_scan
from tests.support.tools import REPO, wait_until

SECTION = (REPO / "docs/operating.md").read_text().partition("## Changing the configuration")[2]
MANUAL_TABLE, MANUAL_OUTPUT = re.findall(r"(?s)```\w+\n(?:\$ .*?\n)?(.*?)```", SECTION)[:2]


def reload_command(site):
    process = site.spawn("reload", "--url", site.url, stderr=subprocess.STDOUT)
    return process.stdout.read(), process.wait()


def cal_a_of(scan):
    with fitsio.FITS(scan["path"]) as hdus:
        return "XL" if hdus[0].read_header()["AISXL"] else "YR"


def warn_above(site):
    return wait_until(lambda: site.client.get_sensors().get("temp_master"))["limits"]["warn_above"]


def test_reloads_during_a_1_khz_scan_cost_no_row_and_apply_to_the_next_scan(site):
    client = site.start(all_ports=True)
    site.start_scan(tint=0.001, scanLength=3600)
    site.wait_rows(1)
    site.configure('cal_a = "YR"\nserver.stamp = "end"\nquality.off = ["data.stuck"]', True)
    for _ in range(5):
        assert client.reload()["waiting"]
        site.daemon.send_signal(signal.SIGHUP)
        site.wait_rows(client.get_status()["scan"]["rows"] + 200)
    assert "cal_a, server.stamp, quality.off are waiting" in site.messages()["config.waiting"]
    assert client.get_status()["checks_off"] == []

    status = client.stop()
    scan = status["last_scan"]
    assert (scan["missing"], scan.get("troubles")) == (0, None)
    assert check_pattern_scan(scan) == list(range(scan["rows"]))
    assert (status["checks_off"], status["messages"]) == (["data.stuck"], [])
    assert [cal_a_of(each) for each in (scan, site.scan())] == ["XL", "YR"]


def test_the_manual_raises_a_limit_during_a_scan(site):
    client = site.start(sim=["--fault=monitor=temp_master:60"])
    site.start_scan(scanLength=3600)
    wait_until(lambda: "sensor.temp_master" in site.messages())
    site.configure(MANUAL_TABLE)
    assert reload_command(site) == (MANUAL_OUTPUT, 0)
    assert warn_above(site) == 55
    client.abort()
    assert warn_above(site) == 65
    wait_until(lambda: not site.messages())
    (action,) = (each for each in client.get_report()["actions"] if each["action"] == "reload")
    assert "warn_above=65" in action["text"]


def test_a_bad_file_changes_nothing_and_sighup_leaves_a_message(site):
    client = site.start()
    site.configure("sensors.temp_master.warn_above = 60\ncal_b = 'XL'")
    site.daemon.send_signal(signal.SIGHUP)
    assert "unknown key cal_b" in wait_until(lambda: site.messages().get("config.refused"))
    site.config.unlink()
    with pytest.raises(CallRefused, match="cannot read"):
        client.reload()
    assert (reload_command(site)[1], warn_above(site)) == (1, 55)

    site.configure("sensors.temp_master.warn_above = 60")
    site.daemon.send_signal(signal.SIGHUP)
    wait_until(lambda: warn_above(site) == 60)
    assert site.messages() == {}


def test_other_keys_need_a_restart_and_a_waiting_change_can_be_undone(site):
    client = site.start()
    site.start_scan(scanLength=3600)
    site.configure("fits.layout = 'archive'\nsensors.temp_master.warn_above = 60")
    assert client.reload()["needs_restart"] == ["fits.layout"]
    assert site.messages().keys() == {"config.restart", "config.waiting"}
    site.configure()
    assert client.reload() == {"changed": {}, "needs_restart": [], "waiting": False}
    client.abort()
    assert (warn_above(site), site.messages()) == (55, {})


def test_a_new_cal_a_reaches_the_server_between_scans(site):
    client = site.start(sim=["--fault=swapped-diodes"])
    client.set_param(tint=0.025, XL_on_integs=10, YR_on_integs=10, cal_off_integs=10)
    client.prepare()
    assert "`ccbmgr reload`" in wait_until(lambda: site.messages().get("data.swapped"))
    cal_file = write_cal_file(site.folder, Config().read_cabling())
    site.configure(f'cal_a = "YR"\ncal_file = "{cal_file}"')
    assert client.reload()["changed"]["cal_a"] == {"was": "XL", "now": "YR"}
    # Only a port with good cal steps and no message has a Tsys.
    wait_until(lambda: all("tsys_k" in port for port in client.get_status()["ports"]))
    assert site.messages() == {}

    site.configure('cal_a = "YR"')
    client.reload()
    wait_until(lambda: not any("tsys_k" in port for port in client.get_status()["ports"]))


def test_a_new_unit_begins_a_new_monitor_log(site):
    client = site.start()
    wait_until(lambda: list(site.folder.glob("logs/*/*.fits")))
    site.configure("sensors.temp_master.unit = 'K'")
    client.reload()
    wait_until(lambda: len(list(site.folder.glob("logs/*/*.fits"))) == 2)
    site.daemon.terminate()
    assert site.daemon.wait() == 0
    headers = [fitsio.read_header(path, 1) for path in sorted(site.folder.glob("logs/*/*.fits"))]
    (column,) = (key for key in headers[0] if headers[0][key] == "TEMP_MASTER")
    assert [header[column.replace("TTYPE", "TUNIT")] for header in headers] == ["Celsius", "K"]
