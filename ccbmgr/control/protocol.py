"""Requests and replies: the JSON call convention of the GBT's ZeroMQ instruments."""

import inspect
from collections.abc import Awaitable, Callable, Iterable
from contextvars import ContextVar
from typing import Any

import msgspec

from ccbmgr.base.errors import RequestError
from ccbmgr.base.text import printable, quoted, suggest

MAX_REQUEST_BYTES = 2**20
_FORM = '{"name": "ccb", "proc": "get_status", "args": [], "kwargs": {}}'

# Who made the call that this task is answering, in words for the log.
CALLER: ContextVar[str] = ContextVar("caller", default="a caller")

Method = Callable[..., Awaitable[Any]]


class Request(msgspec.Struct, forbid_unknown_fields=True):
    name: str
    proc: str
    args: list[Any] = []
    kwargs: dict[str, Any] = {}


def parse_request(frames: list[bytes]) -> Request:
    if len(frames) != 1:
        raise RequestError(f"a request is one frame, not {len(frames)}")
    if len(frames[0]) > MAX_REQUEST_BYTES:
        raise RequestError(
            f"the request has {len(frames[0])} bytes; the limit is {MAX_REQUEST_BYTES}"
        )
    try:
        return msgspec.json.decode(frames[0], type=Request)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise RequestError(f"{str(error)[:200]}; a request reads {_FORM}") from None


def refusal(kind: str, text: str) -> bytes:
    """The third item is the convention's traceback, which is never sent."""
    return msgspec.json.encode({"EXCEPTION": [kind, printable(text), []]})


class Methods:
    """The calls that can be made: the public methods of `target`, whose docstrings are help."""

    def __init__(self, target: object, names: Iterable[str]) -> None:
        self._names = list(names)
        public = (name for name in vars(type(target)) if not name.startswith("_"))
        methods = {"list_methods": self.list_methods} | {n: getattr(target, n) for n in public}
        self._methods: dict[str, Method] = methods
        self._signatures = {name: inspect.signature(method) for name, method in methods.items()}

    async def list_methods(self) -> list[tuple[str, str]]:
        """Every call, as [name, help]."""
        return [(name, inspect.getdoc(method) or "") for name, method in self._methods.items()]

    async def call(self, request: Request) -> Any:
        if request.name not in self._names:
            names = " or ".join(self._names)
            raise RequestError(f"there is no object {quoted(request.name)}; name must be {names}")
        if request.proc not in self._methods:
            hint = suggest(request.proc, self._methods)
            raise RequestError(f"there is no call {quoted(request.proc)}; {hint}")
        self._check_arguments(request)
        return await self._methods[request.proc](*request.args, **request.kwargs)

    def _check_arguments(self, request: Request) -> None:
        signature = self._signatures[request.proc]
        try:
            for name, value in signature.bind(*request.args, **request.kwargs).arguments.items():
                wanted = signature.parameters[name].annotation
                if wanted is not Any and not isinstance(value, wanted):
                    raise TypeError(f"{name} must be text, not {quoted(value)}")
        except TypeError as error:
            bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
            usage = f"{request.proc}({', '.join(map(str, bare))})"
            raise RequestError(f"{str(error)[:200]}; the call is {usage}") from None
