"""Finds the `config`, `cabling` and `systemd` folders that come with ccbmgr."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent

# Once installed, they are inside the package. In a checkout, they are beside it.
SHIPPED = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent
