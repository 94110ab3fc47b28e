"""The page on small and large screens, and with processes that freeze or die."""

import contextlib
import json
import signal
import socket
import time
import urllib.parse
from datetime import timedelta

import pytest

from ccbmgr.base.times import iso, utc
from tests.support.browser import PHONE, WALL, Viewer, fetch, open_browser, use_screen
from tests.support.tools import wait_until

MISSED = 30
CAUSE = "an operator had put the manager in Standby"
# The page redraws itself whenever there is news, so each script finds and examines its elements in
# one go. An element is readable if it is on the screen, with nothing over its ends.
IS_READABLE = """
function isReadable(target) {
  const box = target.getBoundingClientRect();
  const corners = [[box.left + 2, box.top + 2], [box.right - 2, box.bottom - 2]];
  const isUncovered = corners.every(([x, y]) => target.contains(document.elementFromPoint(x, y)));
  return isUncovered && target.scrollWidth <= target.clientWidth;
}
"""
SCROLL_TO_EACH_AND_READ = """
return [...document.querySelectorAll(arguments[0])].map((target) => {
  window.scrollBy(0, target.getBoundingClientRect().top - innerHeight / 2);
  return [target.innerText, isReadable(target)];
});
"""
CLICK_A_BAR_AND_READ_ITS_ROW = """
document.querySelectorAll(".bar[data-level=missed]")[arguments[0]].click();
const cells = [...document.querySelectorAll(".chosen td")];
const shown = cells.filter((cell) => cell.checkVisibility() && cell.innerText);
return shown.map((cell) => [cell.innerText, isReadable(cell)]);
"""


@pytest.fixture(scope="module")
def browser():
    with open_browser() as browser:
        yield browser


@pytest.fixture
def bad_night(site):
    """Ten down times, and scans missed in as many projects, as release 1.2 wrote them."""
    folder = site.folder / "data" / ".ccbmgr" / "CCB26_40" / "history"
    folder.mkdir(parents=True)
    for index in range(MISSED):
        since = utc(int(time.time()) - 60 * (MISSED + 1 - index))
        until = since + timedelta(seconds=50)
        span = {"format": 1, "since": since.isoformat(), "until": until.isoformat()}
        scan = {"number": index + 1, "project": f"AGBT26B_101_{index + 1:02}", "source": "3C48"}
        facts = {"reason": CAUSE, "start_known": True, "length_s": 50.0}
        entries = [{"kind": "missed"} | span | scan | facts]
        if index < 10:
            entries.append({"kind": "down", "shut_down": False} | span)
        with (folder / f"{until.date()}.jsonl").open("a") as file:
            file.writelines(json.dumps(entry) + "\n" for entry in entries)


@pytest.fixture
def viewer(browser, page):
    use_screen(browser, *WALL)
    browser.get(page)
    viewer = Viewer(browser)
    viewer.wait_for("#summary", "Repeat")
    yield viewer
    browser.get("about:blank")


@contextlib.contextmanager
def frozen(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def find_all(viewer, selector):
    return viewer.browser.find_elements("css selector", selector)


def readable_texts(viewer, script, argument):
    seen = viewer.browser.execute_script(IS_READABLE + script, argument)
    assert [text for text, is_readable in seen if not is_readable] == []
    return [text for text, _ in seen]


def is_grey(viewer):
    return float(find_all(viewer, "#report-body")[0].value_of_css_property("opacity")) < 1


def press_show(viewer, **fields):
    for name, text in fields.items():
        viewer.browser.find_element("name", name).send_keys(text)
    find_all(viewer, "#period button")[0].click()


def test_a_bad_night_can_be_read_on_a_phone_and_on_a_wall(site, bad_night, viewer):
    site.scan()
    viewer.wait_for("#report-scans tr:first-child", "JUNK", "simulated, test pattern")
    viewer.wait_for("#report-scans tr:nth-child(2)", f"AGBT26B_101_{MISSED}", "missed", CAUSE)
    assert "Recent scans" not in viewer.text("main")

    for screen in (PHONE, WALL):
        use_screen(viewer.browser, *screen)
        viewer.browser.execute_async_script("requestAnimationFrame(arguments[0])")  # it redraws
        selector = "#summary p, #summary dt, .lane-name"
        lines = readable_texts(viewer, SCROLL_TO_EACH_AND_READ, selector)
        assert sum(CAUSE in line for line in lines) == MISSED
        assert sum("killed" in line for line in lines) == 10
        assert viewer.browser.execute_script("return document.body.scrollWidth") <= screen[0]

        for number in (1, MISSED - 5, MISSED):  # the table scrolls down, and then up
            cells = readable_texts(viewer, CLICK_A_BAR_AND_READ_ITS_ROW, number - 1)
            assert {str(number), "missed", CAUSE} <= set(cells)


def test_the_timeline_of_a_night_that_is_not_over_ends_now(site, bad_night, viewer):
    site.tell_sim("dead=10")
    until = iso(time.time() + 10 * 3600)
    press_show(viewer, since="2h", until=until)
    viewer.wait_for("#report-period", until.replace("T", " "))
    viewer.wait_for("#timeline", "data.no_signal")
    last_scan, standing = viewer.browser.execute_script(
        """const lane = document.querySelector(".lane.scans");
        const bars = [lane.lastChild, document.querySelector(".bar[data-level=Error]")];
        return bars.map((bar) => bar.offsetLeft / lane.offsetWidth);"""
    )
    assert 0.85 < last_scan < standing


def test_the_report_keeps_up_with_a_daemon_that_freezes_or_dies(site, viewer):
    def check_report_is_current(project):
        site.scan(projectId=project)
        wait_until(lambda: project in viewer.text("#report-scans") and not is_grey(viewer), 20)
        assert viewer.text("#report-error") == ""

    @contextlib.contextmanager
    def frozen_daemon():
        with frozen(site.daemon):
            viewer.browser.execute_script("window.countsWaits = true")
            yield
            viewer.browser.execute_script("window.countsWaits = false")

    with frozen_daemon():
        press_show(viewer)
        assert is_grey(viewer)
        wait_until(viewer.lost)
    check_report_is_current("AFTER_FREEZE")

    with frozen_daemon():
        press_show(viewer)
        wait_until(viewer.lost)
        site.kill_daemon()
    site.start_daemon()
    check_report_is_current("AFTER_KILL")


def test_a_web_process_that_was_frozen_shows_nothing_old_and_logs_no_closed_tab(site, page, viewer):
    address = urllib.parse.urlsplit(page)
    viewer.browser.execute_script(
        """window.wasLive = false;
        const check = () => (window.wasLive ||= window.watching && lost.hidden);
        new MutationObserver(check).observe(lost, { attributes: true });"""
    )
    with frozen(site.web):
        viewer.wait_for("#lost", "Lost the web server")  # meanwhile, statuses pile up unread
        site.kill_daemon()
        viewer.browser.execute_script("window.watching = true")
        for route in ("", "events", "report", "state", "metrics", "static/page.js"):
            with socket.create_connection((address.hostname, address.port)) as tab:
                tab.sendall(f"GET /{route} HTTP/1.1\r\nHost: ccb\r\n\r\n".encode())
    assert "ccbmgr_up 0" in fetch(page + "metrics")
    viewer.wait_for("#lost", "no manager answers")
    assert not viewer.browser.execute_script("return window.wasLive")
    assert "Traceback" not in site.log.read_text()
