"""Changes the simulated detector's light yield as it moves."""

import asyncio
import math

from daq.driver import Bench, Stage, StageInfo
from daq.errors import InputError

from ..sim import SimDriver
from .sample import SimStageOptions, draw

_STEPS_A_MOVE = 2
_STEPS_A_SWEEP = 48


class SimStage(Stage[SimStageOptions]):
    options_model = SimStageOptions
    sweeps = maps = True

    def __init__(self, options: SimStageOptions, bench: Bench) -> None:
        super().__init__(options, bench)
        if not isinstance(bench.analyzer, SimDriver):
            raise InputError('the stage "sim" works only with a detector whose driver is "sim"')
        self._analyzer = bench.analyzer
        self._phototriode = self._analyzer.options.preset == "phototriode"
        self.sample = draw(options, "", self._phototriode, bench.is_map)
        self._place, self._origin = options.setting((0.0, 0.0)), options.setting(0.0)[0]
        self._setting, self._velocity, self._since_s = self._origin, 0.0, 0.0

    async def open(self) -> StageInfo:
        return StageInfo(top_speed=self.options.top_speed)

    async def mount(self, sample: str) -> bool:
        self.sample = draw(self.options, sample, self._phototriode, self.bench.is_map)
        return True

    async def move(self, setting: float, speed: float | None = None) -> None:
        loop, start = asyncio.get_running_loop(), self._setting
        self._velocity = math.copysign(speed or self.options.top_speed, setting - start)
        self._since_s, duration_s = loop.time(), (setting - start) / self._velocity
        steps = _STEPS_A_MOVE if speed is None else _STEPS_A_SWEEP
        for step in range(steps):
            self._shine(start + (setting - start) * (step + 0.5) / steps)
            await asyncio.sleep(self._since_s + duration_s * (step + 1) / steps - loop.time())
        self._rest(setting)

    async def move_xy(self, setting: tuple[float, float]) -> None:
        await asyncio.sleep(math.dist(setting, self._place) / self.options.top_speed)
        self._place, (x, y) = setting, self.options.setting((0.0, 0.0))
        self._analyzer.advance()
        self._analyzer.simulator.light_yield = self.sample.response(
            (setting[0] - x, setting[1] - y)
        )

    async def stop(self) -> None:
        if not self.bench.is_map:
            self._rest(await self.position())

    async def position(self) -> float:
        return self._setting + self._velocity * (asyncio.get_running_loop().time() - self._since_s)

    async def close(self) -> None:
        self._analyzer.advance()
        self._analyzer.simulator.light_yield = 1.0

    def _rest(self, setting: float) -> None:
        self._setting, self._velocity = setting, 0.0
        self._shine(setting)

    def _shine(self, setting: float) -> None:
        self._analyzer.advance()
        self._analyzer.simulator.light_yield = self.sample.response(setting - self._origin)
