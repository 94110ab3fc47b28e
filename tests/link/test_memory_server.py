"""The daemon works with a server that has no socket, so the interface is all that it needs."""

import asyncio
import threading
from concurrent.futures import Future

import pytest

from ccbmgr import Client
from ccbmgr.daemon.config import load_config
from ccbmgr.daemon.service import Service
from tests.support.memory_server import LONG_TINT_TOML, MemoryServer
from tests.support.rig import Rig
from tests.support.scans import check_pattern_scan
from tests.support.tools import connected

FREE_PORTS = 'control = {requests = "tcp://127.0.0.1:*", events = "tcp://127.0.0.1:*"}\n'


class MemoryRig(Rig):
    def __init__(self, folder, toml=""):
        super().__init__(folder, FREE_PORTS + toml)
        self.server = MemoryServer(self.clock, period_s=0.02)

    def __enter__(self):
        service = Service(load_config(self.config), self.clock, self.server.serving)
        ready = Future()

        async def serve():
            await service.run(lambda url: ready.set_result((url, asyncio.get_running_loop())))

        thread = threading.Thread(target=asyncio.run, args=(serve(),), daemon=True)
        thread.start()
        self.url, self._loop = ready.result(20)
        self._stack.callback(thread.join)
        self._stack.callback(self._loop.call_soon_threadsafe, service.stop)
        self.client = connected(self._stack.enter_context(Client(self.url, timeout=20)))
        self.wait_state("Ready")
        return self

    def suffer(self, fault, seconds):
        self._loop.call_soon_threadsafe(fault, seconds)


@pytest.fixture
def rig(tmp_path):
    with MemoryRig(tmp_path) as rig:
        yield rig


@pytest.mark.parametrize(
    ("tint", "toml"), [(0.001, ""), (0.025, ""), (1.25, ""), (10, LONG_TINT_TOML)]
)
def test_its_sky_passes_the_data_checks(tmp_path, tint, toml):
    with MemoryRig(tmp_path, "server.grace = 3600\n" + toml) as rig:
        cycle = {"cal_off_integs": 4, "XL_on_integs": 2, "both_on_integs": 2, "YR_on_integs": 2}
        rig.start(selftest=False, tint=tint, scanLength=300 * tint, **cycle)
        rig.clock.skipped += 300 * tint
        scan = rig.finish()
    assert (scan["end"], scan["rows"]) == ("complete", 300)
    assert not scan.get("troubles")


@pytest.mark.parametrize("fault", ["cut", "silence"])
def test_a_scan_goes_on_while_the_link_is_down(rig, fault):
    rig.server.timeout_s = 0.05
    rig.start(scanLength=600)
    rig.wait_rows(1)
    with rig.clock.held():  # so that the link is still down when the test looks
        rig.suffer(getattr(rig.server, fault), 5)
        rig.wait_paced(lambda: "link" in rig.messages())
    rig.clock.skipped += 5
    rig.wait_cleared("link")
    rig.wait_rows(rig.status()["scan"]["rows"] + 100)
    rig.client.stop()
    scan = rig.finish()
    assert scan["end"] == "stopped"
    assert scan["missing"] >= 900
    assert check_pattern_scan(scan)[-1] == scan["rows"] + scan["missing"] - 1


def test_a_reboot_ends_the_scan_and_the_next_is_whole(rig):
    rig.start(scanLength=600)
    rig.wait_rows(1)
    rig.suffer(rig.server.reboot, 0)
    assert rig.finish()["end"] == "fault"
    rig.check_next_scan()


def test_a_stop_that_is_not_confirmed(rig):
    rig.start(scanLength=600)
    rig.wait_rows(1)
    rig.server.confirms_stops = False
    rig.client.stop()
    assert rig.finish()["end"] == "stopped"
    assert rig.server.tag != 0
    rig.server.confirms_stops = True
    rig.check_next_scan()


def test_off_standby_and_a_reading(rig):
    rig.client.off()
    assert not rig.server.linked
    rig.client.standby()
    rig.wait_state("Standby")
    rig.server.readings["temp_master"] = 95
    assert "95 degC" in rig.wait_message("sensor.temp_master")["text"]
    rig.client.on()
    rig.check_next_scan()
