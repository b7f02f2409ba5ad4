"""What can go wrong with the simulated analyzer, and when."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from daq.driver import Options

FaultKind = Literal[
    "disconnect", "hang", "read-error", "stall", "no-counts", "no-source", "broadening", "surge"
]


class Fault(Options):
    """A fault that comes at a time, again and again, or by chance."""

    kind: FaultKind
    """What goes wrong."""
    at_s: float = Field(default=0.0, ge=0)
    """When it starts, or from when it may."""
    duration_s: float | None = Field(default=None, gt=0)
    """How long it lasts. By default for good, or for one read if it comes by chance."""
    every_s: float | None = Field(default=None, gt=0)
    """It starts again this often."""
    probability: float | None = Field(default=None, ge=0, le=1)
    """The chance that it starts at any one read."""

    @model_validator(mode="after")
    def _is_one_schedule(self) -> Self:
        if self.every_s is not None and self.probability is not None:
            raise ValueError("give every_s or probability, not both")
        if self.every_s is not None and (self.duration_s or math.inf) >= self.every_s:
            raise ValueError("a fault that repeats needs a duration_s shorter than every_s")
        if self.probability is not None and self.duration_s is None and self.kind != "read-error":
            raise ValueError(f"a {self.kind} fault that comes by chance needs a duration_s")
        return self

    def next_episode(self, time_s: float) -> tuple[float, float]:
        """Start and end of the first episode that is not over by `time_s`, or else of the last."""
        duration_s = self.duration_s or math.inf
        if self.every_s is None:
            return self.at_s, self.at_s + duration_s
        # Start and end always come from the episode's number, so that they round the same way.
        number = max(math.floor((time_s - self.at_s) / self.every_s), 0)
        while (start_s := self.at_s + number * self.every_s) + duration_s <= time_s:
            number += 1
        return start_s, start_s + duration_s


class Schedule:
    """The faults of one analyzer, on its simulated time."""

    def __init__(self, faults: Sequence[Fault], seed: int | None) -> None:
        self._timed = [fault for fault in faults if fault.probability is None]
        self._by_chance = [fault for fault in faults if fault.probability is not None]
        self._seed = seed

    def __len__(self) -> int:
        return len(self._timed) + len(self._by_chance)

    @cached_property
    def _dice(self) -> np.random.Generator:
        """A stream of its own, so that a throw does not change the counts."""
        return np.random.default_rng(None if self._seed is None else [self._seed, 1])

    def state(self, time_s: float) -> tuple[set[FaultKind], float]:
        """The faults in force at `time_s`, and the time of the next change."""
        active: set[FaultKind] = set()
        change_s = math.inf
        for fault in tuple(self._timed):
            start_s, end_s = fault.next_episode(time_s)
            if end_s <= time_s:
                self._timed.remove(fault)
            elif start_s <= time_s:
                active.add(fault.kind)
                change_s = min(change_s, end_s)
            else:
                change_s = min(change_s, start_s)
        return active, change_s

    def start(self, kind: FaultKind, time_s: float, duration_s: float | None) -> None:
        self._timed.append(Fault(kind=kind, at_s=time_s, duration_s=duration_s))

    def end(self, kind: FaultKind | None, time_s: float) -> None:
        """Drop the timed faults of this kind, or of any, that have begun."""
        self._timed = [
            fault for fault in self._timed if fault.at_s > time_s or kind not in (None, fault.kind)
        ]

    def throw_dice(self, time_s: float) -> set[FaultKind]:
        """Start the faults that chance brings at this read, and return their kinds."""
        struck: set[FaultKind] = set()
        for fault in self._by_chance:
            if time_s >= fault.at_s and self._dice.random() < (fault.probability or 0):
                struck.add(fault.kind)
                if fault.duration_s is not None:
                    self.start(fault.kind, time_s, fault.duration_s)
        return struck
