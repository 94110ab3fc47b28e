"""Imports the modules that need an optional dependency."""

import importlib
from types import ModuleType

from ccbmgr.base.errors import ConfigError


def import_extra(module: str, extra: str, user: str = "this") -> ModuleType:
    """Import one of our modules, or raise a ConfigError that says how to install its `extra`.

    `user` names the feature that needs the module, and starts the error's text.
    """
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        library = "protobuf" if str(error.name).startswith("google") else error.name
        raise ConfigError(
            f"{user} needs {library}, from ccbmgr's `{extra}` extra. "
            f"In a checkout of ccbmgr, install it with: pip install '.[{extra}]'"
        ) from None
