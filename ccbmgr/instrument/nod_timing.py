"""When a nod has its source in each feed. A CCB file does not record that."""

import itertools
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from ccbmgr.base.errors import ParameterError
from ccbmgr.base.text import quoted

FEEDS = (1, 2)


class Dwell(NamedTuple):
    """A time on source, in seconds from the scheduled start of the scan."""

    feed: int
    start_s: float
    end_s: float


Timing = tuple[Dwell, ...]
AnyTiming = str | Iterable[tuple[int, float, float]]

# The on-the-fly nod of the GBT's observer's guide. The telescope slews between these times.
OBSERVATORY_TIMING: Timing = (Dwell(1, 10, 20), Dwell(2, 30, 50), Dwell(1, 60, 70))


def timing_text(timing: Timing) -> str:
    """The form that `timing_from` reads, such as `1:10-20,2:30-50,1:60-70`."""
    return ",".join(f"{feed}:{start_s:g}-{end_s:g}" for feed, start_s, end_s in timing)


def describe_timing(timing: Timing) -> str:
    dwells = ", ".join(f"feed {feed} at {start:g}-{end:g} s" for feed, start, end in timing)
    return f"The fit assumes that the source was in {dwells}."


def timing_from(given: AnyTiming) -> Timing:
    """Check a timing, which is text or has (feed, start, end) triples. Raises ParameterError."""
    try:
        triples = _split(given) if isinstance(given, str) else given
        dwells = [Dwell(int(feed), float(start), float(end)) for feed, start, end in triples]
    except (TypeError, ValueError):
        raise ParameterError(
            f"the timing {quoted(given)} must give a feed, a start and an end for each time on "
            f"source, as in {timing_text(OBSERVATORY_TIMING)}"
        ) from None
    dwells.sort(key=lambda dwell: dwell.start_s)
    if {dwell.feed for dwell in dwells} != set(FEEDS):
        raise ParameterError("the timing must have times for feeds 1 and 2, and for no other feed")
    if not all(0 <= dwell.start_s < dwell.end_s < math.inf for dwell in dwells):
        raise ParameterError("each time on source must start at 0 s or later, and before its end")
    if any(later.start_s < earlier.end_s for earlier, later in itertools.pairwise(dwells)):
        raise ParameterError("the times on source must not overlap")
    return tuple(dwells)


def _split(text: str) -> list[list[str]]:
    return [re.split("[:-]", dwell) for dwell in re.split("[,;]", text)]
