"""Finds plugins through entry points, built-in and third-party alike."""

from difflib import get_close_matches
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from daq.errors import InputError

DRIVERS = "mca_daq.drivers"
STAGES = "mca_daq.stages"


@cache
def installed(group: str) -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group=group)}


@cache
def load(group: str, name: str) -> Any:
    """The class that is registered under `name`."""
    entries = installed(group)
    if name not in entries:
        nearest = get_close_matches(name, entries, n=1)
        hint = f"did you mean {nearest[0]!r}? " if nearest else ""
        raise InputError(f"no driver {name!r}; {hint}installed: {', '.join(sorted(entries))}")
    try:
        return entries[name].load()
    except Exception as error:
        raise InputError(f"the driver {name!r} cannot be loaded: {error}") from error
