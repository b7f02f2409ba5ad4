"""What a command is."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Any

from daq.driver import Options


@dataclass(frozen=True, slots=True)
class Verb:
    arguments: type[Options]
    run: Callable[[Any], Awaitable[Mapping[str, Any]]]
    """Takes the validated arguments, and returns the response's `data`."""
    summary: str
