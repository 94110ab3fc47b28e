"""Parses and dispatches requests, following the JSON convention of the GBT's ZeroMQ instruments."""

import inspect
from collections.abc import Awaitable, Callable, Iterable
from contextvars import ContextVar
from typing import Any, get_args

import msgspec

from ccbmgr.base.errors import RequestError
from ccbmgr.base.text import printable, quoted, suggest

MAX_REQUEST_BYTES = 2**20
_EXAMPLE = '{"name": "ccb", "proc": "get_status", "args": [], "kwargs": {}}'
_TYPES_IN_WORDS = {str: "text", bool: "true or false", int: "a whole number", float: "a number"}

# Who made the call that the current task is answering, as the log should name them.
CALLER: ContextVar[str] = ContextVar("caller", default="a caller")

Method = Callable[..., Awaitable[Any]]


class Request(msgspec.Struct, forbid_unknown_fields=True):
    """A call of the method `proc` on the object `name`."""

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
        raise RequestError(f"{str(error)[:200]}; a request reads {_EXAMPLE}") from None


def refusal(kind: str, text: str) -> bytes:
    """The reply to a call that failed. Its third item is for a traceback, which we never send."""
    return msgspec.json.encode({"EXCEPTION": [kind, printable(text), []]})


class Methods:
    """Offers each public method of `target` as a call, with its docstring as the help.

    A request must address the target by one of `names`.
    """

    def __init__(self, target: object, names: Iterable[str]) -> None:
        self._names = list(names)
        public = (name for name in vars(type(target)) if not name.startswith("_"))
        methods: dict[str, Method] = {"list_methods": self.list_methods}
        methods |= {name: getattr(target, name) for name in public}
        self._methods = methods
        self._signatures = {name: inspect.signature(method) for name, method in methods.items()}

    async def list_methods(self) -> list[tuple[str, str]]:
        """List every call, as pairs of its name and its help."""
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
                    raise TypeError(f"{name} must be {_describe_type(wanted)}, not {quoted(value)}")
        except TypeError as error:
            usage = _usage(request.proc, signature)
            raise RequestError(f"{str(error)[:200]}; the call is {usage}") from None


def _describe_type(annotation: Any) -> str:
    """What a caller must send for an argument. Being optional makes no difference."""
    types = get_args(annotation) or (annotation,)
    return " or ".join(words for kind, words in _TYPES_IN_WORDS.items() if kind in types)


def _usage(name: str, signature: inspect.Signature) -> str:
    """A call's signature without its annotations, as in `get_param(name=None)`."""
    parameters = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return f"{name}({', '.join(map(str, parameters))})"
