"""Asks the operator for each setting."""

from daq.driver import Stage, StageOptions


class ManualStage(Stage[StageOptions]):
    async def move(self, setting: float, speed: float | None = None) -> None:
        await self.bench.ask(f"Set the {self.bench.quantity} to {setting:.10g} {self.bench.unit}")

    async def stop(self) -> None:
        """Nothing moves by itself."""
