"""A MAESTRO job: it counts for a preset time, saves an SPE file, clears, and begins again."""

import random
import time
from datetime import UTC, datetime
from typing import Any

from pydantic import Field

from daq.files import spectrum_bytes
from daq.spectrum import Spectrum

from ..emulation import EmulatedAnalyzer
from ..sim import SimOptions

_REBOOT_S = 60.0


class JobEmulatorOptions(SimOptions):
    count_s: int = Field(5, ge=1, le=10**7)
    """The real time of each count."""
    cumulative: bool = False
    """Never clear, so that each file is a running total."""


class JobEmulator(EmulatedAnalyzer):
    links = ("folder",)
    options_model = JobEmulatorOptions
    options: JobEmulatorOptions
    channel_counts = (1024, 256, 512, 2048, 4096, 8192, 16_384)

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._began = self._start = float(int(time.time()))

    def receive(self, data: bytes) -> list[bytes]:
        return []

    def tick(self, now_s: float) -> list[bytes]:
        super().tick(now_s)
        if self._due_s < self.options.count_s or self.frozen:
            return []
        self._due_s = min(self._due_s - self.options.count_s, self.options.count_s)
        if not self.options.cumulative:
            self.clear()
        self.count(self.options.count_s)
        start, scale = datetime.fromtimestamp(self._start, UTC), self.simulator.calibration
        saved = Spectrum(self.histogram, self.live_s, self.real_s, start, scale)
        return [spectrum_bytes(saved, "spe")]

    def catch_up(self) -> None:
        """Only what has been saved can be had."""

    def clear(self) -> None:
        super().clear()
        self._start = self._began + round(self.simulator.time_s)

    def power_cycle(self) -> None:
        self.simulator.time_s += _REBOOT_S
        super().power_cycle()

    def spoil(self, message: bytes, dice: random.Random) -> list[bytes]:
        """A save that broke off, or a copy, lies beside the file."""
        return dice.choice([[message[: dice.randrange(len(message))], message], [message, message]])
