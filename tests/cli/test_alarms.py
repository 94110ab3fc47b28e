"""`status --check`, `ack`, the bell of `watch`, and the note about another release."""

import contextlib
import importlib.metadata
import json
import os
import select

import pytest

from tests.control.serving import Calls, serving
from tests.support.site import free_port
from tests.support.tools import REPO, run, wait_until


@pytest.fixture
def ask(rig):
    return lambda *arguments: run(*arguments, "--url", rig.url)


def checked(*options):
    result = run("status", "--check", *options)
    [line] = result.stdout.splitlines()
    return result.exit_code, line


def test_the_check_follows_an_alarm_through_acknowledging_and_shelving(rig, ask):
    assert checked("--url", rig.url) == (0, "CCB OK: CCB26_40 is Ready")
    rig.inject("dead=10")
    text = rig.wait_message("data.no_signal")["text"]
    cause = f"CCB26_40 is Ready, with data.no_signal. {text[:20]}"
    code, line = checked("--url", rig.url)
    assert (code, line.startswith(f"CCB CRITICAL: {cause}")) == (2, True)
    _, count, alarm, *rest = ask("status").stdout.splitlines()
    assert "No signal" not in "".join(rest)
    assert count == "1 ALARM. To acknowledge, run `ccbmgr ack`."
    assert alarm.startswith("Error: data.no_signal (at 20")

    for arguments, code in [(["data.no_signal", "lnik"], 1), (["--for", "8h"], 2)]:
        assert (ask("ack", *arguments).exit_code, len(rig.status()["alarms"])) == (code, 1)
    assert ask("ack").stdout.startswith("Acknowledged data.no_signal")
    assert ask("ack").stdout == "There was no alarm to acknowledge.\n"
    code, line = checked("--url", rig.url)
    assert (code, line.startswith(f"CCB WARNING: {cause}")) == (1, True)

    [shelved] = json.loads(ask("ack", "data.no_signal", "--for", "8h", "--json").stdout)
    assert checked("--url", rig.url)[0] == 0
    assert f"Shelved until {shelved['until']}: data.no_signal" in ask("status").stdout
    assert rig.scan(selftest=False)["troubles"] == {"data.no_signal": [10]}
    assert "data.no_signal" not in [alarm["id"] for alarm in rig.status()["alarms"]]

    notes = [m["text"] for m in rig.client.get_report()["messages"] if m["id"] == "alarm.ack"]
    assert [f"pid {os.getpid()}" in note and "data.no_signal" in note for note in notes] == [1, 1]
    assert ("acknowledged" in notes[0], shelved["until"] in notes[1]) == (True, True)


def test_a_shelved_message_alarms_when_its_time_is_up(rig):
    rig.client.shelve("data.no_signal", duration=1)
    rig.inject("dead=10")
    wait_until(lambda: rig.status()["alarms"] and not rig.status()["shelved"])


def test_a_check_that_gets_no_answer_or_cannot_be_made(monkeypatch, tmp_path):
    monkeypatch.setattr("ccbmgr.control.client.CONNECT_TIMEOUT_S", 0.1)
    code, line = checked("--url", f"tcp://127.0.0.1:{free_port()}")
    assert (code, line.startswith("CCB CRITICAL: no manager answers")) == (2, True)
    code, line = checked("--config", tmp_path / "a|b\n.toml")
    assert (code, line.startswith("CCB UNKNOWN: "), "|" in line) == (3, True, False)


@pytest.mark.parametrize(("key", "said"), [({}, "1.2 or earlier"), ({"version": "9.1"}, "9.1")])
def test_a_daemon_of_another_release_is_pointed_out(monkeypatch, key, said):
    async def get_status(_):
        return json.loads((REPO / "tests/fixtures/1.2/status.json").read_text()) | key

    monkeypatch.setattr(Calls, "get_status", get_status, raising=False)
    with serving() as server:
        refused = run("report", "--url", server.requests_url)
        assert checked("--url", server.requests_url)[0] == 2
    assert refused.exit_code == 1
    assert refused.stderr.startswith(f"Warning: The manager is of release {said}, and this command")


def test_a_daemon_of_this_release_is_not(rig, ask):
    assert rig.status()["version"] == importlib.metadata.version("ccbmgr")
    assert ask("status").stderr == ""


def test_watch_rings_once_for_each_new_alarm(site):
    site.start()
    far, near = os.openpty()
    site.spawn("watch", "--url", site.url, stdout=near, env=os.environ | {"TERM": "xterm"})
    shown = bytearray()

    def bells_after(text):
        """How often it has rung, once `text` has been drawn three more times."""
        start = len(shown)
        while shown[start:].count(text.encode()) < 3:
            assert select.select([far], [], [], 30)[0]
            shown.extend(os.read(far, 2**16))
        return shown.count(b"\a")

    with contextlib.ExitStack() as stack:
        stack.callback(os.close, far)
        stack.callback(os.close, near)
        assert bells_after("No messages") == 0
        site.tell_sim("dead=10")
        assert bells_after("1 ALARM") == 1
        site.client.shelve("data.no_signal", duration="1h")
        assert bells_after("Shelved until") == 1
        site.tell_sim("monitor=fan:nan")
        assert bells_after("1 ALARM") == 2
