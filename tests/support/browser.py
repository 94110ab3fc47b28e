"""Headless Chromium, from PATH."""

import os
import urllib.request

from selenium import webdriver

from tests.support.tools import program, wait_until

PHONE, WALL = (390, 844), (1920, 1080)

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1400,1000"
)

# The page waits ten times as long as a report took before it asks for another. So that a busy host
# does not put the next one off, the page's clock leaves that time out unless `countsWaits` is set.
_LEAVE_OUT_WAITS = """{
  const [realNow, realFetch] = [performance.now.bind(performance), window.fetch];
  let leftOut = 0;
  performance.now = () => realNow() - leftOut;
  window.fetch = async (url, options) => {
    if (window.countsWaits || !url.startsWith("report")) return realFetch(url, options);
    const askedAt = realNow();
    const response = await realFetch(url, options);
    await response.clone().arrayBuffer();
    leftOut += realNow() - askedAt;
    return response;
  };
}"""


def open_browser():
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    for flag in _FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")  # no internet
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    browser = webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver")))
    browser.execute_cdp_cmd("Page.addScriptToEvaluateOnNewDocument", {"source": _LEAVE_OUT_WAITS})
    return browser


def use_theme(browser, theme):
    """Make the browser prefer "light" or "dark"."""
    features = [{"name": "prefers-color-scheme", "value": theme}]
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})


def use_screen(browser, width, height):
    """Unlike a window, this can be as narrow as a phone."""
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)


def fetch(url, **options):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url, **options), timeout=20) as response:
        return response.read().decode()


class Viewer:
    """A browser, and what a person would see in it."""

    def __init__(self, browser):
        self.browser = browser

    def text(self, selector):
        script = "return document.querySelector(arguments[0])?.innerText ?? ''"
        return self.browser.execute_script(script, selector)

    def wait_for(self, selector, *phrases):
        wait_until(lambda: all(phrase in self.text(selector) for phrase in phrases))

    def lost(self):
        return self.browser.find_element("id", "lost").is_displayed()

    def trace(self, series):
        """How many pixels of port 9's chart have the series' own colour."""
        return self.browser.execute_script(
            """const canvas = document.querySelector(`[data-series=${arguments[0]}] canvas`);
            const colour = getComputedStyle(canvas).color.match(/[0-9]+/g);
            const {data} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
            const matches = (at) => colour.every((value, i) => Math.abs(data[at + i] - value) < 9);
            return data.filter((_, at) => at % 4 == 0 && matches(at)).length;""",
            series,
        )

    def assert_no_markup_or_errors(self):
        assert not self.browser.find_elements("css selector", "body script, body i")
        errors = [line for line in self.browser.get_log("browser") if line["level"] == "SEVERE"]
        # A report may have been on its way when the daemon was killed.
        assert [line for line in errors if "503" not in line["message"]] == []
