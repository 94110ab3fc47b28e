"""Owns the configuration in force, and reads its file again when an operator asks."""

from pathlib import Path
from typing import Any

from msgspec import Struct, to_builtins
from msgspec.structs import replace

from ccbmgr.base.errors import CcbError, ConfigError
from ccbmgr.base.worker import Worker
from ccbmgr.catalogue import CONFIG_REFUSED, CONFIG_RESTART, CONFIG_WAITING
from ccbmgr.daemon.config import Config, load_config
from ccbmgr.health.messages import Messages


class Reloaded(Struct):
    changed: dict[str, dict[str, Any]]  # what each key `was` and is `now`; None if it is unset
    needs_restart: list[str]
    waiting: bool = False  # the changes wait for the scan to end


class LiveConfig:
    """A part that uses a key which can be reloaded reads `current` each time, and keeps no copy."""

    def __init__(self, config: Config, path: Path | None, messages: Messages) -> None:
        self.current = config
        self.waiting: Config | None = None
        self._path, self._messages = path, messages
        self._worker = Worker("configuration")

    async def read(self) -> Config:
        """The file as it now is. A refusal is also a message, since SIGHUP has no reply."""
        try:
            if self._path is None:
                raise ConfigError("this manager was started without a configuration file")
            return await self._worker.run_with_timeout(load_config, self._path)
        except CcbError as error:
            self._messages.renew(CONFIG_REFUSED, f"The configuration was not reloaded: {error}")
            raise

    def queue(self, read: Config, must_wait: bool) -> Reloaded:
        """Take the keys of `read` that can be reloaded, in place of any that were waiting."""
        self.waiting = replace(
            self.current,
            sensors=read.sensors,
            quality=read.quality,
            cal_a=read.cal_a,
            slaves=read.slaves,
            cal_file=read.cal_file,
            server=replace(self.current.server, stamp=read.server.stamp),
        )
        changed = _differences(self.current, self.waiting)
        needs_restart = list(_differences(self.waiting, read))
        waits = must_wait and bool(changed)
        waiting_text = f"Changes to {', '.join(changed)} are waiting for the scan to end"
        restart_text = f"Changes to {', '.join(needs_restart)} need a restart"
        self._messages.clear(CONFIG_REFUSED)
        self._messages.keep(CONFIG_WAITING, waiting_text if waits else None)
        self._messages.keep(CONFIG_RESTART, restart_text if needs_restart else None)
        return Reloaded(changed, needs_restart, waits)

    def apply_waiting(self) -> None:
        self.current, self.waiting = self.waiting or self.current, None
        self._messages.clear(CONFIG_WAITING)


def _differences(old: Config, new: Config) -> dict[str, dict[str, Any]]:
    was, now = _by_dotted_key(to_builtins(old)), _by_dotted_key(to_builtins(new))
    different = (key for key in was | now if was.get(key) != now.get(key))
    return {key: {"was": was.get(key), "now": now.get(key)} for key in different}


def _by_dotted_key(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, value in table.items():
        if isinstance(value, dict):
            values |= _by_dotted_key(value, f"{prefix}{name}.")
        elif value not in ("", ()):
            values[prefix + name] = value
    return values
