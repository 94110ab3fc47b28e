"""Reading a TOML file into declared structs, with errors that name the file, line and key."""

import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from ccbmgr.base.errors import ConfigError, ParameterError
from ccbmgr.base.fields import fields_of
from ccbmgr.base.text import printable, read_typed_file, suggest

S = TypeVar("S", bound=msgspec.Struct)
Key = tuple[str, ...]


class TomlFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = read_typed_file(path)
        try:
            self.table = tomllib.loads(self._text)
        except (ValueError, RecursionError) as error:
            raise self._syntax_error(error) from None

    def build(self, struct: type[S], table: object, key: Key = ()) -> S:
        """The `struct` that `table`, found under `key`, describes."""
        fields = fields_of(struct)
        values: dict[str, Any] = {}
        for name, value in self.as_table(table, key).items():
            place = (*key, name)
            if name not in fields:
                raise self.error(place, f"unknown key {'.'.join(place)}; {suggest(name, fields)}")
            match fields[name].kind:
                case inspect.StructType(cls=section):
                    values[name] = self.build(section, value, place)
                case inspect.DictType(value_type=inspect.StructType(cls=entry)):
                    values[name] = {
                        label: self.build(entry, content, (*place, label))
                        for label, content in self.as_table(value, place).items()
                    }
                case _:
                    try:
                        values[name] = fields[name].check(value)
                    except ParameterError as error:
                        raise self.error(place, ".".join((*key, str(error)))) from None
        for declared in msgspec.structs.fields(struct):
            if declared.required and declared.name not in values:
                raise self.error(key, f"{'.'.join(key)} lacks the key {declared.name}")
        try:
            return struct(**values)
        except ParameterError as error:  # from a __post_init__ that relates several keys
            raise self.error((*key, *error.names[:1]), str(error)) from None

    def as_table(self, value: object, key: Key) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise self.error(key, f"{'.'.join(key)} must be a table, as in [{'.'.join(key)}]")
        return value

    def error(self, key: Key, cause: str) -> ConfigError:
        return self._error_at(self._line_of(key), cause)

    def _error_at(self, line: int, cause: str) -> ConfigError:
        return ConfigError(f"{self.path}, line {line}: {printable(cause)}")

    def _syntax_error(self, error: Exception) -> ConfigError:
        lines = self._text.rstrip("\n").split("\n")
        found = re.search(r" \(at line (\d+).*", str(error))
        line = min(int(found[1]), len(lines)) if found else len(lines)
        cause = str(error).removesuffix(found[0] if found else "")
        return self._error_at(line, f"not valid TOML ({cause}): {lines[line - 1].strip()[:80]}")

    def _line_of(self, key: Key) -> int:
        """tomllib keeps no positions, so look for each part of the key in turn."""
        uncommented = re.sub(r"(?m)^[ \t]*#.*", "", self._text)
        position = 0
        for part in key:
            name = re.compile(rf"(?<![\w-]){re.escape(part)}(?=[\"']?[ \t]*[=.\]])")
            if found := name.search(uncommented, position):
                position = found.start()
        return uncommented.count("\n", 0, position) + 1
