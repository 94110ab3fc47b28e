"""The rules of alarms, with no daemon around them."""

import msgspec
import pytest
from msgspec import to_builtins

from ccbmgr import catalogue
from ccbmgr.base.errors import RequestError
from ccbmgr.base.severity import Severity
from ccbmgr.base.times import from_iso
from ccbmgr.catalogue import Kind
from ccbmgr.daemon.alarms import Alarms, SavedAlarms
from ccbmgr.health.messages import Messages
from tests.support.clocks import SkippingClock

WARM, HOT, BURNING = (
    Kind("sensor.temp", severity, "", "Cool it.")
    for severity in (Severity.WARNING, Severity.ERROR, Severity.FAULT)
)
DEAD = Kind("data.no_signal", Severity.ERROR, "", "Check the cable.")


class Night:
    """Messages and their alarms. Only what was saved outlasts `restart`."""

    def __init__(self):
        self.clock = SkippingClock(from_iso("2026-12-21T03:00:00"))
        self._on_disk = b"{}"
        self.restart()

    def restart(self):
        saved = msgspec.json.decode(self._on_disk, type=SavedAlarms)

        def save():
            self._on_disk = msgspec.json.encode(saved)

        self.alarms = Alarms(saved, save, self.clock)
        self.messages = Messages(self.clock, self.alarms.message_changed)

    def post(self, kind, *ports):
        self.messages.post(kind, "Wrong", ports)

    def wait(self, seconds):
        self.clock.skipped += seconds
        self.alarms.tick()

    def counts(self):
        return {alarm.id: alarm.count for alarm in self.alarms.unacknowledged()}

    def ack(self):
        return {alarm.id: alarm.count for alarm in self.alarms.acknowledge(None)}


@pytest.fixture
def night():
    night = Night()
    with night.clock.held():
        yield night


def test_an_alarm_outlasts_its_cause_and_a_restart_and_counts_its_repeats(night):
    night.post(BURNING)
    night.messages.clear(BURNING)
    night.wait(3600)
    night.messages.post(HOT, "It is hot")
    assert night.alarms.unacknowledged()[0].standing
    night.restart()
    assert to_builtins(night.alarms.unacknowledged()) == [
        {
            "id": "sensor.temp",
            "level": "Fault",
            "text": "It is hot. Cool it.",
            "since": "2026-12-21T03:00:00",
            "latest": "2026-12-21T04:00:00",
            "count": 2,
            "standing": False,
        }
    ]
    assert night.ack() == {"sensor.temp": 2}
    night.restart()
    assert night.counts() == {}


@pytest.mark.parametrize("restarts", [0, 1, 2])
@pytest.mark.parametrize(
    ("before", "after", "is_new"),
    [
        ((WARM,), (WARM, 9), False),
        ((WARM,), (HOT,), True),
        ((HOT,), (HOT,), False),
        ((HOT,), (BURNING,), True),
        ((BURNING,), (HOT,), False),
        ((DEAD, 9, 10), (DEAD, 10), False),
        ((DEAD, 9), (DEAD, 9, 10), True),
        ((DEAD, 9), (DEAD, 10), True),
    ],
)
def test_an_acknowledged_message_alarms_again_only_if_it_gets_worse(
    night, before, after, is_new, restarts
):
    night.post(*before)
    night.ack()
    for _ in range(restarts):
        night.restart()
        night.wait(50)
    night.post(*after)
    assert night.counts() == ({after[0].id: 1} if is_new else {})


def test_a_message_that_returns_port_by_port_after_a_restart_is_not_new(night):
    night.post(DEAD, 9, 10)
    night.ack()
    night.restart()
    night.post(DEAD, 9)
    night.post(DEAD, 9, 10)
    night.wait(3600)
    night.restart()
    night.post(DEAD, 9, 10)
    assert night.counts() == {}


@pytest.mark.parametrize(
    "steps",
    [
        "clear",
        "warm",
        "clear restart",
        "restart hot clear",
        "restart wait",
        "restart wait restart",
    ],
)
def test_an_acknowledged_message_that_has_gone_alarms_when_it_comes_back(night, steps):
    actions = {
        "clear": lambda: night.messages.clear(HOT),
        "warm": lambda: night.post(WARM),
        "hot": lambda: night.post(HOT),
        "wait": lambda: night.wait(61),
        "restart": night.restart,
    }
    night.post(HOT)
    night.ack()
    for step in steps.split():
        actions[step]()
    assert night.counts() == {}
    night.post(HOT)
    assert night.counts() == {"sensor.temp": 1}


def test_only_what_stood_before_a_shutdown_is_expected_back(night):
    night.post(DEAD, 9)
    night.alarms.expect_restart()
    night.messages.clear(DEAD)
    night.messages.announce(catalogue.SCAN_REPEAT, "Repeat scan 1")
    assert night.ack() == {"data.no_signal": 1, "scan.repeat": 1}
    night.restart()
    night.post(DEAD, 9)
    night.messages.announce(catalogue.SCAN_REPEAT, "Repeat scan 2")
    assert night.counts() == {"scan.repeat": 1}


def test_each_scan_to_repeat_counts_even_just_after_a_restart(night):
    for number in (1, 2):
        night.messages.announce(catalogue.SCAN_REPEAT, f"Repeat scan {number}")
    assert night.ack() == {"scan.repeat": 2}
    night.restart()
    night.messages.announce(catalogue.SCAN_REPEAT, "Repeat scan 3")
    assert night.counts() == {"scan.repeat": 1}


def test_the_worst_is_listed_first_and_some_can_be_acknowledged(night):
    night.post(DEAD, 9)
    night.wait(1)
    night.post(BURNING)
    assert list(night.counts()) == ["sensor.temp", "data.no_signal"]
    assert night.alarms.acknowledge([]) == night.alarms.acknowledge([catalogue.LINK.id]) == []
    assert [alarm.id for alarm in night.alarms.acknowledge("sensor.temp")] == ["sensor.temp"]
    assert night.counts() == {"data.no_signal": 1}


@pytest.mark.parametrize("duration", ["8h", "7h 60min", 28_800])
def test_a_shelved_id_is_quiet_until_its_time_is_up_and_then_alarms_if_it_stands(night, duration):
    night.post(DEAD, 9)
    night.alarms.shelve([DEAD.id, "link"], duration, "pat")
    night.messages.clear(DEAD)
    night.restart()
    night.post(DEAD, 9, 10)
    night.wait(8 * 3600 - 1)
    assert night.counts() == {}
    assert to_builtins(night.alarms.shelved()[0]) == {
        "id": DEAD.id,
        "until": "2026-12-21T11:00:00",
        "by": "pat",
    }
    night.wait(1)
    assert (night.counts(), night.alarms.shelved()) == ({DEAD.id: 1}, [])


def test_shelving_can_be_ended_early(night):
    night.post(HOT)
    night.alarms.shelve(HOT.id, "7d", "pat")
    night.alarms.shelve(HOT.id, "0", "pat")
    assert (night.counts(), night.alarms.shelved()) == ({HOT.id: 1}, [])


@pytest.mark.parametrize(
    ("ids", "duration", "error"),
    [
        ([DEAD.id, "data.nosignal"], "8h", "did you mean data.no_signal"),
        *((ids, "8h", "no message has the id") for ids in (None, 5, [[DEAD.id]], {DEAD.id: 1})),
        *((DEAD.id, bad, "up to 7d") for bad in ("8d", -1, "nan", "soon", "", None, True, [8])),
    ],
)
def test_a_bad_request_changes_nothing(night, ids, duration, error):
    night.post(DEAD, 9)
    with pytest.raises(RequestError, match=error):
        night.alarms.shelve(ids, duration, "pat")
    assert (night.counts(), night.alarms.shelved()) == ({DEAD.id: 1}, [])
