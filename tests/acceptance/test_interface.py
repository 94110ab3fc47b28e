"""Every name that a released version offered must still be there."""

import collections
import json
import re
import urllib.request

import ccbmgr
from ccbmgr.catalogue import KINDS
from ccbmgr.cli.main import MODULES, cli
from ccbmgr.daemon.config import Config
from ccbmgr.history.record import ScanRecord
from tests.docs.tables import keys_of
from tests.support.tools import FIXTURES, wait_until

# Each file lists the names that the ones before it lack.
RELEASED = collections.defaultdict(list)
for listing in sorted(FIXTURES.glob("*/interface.json")):
    for kind, names in json.loads(listing.read_text()).items():
        RELEASED[kind] += names


def gone(kind, offered):
    return sorted(set(RELEASED[kind]) - set(offered))


def fields(content, prefix=""):
    for item in content if isinstance(content, list) else [content]:
        for name, value in item.items() if isinstance(item, dict) else ():
            yield prefix + name
            yield from fields(value, f"{prefix}{name}.")


def test_names_commands_flags_and_keys():
    flags = [
        f"{name} {flag}"
        for name in MODULES
        for option in cli.get_command(None, name).params
        for flag in option.opts + option.secondary_opts
    ]
    assert gone("exports", ccbmgr.__all__) == gone("client", vars(ccbmgr.Client)) == []
    assert gone("commands", MODULES) == gone("flags", flags) == []
    assert gone("messages", [kind.id for kind in KINDS]) == []
    assert gone("scan_fields", ScanRecord.__struct_encode_fields__) == []
    assert gone("keys", [row[0].strip("`") for row in keys_of(Config)]) == []


def test_calls_events_routes_and_metrics(site):
    client = site.start(f"console.url = '{site.folder}/tty'", sim=("--console", "tty"))
    assert gone("calls", client.list_methods()) == gone("parameters", client.get_param()) == []

    seen = set()
    with client.subscribe() as events:
        events.receive(20)
        site.tell_sim("dead=9")
        client.shelve("disk.log", duration="1h")
        site.scan(selftest=False)
        site.start_scan(selftest=False, scanLength=600)

        def heard_all():
            topic, content = events.receive(20)
            seen.update(f"{topic} {field}" for field in fields(content))
            return not gone("events", seen)

        wait_until(heard_all)

    page = site.first_line(site.spawn("web", "--url", site.url, "--port", 0)).rstrip("/")
    for route in RELEASED["routes"]:
        with urllib.request.urlopen(page + route) as reply:
            assert reply.status == 200

    def metrics():
        with urllib.request.urlopen(page + "/metrics") as reply:
            return re.findall(r"(?m)^ccbmgr_\w+", reply.read().decode())

    wait_until(lambda: not gone("metrics", metrics()))
