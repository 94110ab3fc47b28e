"""Declared fields: one annotation gives a value's check, its help and its legal values.

A field is declared on a msgspec Struct as `Annotated[type, Meta(description=..., ge=..., ...)]`.
Where the legal values need more words than a range, `extra={"legal": ...}` gives them.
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
        """`value` in the field's own type, or a ParameterError that says what is legal."""
        if isinstance(self.kind, inspect.LiteralType) and isinstance(value, str):
            value = {str(c).lower(): c for c in self.kind.values}.get(value.lower(), value)
        if isinstance(value, float) and not math.isfinite(value):
            raise self.illegal(value)
        if isinstance(self.kind, inspect.IntType) and isinstance(value, float) and value % 1 == 0:
            value = int(value)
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
    fields = {}
    for declared in msgspec.structs.fields(struct):
        kind = inspect.type_info(declared.type)
        description, legal = "", None
        if isinstance(kind, inspect.Metadata):
            description = (kind.extra_json_schema or {}).get("description", "")
            legal = (kind.extra or {}).get("legal")
            kind = kind.type
        fields[declared.name] = Field(
            declared.name, declared.type, declared.default, description, legal or _legal(kind), kind
        )
    return fields


def _legal(kind: inspect.Type) -> str:
    match kind:
        case inspect.LiteralType(values=values):
            return f"one of {', '.join(map(str, values))}"
        case inspect.BoolType():
            return "true or false"
        case inspect.IntType():
            return f"a whole number{_range(kind)}"
        case inspect.FloatType():
            return f"a number{_range(kind)}"
        case inspect.StrType():
            return "text"
        case inspect.UnionType(types=(first, *_)):
            return _legal(first)
    return "a table"


def _range(kind: inspect.IntType | inspect.FloatType) -> str:
    bounds = (("above", kind.gt), ("from", kind.ge), ("up to", kind.le))
    return "".join(f" {word} {bound:.10g}" for word, bound in bounds if bound is not None)
