"""Where the daemon's events go."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

Publish = Callable[[str, Mapping[str, Any]], None]  # takes a topic and its content


class Outlets(NamedTuple):
    events_url: str
    events: Publish
    ygor: Publish | None  # it is also given the topic "parameters" with each status
