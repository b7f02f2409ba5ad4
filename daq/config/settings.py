"""What commands have set, laid over a detector's table until the same key is edited in the file."""

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from daq.config.monitor import MonitorConfig
from daq.config.problems import describe
from daq.errors import InputError
from daq.spectrum import iso_time

log = logging.getLogger(__name__)

Key = tuple[str, ...]
Table = dict[str, Any]
Config = TypeVar("Config", bound=MonitorConfig)


@dataclass(frozen=True, slots=True)
class Setting:
    """Its fields are the keys under which it is stored."""

    key: Key
    value: Any
    """None leaves the key, or the whole table, out."""
    in_file: Any
    """What the file had there at the time."""
    table_in_file: bool
    time: float

    def holds(self, file: Table) -> bool:
        table_is_gone = self.table_in_file and _at(file, self.key[:-1]) is None
        return _at(file, self.key) == self.in_file and not table_is_gone

    def as_status(self) -> Table:
        return {"value": self.value, "in_file": self.in_file, "time": iso_time(self.time)}


STORED = TypeAdapter(tuple[Setting, ...])


def in_force(
    name: str, file: Config, settings: Sequence[Setting]
) -> tuple[Config, tuple[Setting, ...]]:
    """With the settings that still hold, and those. In a conflict, the file wins."""
    if not settings:
        return file, ()
    table, config, kept = _table(file), file, list[Setting]()
    holding = sorted((each for each in settings if each.holds(table)), key=_group)
    for _, group in groupby(holding, _group):
        try:
            config = _applied(file, more := [*kept, *group])
            kept = more
        except InputError:
            continue
    for each in settings:
        if each not in kept:
            log.info("%s: %s is now as the file has it", name, ".".join(each.key))
    return config, tuple(each for each in settings if each in kept)


def changed(
    file: Config, settings: Sequence[Setting], changes: Mapping[Key, Any], time: float
) -> tuple[Config, tuple[Setting, ...]]:
    """The same after these changes. Raises InputError if they leave the table invalid."""
    table, kept = _table(file), list(settings)
    for key, value in _as_stored(changes).items():
        kept = [each for each in kept if each.key[: len(key)] != key]
        # Below a table that a command took out, even what the file says must be set again.
        taken_out = any(each.key == key[:-1] for each in kept)
        if value != _at(table, key) or (taken_out and value is not None):
            kept.append(
                Setting(key, value, _at(table, key), _at(table, key[:-1]) is not None, time)
            )
    return _applied(file, kept), tuple(kept)


def _as_stored(changes: Mapping[Key, Any]) -> dict[Key, Any]:
    """As they come back from the store. An empty list is the same as none."""
    return {key: json.loads(json.dumps(None if new == () else new)) for key, new in changes.items()}


def as_toml(name: str, config: MonitorConfig, settings: Sequence[Setting]) -> str:
    """Each table that a command has touched, as the file would need it."""
    table, parts = _table(config), []
    if own := sorted({each.key[0] for each in settings if len(each.key) == 1}):
        lines = [f"{key} = {json.dumps(table.get(key, []))}" for key in own]
        parts.append("\n".join([f"# In [detectors.{name}]:", *lines]))
    for path in sorted({_group(each) for each in settings if len(each.key) > 1}):
        header = f"[detectors.{name}.{'.'.join(path)}]"
        if (values := _at(table, path)) is None:
            parts.append(f"# Remove {header}.")
        else:
            lines = [f"{key} = {json.dumps(value)}" for key, value in values.items()]
            parts.append("\n".join([header, *lines]))
    return "\n\n".join(parts) + "\n" * bool(parts)


def _group(setting: Setting) -> Key:
    """Keys that are valid only together."""
    return setting.key[: 2 if setting.key[0] == "lines" else 1]


def _table(config: MonitorConfig) -> Table:
    table = config.model_dump(
        mode="json", include=set(MonitorConfig.model_fields), exclude_unset=True
    )
    return {"lines": {}, "alarms": {}} | table


def _at(table: Any, key: Key) -> Any:
    for part in key:
        table = None if table is None else table.get(part)
    return table


def _applied(file: Config, settings: Sequence[Setting]) -> Config:
    table = _table(file)
    for each in settings:
        inner = table
        for part in each.key[:-1]:
            inner = inner.setdefault(part, {})
        if each.value is None:
            inner.pop(each.key[-1], None)
        else:
            inner[each.key[-1]] = each.value
    try:
        return file.model_copy(update=dict(MonitorConfig.model_validate(table)))
    except ValidationError as error:
        raise InputError("; ".join(describe(error))) from None
