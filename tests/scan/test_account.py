import msgspec

from ccbmgr.history.record import EndedBy
from ccbmgr.instrument.plan import End, Progress
from ccbmgr.instrument.troubles import Trouble
from ccbmgr.scan.account import Account
from tests.support.scans import START_S, make_plan

START_NS = START_S * 10**9


def busy_account():
    """Of the first 40: 4 lost on the link, 6 dropped, 20 committed and 10 pending."""
    account = Account(make_plan(100), path="/data/x.fits")
    account.begin([START_NS])
    account.accept(4, 30)
    account.commit(12)
    account.commit(20)
    account.accept(34, 6)
    account.drop(34, 37, 4)
    account.drop(38, 39, 2)
    return account


def test_every_integration_so_far_is_committed_pending_or_missing():
    account = busy_account()
    assert (account.next_number, account.committed, account.pending, account.missing) == (
        40,
        20,
        10,
        10,
    )
    assert (account.lost_on_link, account.dropped, account.reached_s) == (4, 6, START_S + 0.2)
    account.write_off()
    assert (account.pending, account.missing) == (0, 20)
    account.lose_file()
    assert (account.path, account.committed, account.missing) == (None, 0, 40)


def test_the_views_tell_of_the_end_only_when_the_file_is_closed():
    account = busy_account()
    account.end, account.ended_by, account.reason = End.STOPPED, EndedBy.CALLER, "why"
    account.note("data.level", account.during(1, 3, (9,)))
    account.note("data.level", Trouble((10,), 0.01234, 0.01567))
    assert account.progress() == Progress(START_NS, 10, account.troubles)
    assert account.progress(closing=True) == Progress(
        START_NS, 10, account.troubles, "stopped", "why"
    )
    record = {
        "number": 7,
        "path": "/data/x.fits",
        "start": "2026-01-05T03:00:00",
        "project": "TEST",
        "source": "3C286",
        "tint": 0.005,
        "expected": 100,
        "rows": 20,
        "missing": 10,
        "troubles": {"scan.gaps": [], "scan.buffer_full": [], "data.level": [9, 10]},
        "trouble_times": {
            "scan.gaps": (0, 0.02),
            "scan.buffer_full": (0.17, 0.2),
            "data.level": (0.005, 0.016),
        },
        "started_by": "a test",
        "simulated": True,
        "no_cal_cycle": True,
    }
    assert msgspec.to_builtins(account.record()) == record
    closed = msgspec.to_builtins(account.record(closed=True))
    assert closed == record | {"end": "stopped", "reason": "why", "ended_by": "caller"}


def test_an_account_comes_back_whole_from_json():
    account = busy_account()
    assert msgspec.json.decode(msgspec.json.encode(account), type=Account) == account


def test_after_a_restart_the_file_has_the_last_word():
    account = busy_account()
    account.rejected = 3
    account.note("sensor.pps_ok", Trouble((), 0, 0))
    account.restate(25, Progress(START_NS + 1, 5, {"link": Trouble((), 1, 2)}))
    assert (account.next_number, account.committed, account.pending, account.missing) == (
        30,
        25,
        0,
        5,
    )
    assert (account.lost_on_link, account.dropped, account.rejected) == (0, 0, 0)
    assert account.start_ns == START_NS + 1
    assert list(account.troubles) == ["link", "sensor.pps_ok"]
    account.restate(0, None)
    assert (account.next_number, account.missing) == (0, 0)
