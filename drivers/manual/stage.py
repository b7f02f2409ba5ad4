"""Asks the operator for each setting."""

from daq.driver import Stage, StageOptions


class ManualStage(Stage[StageOptions]):
    maps = True

    async def move(self, setting: float, speed: float | None = None) -> None:
        await self.bench.ask(f"Set the {self.bench.quantity} to {setting:.10g} {self.bench.unit}")

    async def move_xy(self, setting: tuple[float, float]) -> None:
        (x, y), unit = setting, self.bench.unit
        await self.bench.ask(f"Set the {self.bench.quantity} to x = {x:.10g}, y = {y:.10g} {unit}")

    async def stop(self) -> None:
        """Nothing moves by itself."""
