import asyncio
import contextlib
import gc
import os

import hypothesis
import pytest

# As in `ccbmgr` itself, and before numpy is imported. Its spare threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
pytest.register_assert_rewrite("tests.support")

from tests.support.clocks import AwakeTime  # noqa: E402
from tests.support.rig import Rig  # noqa: E402
from tests.support.site import Site  # noqa: E402

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


def pytest_collection_finish():
    # A full collection of all that has been imported would stop a rig's daemon for a long moment.
    gc.freeze()


@pytest.fixture(autouse=True)
def patience_with_the_host(monkeypatch):
    """A busy host can hold a thread up for seconds. A test of such a limit sets a short one."""
    monkeypatch.setattr("ccbmgr.base.worker.PATIENCE_S", 30)
    monkeypatch.setattr("ccbmgr.control.live_status.PROBE_TIMEOUT_S", 20)


@pytest.fixture
def no_stalls(monkeypatch):
    """Event loops and rigs' clocks stand still while a loop is at work, or the host stalls.

    It is for tests that a stall would rightly change, and whose parts are all in this process.
    """
    with AwakeTime() as awake:
        monkeypatch.setattr("time.monotonic", awake.monotonic)
        monkeypatch.setattr(asyncio.Handle, "_run", awake.working()(asyncio.Handle._run))
        yield


@pytest.fixture
def make_rig(tmp_path):
    """Starts a daemon and a simulator in this process, given the daemon's TOML."""
    with contextlib.ExitStack() as stack:
        yield lambda toml="", **options: stack.enter_context(Rig(tmp_path, toml, **options))


@pytest.fixture
def rig(make_rig):
    return make_rig()


@pytest.fixture
def site(tmp_path):
    """Starts real `ccbmgr` processes."""
    with Site(tmp_path) as site:
        yield site
