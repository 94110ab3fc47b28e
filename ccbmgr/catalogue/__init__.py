"""Every message and trouble, declared once. All lists of them are derived from here.

`kind.py` says what a declaration holds. `data.py` declares the checks on the data, `daemon.py` the
other messages, and `table.py` looks them up. Use them as `catalogue.SCAN_GAPS`.
"""

from ccbmgr.catalogue.daemon import *  # noqa: F403
from ccbmgr.catalogue.data import *  # noqa: F403
from ccbmgr.catalogue.kind import *  # noqa: F403
from ccbmgr.catalogue.table import *  # noqa: F403
