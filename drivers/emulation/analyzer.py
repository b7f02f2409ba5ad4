"""What every emulated analyzer has: a histogram and clocks, filled by the simulator."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from daq.errors import InputError
from daq.spectrum import Counts

from ..sim import SimOptions, Simulator
from .server import Emulator, Server

AnalyzerT = TypeVar("AnalyzerT", bound="EmulatedAnalyzer")


class EmulatedAnalyzer(Emulator):
    options_model: ClassVar[type[SimOptions]] = SimOptions
    channel_counts: ClassVar[tuple[int, ...]]
    """Those that the device offers. The first is the default."""
    not_energy: ClassVar[tuple[int, ...]] = ()
    """Channels that the device fills with something else."""

    def __init__(self, **options: Any) -> None:
        if "preset" not in options or len(self.channel_counts) == 1:
            options.setdefault("channels", self.channel_counts[0])
        self.options = self.options_model(**options)
        self.simulator = Simulator(self.options)
        channels = self.options.channels
        if channels not in self.channel_counts:
            offered = ", ".join(map(str, sorted(self.channel_counts)))
            raise InputError(f"this device has {offered} channels, not {channels}")
        if self.options.faults:
            raise InputError("an emulator takes no `faults`; spoil its replies or unplug it")
        self.histogram: Counts = np.zeros(channels, np.int64)
        self.total: Counts = np.zeros(channels, np.int64)
        """Every count with an energy that the device ever took, whatever was cleared since."""
        self.real_s = self.live_s = 0.0
        self.counting = True
        self.frozen = False
        """While set, time stands still for the detector, and the device still answers."""
        self.harm: list[str] = []
        """Each request that changed a setting or wrote flash."""
        self.clears = 0
        self._now_s: float | None = None
        self._due_s = 0.0

    @classmethod
    def serve(
        cls,
        link: str | None = None,
        options: Mapping[str, Any] | None = None,
        *,
        port: int = 0,
        path: Path | None = None,
        bare: bool = False,
    ) -> "ServedAnalyzer[Self]":
        emulator = cls(**(options or {}))
        seed = emulator.simulator.options.seed
        return ServedAnalyzer(emulator, link, port=port, path=path, bare=bare, seed=seed)

    def tick(self, now_s: float) -> list[bytes]:
        if self._now_s is not None and not self.frozen:
            self._due_s += (now_s - self._now_s) * self.simulator.options.speed
        self._now_s = now_s
        return []

    def catch_up(self) -> None:
        """Draw the counts that are due. Waiting until someone looks keeps an idle device cheap."""
        due_s, self._due_s = self._due_s, 0.0
        if due_s > 0 and self.counting:
            self.count(due_s)
        else:
            self.simulator.time_s += due_s

    def count(self, real_s: float) -> None:
        drawn = self.simulator.acquire(real_s)
        self.add(drawn.counts)
        self.real_s += drawn.real_s
        self.live_s += drawn.live_s

    def add(self, counts: Counts) -> None:
        self.histogram += counts
        self.total += counts
        for channel in self.not_energy:
            self.histogram[channel] += counts.sum() // 100
            self.total[channel] = 0

    def clear(self) -> None:
        self.histogram[:] = 0
        self.real_s = self.live_s = 0.0
        self.clears += 1

    def power_cycle(self) -> None:
        self.clear()


class ServedAnalyzer(Server[AnalyzerT]):
    """A served analyzer, with what a test or a user may do to it. Safe from any thread."""

    @property
    def harm(self) -> list[str]:
        return list(self.emulator.harm)

    def truth(self) -> Counts:
        """What a faultless host would have summed by now."""
        with self.lock:
            self.emulator.catch_up()
            return self.emulator.total.copy()

    def freeze(self) -> None:
        """Stop the detector's time, so that a host can catch up with the truth."""
        with self.lock:
            self.emulator.catch_up()
            self.emulator.frozen = True

    def thaw(self) -> None:
        self.emulator.frozen = False

    def clear(self) -> None:
        """Clear the histogram, as someone else might."""
        with self.lock:
            self.emulator.catch_up()
            self.emulator.clear()

    def power_cycle(self) -> None:
        with self.lock:
            self.emulator.catch_up()
            self.emulator.power_cycle()
