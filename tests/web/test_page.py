import json
import signal
import urllib.error
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.browser import open_browser
from tests.support.site import free_port
from tests.support.sky import simulator_s_cal
from tests.support.tools import wait_until

HOSTILE = "<script>x</script>"


@pytest.fixture
def page(site):
    """The page's address, for a daemon that comes back on the same port."""
    site.requests = f"tcp://127.0.0.1:{free_port()}"
    simulator_s_cal().writeto(site.folder / "cal.fits")
    site.start("cal_file = 'cal.fits'")
    site.web = site.spawn("web", "--config", site.config, "--port", 0)
    return site.first_line(site.web)


def fetch(url, **options):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url, **options), timeout=20) as response:
        return response.read().decode()


def test_the_page_in_a_browser(site, page):
    with open_browser() as browser:

        def text(selector):
            return browser.execute_script(
                "return document.querySelector(arguments[0])?.innerText", selector
            )

        def lost():
            return browser.find_element("id", "lost").is_displayed()

        def trace(series):
            """How many of port 9's pixels have the series' own bright colour."""
            return browser.execute_script(
                """const canvas = document.querySelector(`[data-series=${arguments[0]}] canvas`);
                const {width, height} = canvas;
                const {data} = canvas.getContext("2d").getImageData(0, 0, width, height);
                return data.filter((value, at) => at % 4 == 1 && value > 190).length;""",
                series,
            )

        browser.get(page)
        wait_until(lambda: text("#state") == "Ready" and not lost())
        assert text(".port h3").strip() == "J9 feed 1 R 38.25 GHz"

        site.start_scan(selftest=False, scanLength=600, source=HOSTILE, XL_on_integs=3)
        wait_until(lambda: text("#state") == "Running")
        assert text("#source") == HOSTILE
        assert f"started by {site.client.get_status()['scan']['started_by']}" in text(
            "#scan-detail"
        )
        wait_until(lambda: text(".port .tsys").startswith("Tsys 6"))
        for series in ("power", "sig_ref"):
            before = trace(series)
            wait_until(lambda series=series, before=before: trace(series) > before + 5)
        wait_until(lambda: float(browser.find_element("id", "progress").get_attribute("value")))

        site.tell_sim("dead=10")
        site.tell_sim("monitor=<i>a</i>:nan")
        wait_until(lambda: text('[data-port="10"] .trouble') == "no signal")
        wait_until(lambda: "no signal on J10" in text("#scan-troubles"))
        wait_until(
            lambda: "<i>a</i> reads nan" in text("#messages") and "<i>a</i>" in text("#sensors")
        )

        site.kill_daemon()
        wait_until(lost)
        assert "Lost the manager" in text("#lost")
        site.start_daemon("Running")
        wait_until(lambda: not lost() and "scan.resumed" in text("#scan-troubles"))
        site.client.stop()
        wait_until(lambda: "stopped; no signal on J10; sensor.<i>a</i>" in text("#scans"))
        assert HOSTILE in text("#scans")
        assert not browser.find_elements("css selector", "body script, body i")
        assert [line for line in browser.get_log("browser") if line["level"] == "SEVERE"] == []

        site.web.terminate()
        wait_until(lambda: lost() and "Lost the web server" in text("#lost"))
    assert site.web.wait(30) == 0


def test_metrics(site, page):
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

    site.start_scan(selftest=False, scanLength=600, YR_on_integs=3)
    assert wait_until(lambda: samples().get(("ccbmgr_tsys_kelvin", "16"))) == pytest.approx(
        65.5, 0.03
    )

    for path, options in [("state", {"data": b"{}"}), ("static/%2e%2e/server.py", {})]:
        with pytest.raises(urllib.error.HTTPError):
            fetch(page + path, **options)
    site.kill_daemon()
    wait_until(lambda: samples() == {("ccbmgr_up",): 0})


def test_the_web_demo_keeps_scanning_until_ctrl_c(site):
    demo = site.spawn("demo", "--web")
    page = site.first_line(demo).split()[-1]
    wait_until(
        lambda: (json.loads(fetch(page + "state"))["status"] or {}).get("state") == "Running"
    )
    demo.send_signal(signal.SIGINT)
    assert demo.wait(30) == 0
    assert len(list(site.folder.glob("ccb-demo/data/DEMO/CCB26_40/*.fits"))) == 1
