"""Lets a long loop report how far it has got, without knowing whether anyone is watching."""

from collections.abc import Callable, Collection, Iterable
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

# It is given a loop's items and their name, and passes the items on. `cli/progress.py` sets one.
Watcher = Callable[[Collection[Any], str], Iterable[Any]]
watcher: ContextVar[Watcher] = ContextVar("watcher", default=lambda items, _: items)


def tracked(items: Collection[T], what: str) -> Iterable[T]:
    """Use it as in `for path in tracked(paths, "files")`. Print nothing inside such a loop."""
    return watcher.get()(items, what)
