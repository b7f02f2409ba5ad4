"""A stage: whatever sets a scan's coordinate, be it a position, a field or a voltage."""

import math
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from itertools import cycle
from typing import Any, ClassVar, Generic, Self, TypeVar

from pydantic import Field, model_validator

from daq.driver.analyzer import Driver
from daq.driver.options import Options
from daq.driver.places import GivenPlace, GivenSpan, Pair, Place, Span, along, spans


class StageOptions(Options):
    """The `stage` table of a scan. A plugin derives its own keys from it."""

    driver: str
    """The name of a stage plugin."""
    origin: GivenPlace = 0.0
    """Where the stage is at coordinate 0 of the sample. For a map, it may be x and y."""
    travel: GivenSpan | None = None
    """The lowest and the highest setting that the stage may be sent to, `origin` included. For a
    map, it may be those of x and of y."""
    settle_s: float = Field(default=0.0, ge=0, le=86_400)
    """Wait this long after each move before counting."""

    @model_validator(mode="after")
    def _travel_rises(self) -> Self:
        if self.travel and any(low >= high for low, high in spans(self.travel)):
            raise ValueError("travel is [lowest, highest]")
        return self

    def setting(self, place: Place) -> tuple[float, ...]:
        """Where the stage must go for that coordinate, on each axis."""
        return tuple(at + origin for at, origin in zip(along(place), cycle(along(self.origin))))


@dataclass(frozen=True, slots=True, kw_only=True)
class StageInfo:
    """What the controller says of itself, in the scan's unit."""

    travel: Span = (-math.inf, math.inf)
    """For a map, it may be that of x and that of y."""
    top_speed: float = math.inf
    slowest_speed: float = 0.0
    """Asked for less, it would move faster than asked."""
    floating: bool = False
    """It cannot home: its zero is wherever it stood when it was switched on."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Bench:
    """What a stage may use of its surroundings."""

    scan: str
    quantity: str
    unit: str
    analyzer: Driver[Any]
    ask: Callable[[str], Awaitable[object]]
    """Shows the operator an instruction, and returns once it is confirmed."""
    exchange: Callable[[str, bytes, str, Callable[[bytes], bool]], Awaitable[bytes]]
    """Publishes (topic, payload), and returns the first message on the reply topic that the
    function accepts. Topics are below `mca/<station>/`."""
    is_map: bool = False
    """The scan has two axes, so it calls `move_xy` and `position_xy`."""


StageOptionsT = TypeVar("StageOptionsT", bound=StageOptions)


class Stage(ABC, Generic[StageOptionsT]):
    """Moves, and says when it cannot by raising DeviceError.

    Settings are in the scan's unit, with `origin` already added and the travel already checked.
    Any call may be cancelled; `stop` follows. The constructor does no I/O.
    """

    options_model: ClassVar[type[StageOptions]] = StageOptions
    sweeps: ClassVar[bool] = False
    """True if it keeps to a given speed and tells its `position` meanwhile."""
    maps: ClassVar[bool] = False
    """True if it has `move_xy`."""

    def __init__(self, options: StageOptionsT, bench: Bench) -> None:
        self.options = options
        self.bench = bench

    async def open(self) -> StageInfo:
        """Connect, and home if need be."""
        return StageInfo()

    @abstractmethod
    async def move(self, setting: float, speed: float | None = None) -> None:
        """Return once at rest at `setting`. `speed` is in units a second."""

    @abstractmethod
    async def stop(self) -> None:
        """Halt any motion. Called after an abort, an error or a signal, even during `open`."""

    async def position(self) -> float | None:
        """The setting now, or None if the stage cannot tell."""
        return None

    async def move_xy(self, setting: Pair) -> None:
        """Return once at rest there."""
        raise NotImplementedError

    async def position_xy(self) -> Pair | None:
        return None

    async def check(self) -> None:
        """Raise if the stage has not stayed where the last move left it."""
        return

    async def mount(self, sample: str) -> bool:
        """Put the sample in place and return True, or return False to leave it to the operator."""
        return False

    async def close(self) -> None:
        """Release the controller. Also called after a failed `open`."""
        return
