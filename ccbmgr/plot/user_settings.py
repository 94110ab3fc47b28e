"""Keeping the user's own matplotlib settings from breaking the import of matplotlib."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

_NEUTRAL_ENVIRONMENT = {"MPLBACKEND": "agg", "MATPLOTLIBRC": os.devnull}


@contextlib.contextmanager
def user_settings_hidden() -> Iterator[None]:
    """Import matplotlib inside this block.

    The import fails if MPLBACKEND names a backend that is not installed here, as it does in a
    notebook's shell, or if a matplotlibrc cannot be decoded.
    """
    with contextlib.ExitStack() as restore:
        for name, value in _NEUTRAL_ENVIRONMENT.items():
            if name in os.environ:
                restore.callback(os.environ.update, {name: os.environ[name]})
            else:
                restore.callback(os.environ.pop, name)
            os.environ[name] = value
        if os.path.exists("matplotlibrc"):  # this one would be read whatever MATPLOTLIBRC says
            restore.enter_context(contextlib.chdir(Path(__file__).parent))
        yield
