"""Reads a TOML file into msgspec Structs, with errors that name the file, line and key."""

import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from ccbmgr.base.errors import ConfigError, ParameterError
from ccbmgr.base.fields import Field, fields_of
from ccbmgr.base.text import printable, read_typed_file, suggest

S = TypeVar("S", bound=msgspec.Struct)
Key = tuple[str, ...]  # the parts of a dotted key, as in ("server", "host")


class TomlFile:
    """A parsed file, whose contents are in `table`. Every mistake in it raises ConfigError."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = read_typed_file(path)
        try:
            self.table = tomllib.loads(self._text)
        except (ValueError, RecursionError) as error:
            raise self._syntax_error(error) from None

    def build(self, struct: type[S], table: object, key: Key = ()) -> S:
        """Check `table`, which the file holds under `key`, and make a `struct` from it."""
        fields = fields_of(struct)
        values: dict[str, Any] = {}
        for name, value in self.as_table(table, key).items():
            if name not in fields:
                unknown = (*key, name)
                hint = suggest(name, fields)
                raise self.error(unknown, f"unknown key {_dotted(unknown)}; {hint}")
            values[name] = self._convert(fields[name], value, key)
        self._check_required_keys(struct, values, key)
        try:
            return struct(**values)
        except ParameterError as error:  # from a __post_init__ that compares several keys
            raise self.error((*key, *error.names[:1]), str(error)) from None

    def as_table(self, value: object, key: Key) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise self.error(key, f"{_dotted(key)} must be a table, as in [{_dotted(key)}]")
        return value

    def error(self, key: Key, cause: str) -> ConfigError:
        """Make an error that points to the line where `key` is."""
        return self._error_at(self._line_of(key), cause)

    def _convert(self, field: Field, value: object, table_key: Key) -> Any:
        key = (*table_key, field.name)
        match field.kind:
            case inspect.StructType(cls=struct):  # a table, such as [server]
                return self.build(struct, value, key)
            case inspect.DictType(value_type=inspect.StructType(cls=struct)):  # [sensors.NAME]
                tables = self.as_table(value, key).items()
                return {name: self.build(struct, table, (*key, name)) for name, table in tables}
        try:
            return field.check(value)
        except ParameterError as error:
            # The error's text starts with the field's name, so this completes the dotted key.
            raise self.error(key, _dotted((*table_key, str(error)))) from None

    def _check_required_keys(self, struct: type[S], values: dict[str, Any], key: Key) -> None:
        for declared in msgspec.structs.fields(struct):
            if declared.required and declared.name not in values:
                raise self.error(key, f"{_dotted(key)} lacks the key {declared.name}")

    def _error_at(self, line: int, cause: str) -> ConfigError:
        return ConfigError(f"{self.path}, line {line}: {printable(cause)}")

    def _syntax_error(self, error: Exception) -> ConfigError:
        lines = self._text.rstrip("\n").split("\n")
        cause, line = str(error), len(lines)  # an error with no position is at the end of the file
        if position := re.search(r" \(at line (\d+).*", cause):
            cause, line = cause.removesuffix(position[0]), min(int(position[1]), len(lines))
        return self._error_at(line, f"not valid TOML ({cause}): {lines[line - 1].strip()[:80]}")

    def _line_of(self, key: Key) -> int:
        """tomllib does not record positions, so search the text for each part of `key` in turn."""
        uncommented = re.sub(r"(?m)^[ \t]*#.*", "", self._text)
        position = 0
        for part in key:
            # The whole word, perhaps quoted, before the `=`, `.` or `]` that follows a key.
            name = re.compile(rf"(?<![\w-]){re.escape(part)}(?=[\"']?[ \t]*[=.\]])")
            if found := name.search(uncommented, position):
                position = found.start()
        return uncommented.count("\n", 0, position) + 1


def _dotted(key: Key) -> str:
    return ".".join(key)
