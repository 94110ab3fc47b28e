"""The one way in which the daemon's parts announce things."""

from collections.abc import Callable, Mapping
from typing import Any

Publish = Callable[[str, Mapping[str, Any]], None]  # takes a topic and its content
