import json
import signal
import urllib.error
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families
from selenium.webdriver.support.color import Color

from ccbmgr.control.status import Status, parsed
from ccbmgr.history.record import ScanRecord
from ccbmgr.web.metrics import sensor_metrics
from ccbmgr.web.server import _phrases
from tests.support.browser import Viewer, fetch, open_browser, use_theme
from tests.support.tools import wait_until

HOSTILE = "<script>x</script>"


def test_the_page_in_a_browser(site, page):
    """One test, because Chromium takes seconds to start."""
    with open_browser() as browser:
        viewer = Viewer(browser)
        browser.get(page)
        wait_until(lambda: viewer.text("#state") == "Ready" and not viewer.lost())
        check_a_scan_with_troubles(site, viewer)
        check_a_kill_and_a_queued_change(site, viewer)
        check_the_report(viewer)
        check_both_themes(browser)
        check_that_hidden_tabs_leave_room_for_more(viewer, page)
        site.web.terminate()
        wait_until(lambda: viewer.lost() and "Lost the web server" in viewer.text("#lost"))
    assert site.web.wait(30) == 0


def check_a_scan_with_troubles(site, viewer):
    assert viewer.text(".port h3").strip() == "Port 9 feed 1 R 38.25 GHz"
    scan = site.start_scan(selftest=False, scanLength=600, source=HOSTILE, XL_on_integs=3)
    viewer.wait_for("#state", "Running")
    assert viewer.text("#source") == HOSTILE
    assert f"started by {scan['started_by']}" in viewer.text("#scan-detail")
    viewer.wait_for("#setup", "5 ms", "4 kHz", "3 XL", "ports 9")
    viewer.wait_for(".port .tsys", "Tsys 6")
    for series in ("power", "sig_ref"):
        before = viewer.trace(series)
        wait_until(lambda series=series, before=before: viewer.trace(series) > before + 5)
    wait_until(lambda: float(viewer.browser.find_element("id", "progress").get_attribute("value")))

    site.tell_sim("dead=10")
    site.tell_sim("monitor=<i>a</i>:nan")
    viewer.wait_for('[data-port="10"] .trouble', "no signal")
    viewer.wait_for("#scan-troubles", "no signal on port 10", "<i>a</i>")
    viewer.wait_for("#messages", "<i>a</i> reads nan")
    viewer.wait_for("#sensors", "<i>a</i>")


def check_a_kill_and_a_queued_change(site, viewer):
    site.kill_daemon()
    wait_until(viewer.lost)
    assert "Lost the manager" in viewer.text("#lost")
    site.start_daemon("Running")
    wait_until(lambda: not viewer.lost() and "restart" in viewer.text("#scan-troubles"))
    site.client.set_param(next=True, tint=0.02)
    site.client.standby(next=True)
    viewer.wait_for("#reminders", "tint=0.02", "Standby")
    site.client.stop()
    viewer.wait_for("#report-scans", "troubled", "no signal on port 10", "<i>a</i>", HOSTILE)
    viewer.wait_for("#setup", "20 ms")
    viewer.wait_for("#reminders", "ccbmgr on")


def check_the_report(viewer):
    find = viewer.browser.find_element
    viewer.wait_for("#summary", "1 troubled", "no signal on port 10", "killed or crashed")
    viewer.wait_for("#summary", "not over yet: an operator had put the manager in Standby")
    viewer.wait_for("#summary", "Set-up", "tint=0.02")
    viewer.wait_for("#timeline", "Scans", "Manager down", "data.no_signal")
    viewer.browser.execute_script("document.querySelector('.bar[data-level=troubled]').click()")
    viewer.wait_for("#report-scans .chosen", HOSTILE, "troubled")
    viewer.assert_no_markup_or_errors()

    find("name", "project").send_keys("OTHER\n")
    viewer.wait_for("#summary", "0 troubled", "No scans are recorded")
    find("name", "since").send_keys("<i>dusk\n")
    viewer.wait_for("#report-error", "since cannot be '<i>dusk'")


def check_both_themes(browser):
    for theme in ("dark", "light"):
        use_theme(browser, theme)
        body = browser.find_element("tag name", "body")
        paper, ink = (
            Color.from_string(body.value_of_css_property(name)).green
            for name in ("background-color", "color")
        )
        assert paper - ink > 150 if theme == "light" else ink - paper > 150


def check_that_hidden_tabs_leave_room_for_more(viewer, page):
    """A browser makes only six connections to one server."""
    browser, first = viewer.browser, viewer.browser.current_window_handle
    for _ in range(6):
        browser.switch_to.new_window("tab")
        browser.get(page)
        viewer.wait_for("#state", "Standby")
    browser.switch_to.window(first)
    wait_until(lambda: "ALARMS · Standby" in browser.title and not viewer.lost())


def test_metrics_and_the_report_route(site, page):
    def samples():
        families = text_string_to_metric_families(fetch(page + "metrics"))
        return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}

    site.tell_sim("drop=3@5")
    site.scan()
    wait_until(lambda: samples().get(("ccbmgr_state", "Ready")) == 1)
    wait_until(lambda: samples()["ccbmgr_integrations_written_total",] == 47)
    now = samples()
    assert now["ccbmgr_integrations_missing_total",] == 3
    assert now["ccbmgr_integrations_received_total",] > 47
    assert now["ccbmgr_commit_seconds",] > 0
    assert now["ccbmgr_buffer_integrations",] == now["ccbmgr_reconnects_total",] == 0
    assert now["ccbmgr_sensor", "supply_5v", "V"] == pytest.approx(5, abs=0.1)
    assert now["ccbmgr_sensor_volts", "supply_5v"] == now["ccbmgr_sensor", "supply_5v", "V"]
    scans = [now["ccbmgr_scans_total", outcome] for outcome in ("clean", "troubled", "missed")]
    assert scans == [0, 1, 0]
    assert json.loads(fetch(page + "report?since=1h&project="))["scans"][0]["missing"] == 3
    with pytest.raises(urllib.error.HTTPError, match="400"):
        fetch(page + "report?since=dusk")

    site.start_scan(selftest=False, scanLength=600, YR_on_integs=3)
    assert wait_until(lambda: samples().get(("ccbmgr_tsys_kelvin", "16"))) == pytest.approx(
        65.5, 0.03
    )

    for path, options in [("state", {"data": b"{}"}), ("static/%2e%2e/server.py", {})]:
        with pytest.raises(urllib.error.HTTPError):
            fetch(page + path, **options)
    site.kill_daemon()
    wait_until(lambda: samples() == {("ccbmgr_up",): 0})
    with pytest.raises(urllib.error.HTTPError, match="503"):
        fetch(page + "report")


def test_the_page_is_told_that_a_withdrawn_scan_was_called_off(rig):
    rig.client.start("+600")
    words = _phrases(
        parsed(rig.client.abort(), Status), parsed(rig.client.get_scans(), list[ScanRecord])
    )
    assert (words["last_ending"], words["endings"]) == ("called off", ["called off"])


def test_each_unit_has_a_metric_with_a_legal_name():
    units = ["degC", "V", "mV", "%", "", "l/min", "status", '"{']
    sensors = {
        f"s{index}": {"value": 50, "unit": unit, "status": "clear", "stale": False}
        for index, unit in enumerate(units)
    }
    sensors["old"] = sensors["s0"] | {"stale": True}
    _, _, *by_unit = sensor_metrics(sensors)
    assert {metric.name: [sample.value for sample in metric.samples] for metric in by_unit} == {
        "ccbmgr_sensor_celsius": [50],
        "ccbmgr_sensor_volts": [50, 0.05],
        "ccbmgr_sensor_ratio": [0.5],
        "ccbmgr_sensor_value": [50, 50, 50],
        "ccbmgr_sensor_l_per_min": [50],
    }


def test_the_web_demo_keeps_scanning_until_ctrl_c(site):
    demo = site.spawn("demo", "--web")
    page = site.first_line(demo).split()[-1]
    wait_until(
        lambda: (json.loads(fetch(page + "state"))["status"] or {}).get("state") == "Running"
    )
    demo.send_signal(signal.SIGINT)
    assert demo.wait(30) == 0
    assert len(list(site.folder.glob("ccb-demo/data/DEMO/CCB26_40/*.fits"))) == 1
