"""Alarms in the page and in the metrics, and the alert rules that are shipped for those."""

import importlib.metadata
import re
import shutil
import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.browser import PHONE, WALL, Viewer, fetch, open_browser, use_screen
from tests.support.tools import REPO, program, wait_until

COUNT_TONES = """
window.tones = 0;
const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function () {
  // A stall of the host loses the manager for a moment, which rightly sounds the tone too.
  if (lost.hidden || !tone.checked) window.tones += 1;
  start.call(this);
};
// Ten times as fast, so that the test need not wait for a repeat.
const time = Object.getOwnPropertyDescriptor(BaseAudioContext.prototype, "currentTime").get;
Object.defineProperty(BaseAudioContext.prototype, "currentTime", {
  get() { return 10 * time.call(this); },
});
"""
# In one step, because the banner of a lost manager would move both.
MEASURE = """
const [box, scan] = ["alarm-box", "scan"].map((id) => document.getElementById(id));
const { bottom, right } = box.getBoundingClientRect();
return [bottom, right, scan.getBoundingClientRect().top];
"""


def test_the_page_shows_an_alarm_first_and_calls_a_viewer_who_looks_away(site, page):
    with open_browser() as browser:
        viewer = Viewer(browser)
        browser.get(page)
        viewer.wait_for("#state", "Ready")
        browser.execute_script(COUNT_TONES)
        box = browser.find_element("id", "alarm-box")
        assert not box.is_displayed()

        def tones():
            return browser.execute_script("return window.tones")

        site.tell_sim("monitor=<i>a</i>:nan")
        viewer.wait_for("#alarm-box", "1 ALARM", "<i>a</i> reads nan", "ccbmgr ack")
        wait_until(lambda: browser.title == "1 ALARM · Ready · Error · CCB26_40")
        assert tones() == 0
        for screen in (PHONE, WALL):
            use_screen(browser, *screen)
            bottom, right, top_of_scan = browser.execute_script(MEASURE)
            assert bottom < top_of_scan
            assert right < screen[0]
        browser.find_element("id", "tone").click()
        wait_until(lambda: tones() > 1)

        site.client.shelve("sensor.<i>a</i>", duration="8h")
        viewer.wait_for("#reminders", "Shelved until", "sensor.<i>a</i>")
        assert not box.is_displayed()
        viewer.assert_no_markup_or_errors()

        before = tones()
        browser.minimize_window()
        wait_until(lambda: browser.execute_script("return document.hidden"))
        assert tones() == before
        site.tell_sim("dead=10")
        wait_until(lambda: browser.title.startswith("1 ALARM") and tones() > before)
        site.web.terminate()
        wait_until(lambda: browser.title.startswith("LOST"))


def test_the_metrics_have_all_that_the_rules_use(site, page):
    def samples():
        families = text_string_to_metric_families(fetch(page + "metrics"))
        return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}

    wait_until(lambda: samples().get(("ccbmgr_alarms",)) == 0)
    site.client.shelve("console", duration=600)
    site.tell_sim("dead=10")
    wait_until(lambda: samples().get(("ccbmgr_alarms",)) == 1)
    now = wait_until(lambda: ("ccbmgr_disk_free_bytes",) in (found := samples()) and found)
    assert now["ccbmgr_message", "data.no_signal", "Error"] == 1
    assert now["ccbmgr_alarm", "data.no_signal", "Error"] == now["ccbmgr_shelved", "console"] == 1
    assert now["ccbmgr_build_info", importlib.metadata.version("ccbmgr")] == 1
    free_bytes = shutil.disk_usage(site.folder).free
    assert now["ccbmgr_disk_free_bytes",] == pytest.approx(free_bytes, rel=0.3)
    rules = (REPO / "config" / "prometheus-rules.yml").read_text()
    assert set(re.findall(r"ccbmgr_\w+", rules)) <= {name for name, *_ in now}


def test_the_alert_rules():
    cases = REPO / "tests" / "web" / "prometheus-rules.test.yml"
    done = subprocess.run([program("promtool"), "test", "rules", cases], capture_output=True)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()
