"""Which detectors a command means, and the answer when they have obeyed."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence

from pydantic import Field

from daq.config.names import Name
from daq.driver import Options
from daq.driver.options import unknown
from daq.errors import InputError
from daq.station.commands import Data
from daq.station.detector import Detector


class One(Options):
    detector: Name | None = None
    """May be left out where there is only one."""


class Some(Options):
    detector: str | None = Field(None, max_length=64)
    """A name, or `*` for all. May be left out where there is only one."""


class Choice:
    def __init__(self, detectors: Mapping[str, Detector]) -> None:
        self._detectors = detectors

    def one(self, name: str | None) -> Detector:
        first = next(iter(self._detectors))
        if name is None and len(self._detectors) > 1:
            raise InputError(f"name a detector, such as {first!r}")
        if name is not None and name not in self._detectors:
            raise InputError(unknown("detector", name, list(self._detectors)))
        return self._detectors[name or first]

    def some(self, name: str | None, line: str | None = None) -> list[Detector]:
        """With `*`, all that follow `line`."""
        if name != "*":
            return [self.one(name)]
        if chosen := [d for d in self._detectors.values() if line in (None, *d.snapshot.lines)]:
            return chosen
        raise InputError(f"no detector follows a line {line!r}")


async def answer(chosen: Sequence[Detector], act: Callable[[Detector], Awaitable[object]]) -> Data:
    """`act` returns why what it did is not stored, if so."""
    # Shielded, so that a client that hangs up leaves no command half done.
    problems = await asyncio.shield(asyncio.gather(*map(act, chosen)))
    data: Data = {"detectors": [detector.name for detector in chosen]}
    if problem := next(filter(None, problems), None):
        return {**data, "warning": f"a restart would undo this, as it is not stored: {problem}"}
    return data
