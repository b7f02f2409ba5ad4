"""An MCPHA server's side of the protocol. One input has a detector, and the other sees nothing."""

import struct
from typing import Any, Literal

import numpy as np

from ..emulation import EmulatedAnalyzer
from ..sim import SimOptions
from . import protocol


class McphaEmulatorOptions(SimOptions):
    generation: Literal["A", "B", "C"] = "C"
    """A is up to the release 20220322, and C from 20240204 on."""
    input: Literal[1, 2] = 1
    """The one with the detector."""
    running: bool = True
    """Whether a client has set it up and started it already."""


class McphaEmulator(EmulatedAnalyzer):
    links = ("tcp",)
    options_model = McphaEmulatorOptions
    options: McphaEmulatorOptions
    channel_counts = (4096, 16_384)

    def __init__(self, **options: Any) -> None:
        generation = McphaEmulatorOptions(**options).generation
        self._generation: protocol.Generation = getattr(protocol, generation)
        super().__init__(**options | {"channels": self._generation.channels})
        self._names = {code: name for name, code in self._generation.codes.items()}
        self._index, self._pending = self.options.input - 1, bytearray()
        self.settings: list[dict[str, int]] = [{}, {}]
        """Of each input."""
        self.codes: set[int] = set()
        """All that it was ever sent."""
        self._ticks = [0, 0]
        if self.options.running:
            top = self._generation.channels - 1
            self.settings[self._index] = {"limit": protocol.LONGEST_LIMIT, "run": 1, "upper": top}

    def connected(self) -> list[bytes]:
        self._pending.clear()
        return []

    def receive(self, data: bytes) -> list[bytes]:
        self.catch_up()
        self._pending += data
        replies = []
        while len(self._pending) >= protocol.REQUEST.size:
            replies += self._answer(*protocol.parse_request(self._pending[: protocol.REQUEST.size]))
            del self._pending[: protocol.REQUEST.size]
        return replies

    def count(self, real_s: float) -> None:
        for index, settings in enumerate(self.settings):
            left = settings.get("run", 0) * max(settings.get("limit", 0) - self._ticks[index], 0)
            ticks = min(round(real_s * protocol.CLOCK_HZ), left)
            self._ticks[index] += ticks
            if index == self._index and ticks:
                counts = self.simulator.acquire(ticks / protocol.CLOCK_HZ).counts
                heights = np.arange(len(counts))
                inside = (heights > settings.get("lower", 0)) & (heights < settings.get("upper", 0))
                self.add(counts * inside)

    def clear(self) -> None:
        super().clear()
        self._ticks[self._index] = 0

    def power_cycle(self) -> None:
        super().power_cycle()
        self.settings, self._ticks = [{}, {}], [0, 0]

    def _answer(self, code: int, index: int, value: int) -> list[bytes]:
        self.codes.add(code)
        # The timers move on between any two requests.
        if not self.frozen:
            self.count(1e-6)
        name = self._names.get(code)
        if name == "status" and self._generation is not protocol.A:
            return [struct.pack("<4QI", *self._ticks, 0, 0, 0)]
        for each in {0: [0], 1: [1], 2: [0, 1] if name == "run" else []}.get(index, []):
            if name == "status":
                return [struct.pack("<Q", self._ticks[each])]
            if name == "histogram":
                shown = self.histogram.clip(max=protocol.FULL_CHANNEL) * (each == self._index)
                return [shown.astype("<u4").tobytes()]
            if name == "clear_timer":
                self._ticks[each] = 0
            elif name == "clear_histogram" and each == self._index:
                self.histogram[:] = 0
                self.clears += 1
            elif name:
                if name != "run" and self.settings[each].get(name, value) != value:
                    self.harm.append(f"{name} changed to {value}")
                self.settings[each][name] = value
        return []
