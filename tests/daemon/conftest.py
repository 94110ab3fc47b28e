import contextlib

import pytest

from tests.support.virtual_site import T, VirtualSite, scan_values


@pytest.fixture
def make_scope(tmp_path):
    """A daemon on a virtual clock, 10 s before T. The coordinator's last scan was number 4."""
    shown = {"state": "Ready", **scan_values(4, T - 200)}
    with contextlib.ExitStack() as stack:
        yield lambda toml="", **options: stack.enter_context(
            VirtualSite(tmp_path, shown=shown, toml=toml, **options)
        )


@pytest.fixture
def scope(make_scope):
    return make_scope()


@pytest.fixture
def running(scope):
    """Scan 5 has just begun, at T, and is announced for 30 s."""
    scope.begin()
    return scope
