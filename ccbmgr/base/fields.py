"""Derives the check and the help text of a parameter or configuration key from its declaration.

A field is declared on a msgspec Struct as `Annotated[type, Meta(description=..., ge=..., ...)]`.
If a range cannot describe its legal values, describe them in words with `extra={"legal": ...}`.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import msgspec
from msgspec import inspect

from ccbmgr.base.errors import ParameterError
from ccbmgr.base.text import quoted


@dataclass(frozen=True)
class Field:
    """One declared field. `legal` describes its legal values, as in `a number from 0`."""

    name: str
    annotation: Any
    default: Any
    description: str
    legal: str
    kind: inspect.Type

    @property
    def help(self) -> str:
        return f"{self.description} Legal: {self.legal}."

    def check(self, value: object) -> Any:
        """Convert `value` to the field's type, or raise a ParameterError saying what is legal."""
        if isinstance(self.kind, inspect.LiteralType) and isinstance(value, str):
            choices = {str(choice).lower(): choice for choice in self.kind.values}
            value = choices.get(value.lower(), value)  # any letter case is accepted
        if isinstance(value, float) and not math.isfinite(value):
            raise self.illegal(value)
        if isinstance(self.kind, inspect.IntType) and isinstance(value, float) and value % 1 == 0:
            value = int(value)  # some callers can only send 5 as 5.0
        try:
            return msgspec.convert(value, self.annotation)
        except (msgspec.ValidationError, UnicodeError):
            raise self.illegal(value) from None

    def illegal(self, value: object, why: str = "") -> ParameterError:
        why = f" ({why})" if why else ""
        return ParameterError(
            f"{self.name} cannot be {quoted(value)}{why}: it must be {self.legal}", self.name
        )


@cache
def fields_of(struct: type[msgspec.Struct]) -> dict[str, Field]:
    """The fields of `struct` by name, in the order of their declaration."""
    fields = {}
    for declared in msgspec.structs.fields(struct):
        kind = inspect.type_info(declared.type)
        description, legal = "", None
        if isinstance(kind, inspect.Metadata):
            description = (kind.extra_json_schema or {}).get("description", "")
            legal = (kind.extra or {}).get("legal")
            kind = kind.type
        legal = legal or _describe_legal(kind)
        fields[declared.name] = Field(
            declared.name, declared.type, declared.default, description, legal, kind
        )
    return fields


def _describe_legal(kind: inspect.Type) -> str:
    match kind:
        case inspect.LiteralType(values=values):
            return f"one of {', '.join(map(str, values))}"
        case inspect.BoolType():
            return "true or false"
        case inspect.IntType():
            return f"a whole number{_describe_range(kind)}"
        case inspect.FloatType():
            return f"a number{_describe_range(kind)}"
        case inspect.StrType():
            return "text"
        case inspect.UnionType(types=(first, *_)):
            return _describe_legal(first)
    return "a table"


def _describe_range(kind: inspect.IntType | inspect.FloatType) -> str:
    bounds = (("above", kind.gt), ("from", kind.ge), ("up to", kind.le))
    return "".join(f" {word} {bound:.10g}" for word, bound in bounds if bound is not None)
