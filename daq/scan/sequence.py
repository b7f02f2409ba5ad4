"""The order of one sample's visits, and making them."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from daq.config.scan import ScanConfig
from daq.driver import DeviceError, Stage
from daq.driver.places import Place
from daq.scan.dwell import Feed, Sweep, dwell
from daq.scan.line_fitter import LineFitter, Reading
from daq.scan.visit import Visit
from daq.spectrum import Slice

log = logging.getLogger(__name__)

_LEAST_POLLS_A_POINT = 6
_TOO_FAST = 1.2
_LOCATING_S = 0.2, 1.0  # the least and the most time between asking for the position

Step = tuple[int, ...]
"""The points of one stay or sweep, or none for a visit to the reference point."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Rig:
    """An open stage and a detector that is being polled."""

    config: ScanConfig
    stage: Stage[Any]
    top_speed: float
    slowest_speed: float = 0.0
    feed: Feed
    poll_s: float


def settled(config: ScanConfig, visits: Sequence[Visit]) -> list[Visit]:
    """The visits that outlast an interruption: the drift after the last revisit is unknown."""
    kept = list(visits)
    while config.points_between_revisits and kept and kept[-1].point is not None:
        kept.pop()
    return kept


def plan(config: ScanConfig, visits: Sequence[Visit]) -> list[Step]:
    """What is left to do after `visits`."""
    done = {visit.point for visit in visits} | {config.reference_point}
    left = tuple(point for point in range(len(config.positions)) if point not in done)
    every, continuous = config.points_between_revisits, config.mode == "continuous"
    # A sweep is always preceded by a stay, which finds the line and the speed.
    steps: list[Step] = [()] if left and (every or continuous) else []
    size = every or len(config.positions)
    for first in range(0, len(left), size):
        group = left[first : first + size]
        steps += [group] if continuous else [(point,) for point in group]
        steps += [()] if every else []
    return steps


async def move(stage: Stage[Any], setting: tuple[float, ...]) -> None:
    await (stage.move_xy((setting[0], setting[1])) if setting[1:] else stage.move(setting[0]))


class Measurement:
    """Measures one sample. `record` is awaited with each visit as it is made."""

    def __init__(
        self, rig: Rig, fitter: LineFitter, record: Callable[[Visit], Awaitable[None]]
    ) -> None:
        self._rig, self._config, self._fitter, self._record = rig, rig.config, fitter, record
        self._leg = 0
        self._dwells_s: list[float] = []

    async def run(self, earlier: Sequence[Visit] = ()) -> None:
        self._leg = earlier[-1].leg + 1 if earlier else 0
        for step in plan(self._config, earlier):
            if not step:
                await self._stay(None, self._config.reference)
            elif self._config.mode == "step":
                await self._stay(step[0], self._config.positions[step[0]])
            elif (speed := self._config.speed or self._speed()) < self._rig.slowest_speed:
                log.warning("the stage cannot move as slowly as the counts need, so it steps")
                for point in step:
                    await self._stay(point, self._config.positions[point])
            else:
                await self._sweep(step, speed)

    async def _go(self, coordinate: Place) -> None:
        await move(self._rig.stage, self._config.stage.setting(coordinate))
        await asyncio.sleep(self._config.stage.settle_s)

    async def _stay(self, point: int | None, coordinate: Place) -> None:
        await self._go(coordinate)
        loop = asyncio.get_running_loop()
        began_s = loop.time()
        total, time_s, reading = await dwell(self._rig.feed, self._fitter, self._config)
        self._dwells_s.append(loop.time() - began_s)
        await self._rig.stage.check()
        await self._keep(point, coordinate, time_s, total, reading)

    async def _sweep(self, points: Step, speed: float) -> None:
        config, stage, loop = self._config, self._rig.stage, asyncio.get_running_loop()
        edges = config.edges[points[0] : points[-1] + 2]
        await self._go(edges[0])
        began_s = loop.time()
        sweep = Sweep(began_s, edges)

        async def locate() -> None:
            while True:
                await asyncio.sleep(min(max(self._rig.poll_s, _LOCATING_S[0]), _LOCATING_S[1]))
                if (setting := await stage.position()) is None:
                    raise DeviceError("the stage does not tell its position, so it cannot sweep")
                sweep.passed(loop.time(), setting - config.stage.setting(0.0)[0])

        try:
            async with asyncio.TaskGroup() as tasks:
                counting = self._rig.feed.fill(sweep, lambda _: asyncio.sleep(0, False))
                followers = tasks.create_task(counting), tasks.create_task(locate())
                await stage.move(config.stage.setting(edges[-1])[0], speed)
                sweep.passed(loop.time(), edges[-1])
                for follower in followers:
                    follower.cancel()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        # A stage that is too slow only costs time, since its position is read as it goes.
        if (measured := abs(edges[-1] - edges[0]) / (loop.time() - began_s)) > _TOO_FAST * speed:
            raise DeviceError(
                f"the stage was asked for {speed:.3g} {config.unit}/s and moved at {measured:.3g}, "
                'which leaves too few counts; use mode = "step"'
            )
        coordinate: Place
        for point, cell, coordinate in zip(
            points, sweep.cells, sweep.mean_coordinates, strict=True
        ):
            if cell.total is None:
                coordinate = config.positions[point]
                reading = Reading(problem="no readout fell within its segment")
            else:
                reading = await asyncio.to_thread(self._fitter.read, cell.total, learn=True)
            await self._keep(point, coordinate, cell.mean_time_s, cell.total, reading)

    def _speed(self) -> float:
        """The speed that gives the narrowest cell as long as the first stay took."""
        narrowest = min(abs(second - first) for first, second in pairwise(self._config.edges))
        stay_s = max(self._dwells_s[0], _LEAST_POLLS_A_POINT * self._rig.poll_s)
        return min(narrowest / stay_s, self._rig.top_speed)

    async def _keep(
        self,
        point: int | None,
        coordinate: Place,
        time_s: float,
        total: Slice | None,
        reading: Reading,
    ) -> None:
        fits = reading.peak, reading.drift_peak, reading.problem
        await self._record(Visit(point, coordinate, time_s, self._leg, total, *fits))
