"""The lists and look-ups that are derived from the declarations."""

from types import ModuleType

from ccbmgr.catalogue import daemon, data
from ccbmgr.catalogue.kind import Check, Effect, Kind, TroubleKind


def _declared_in(module: ModuleType) -> list[Kind]:
    return [value for value in vars(module).values() if isinstance(value, Kind)]


KINDS = _declared_in(daemon) + _declared_in(data)
TROUBLES = {kind.id: kind for kind in KINDS if isinstance(kind, TroubleKind)}
CHECKS = {kind.id: kind for kind in KINDS if isinstance(kind, Check)}
CHECK_IDS = tuple(kind.id for kind in _declared_in(data))  # what `quality.off` can name
RULES_VERSION = max(check.rules_version for check in CHECKS.values())


def is_undeclared_sensor(trouble_id: str) -> bool:
    """Whether it is one of the monitor points for which `sensor.NAME` stands."""
    return trouble_id.startswith("sensor.") and trouble_id not in TROUBLES


def effect_of(trouble_id: str) -> Effect:
    """A trouble that we do not know, from a later release, is taken to spoil its rows."""
    if is_undeclared_sensor(trouble_id):
        return daemon.SENSOR.effect
    return TROUBLES[trouble_id].effect if trouble_id in TROUBLES else Effect.SPOILS


def short_name(message_id: str) -> str:
    """A few words for screens and reports. An id that is not a known trouble's is kept."""
    if is_undeclared_sensor(message_id):
        return daemon.SENSOR.short_name.replace("NAME", message_id.removeprefix("sensor."))
    return TROUBLES[message_id].short_name if message_id in TROUBLES else message_id
