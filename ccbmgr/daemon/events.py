"""The type of the function through which the daemon's parts publish events."""

from collections.abc import Callable, Mapping
from typing import Any

Publish = Callable[[str, Mapping[str, Any]], None]  # takes a topic and its content
