"""Reads one input of a Red Pitaya, and starts it if it stands still."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from daq.driver import DeviceError, DeviceInfo, Options, Readout

from ..links import ThreadedDriver
from ..links.link import host_and_port
from . import protocol
from .board import board_at

_DEFAULTS = {"decimation": 4, "invert": 0, "hold_off": 100, "lower": 0}
"""As the author's own client has them."""


class McphaOptions(Options):
    """The board cannot be asked for its settings. One that is counting keeps those not given."""

    input: Literal[1, 2] = 1
    """IN1 or IN2."""
    decimation: Literal[1, 4, 8, 16, 32, 64] | None = None
    """Samples of 8 ns that are averaged, on both inputs."""
    invert: bool | None = None
    """For negative pulses."""
    hold_off: int | None = Field(None, ge=0, le=65_535)
    """Decimated samples after a pulse in which no baseline is taken."""
    lower_level: int | None = Field(None, ge=0, le=16_383)
    """In channels."""
    upper_level: int | None = Field(None, ge=1, le=16_383)
    """In channels."""
    reply_timeout_s: float = Field(2.0, ge=0.001, le=60)
    """After this long, the connection is made anew."""

    @model_validator(mode="after")
    def _levels_rise(self) -> Self:
        if self.upper_level and (self.lower_level or 0) >= self.upper_level:
            raise ValueError("lower_level must be below upper_level")
        return self

    def given(self) -> dict[str, int]:
        values = {"decimation": self.decimation, "invert": self.invert, "hold_off": self.hold_off}
        values |= {"lower": self.lower_level, "upper": self.upper_level}
        return {key: int(value) for key, value in values.items() if value is not None}


class McphaDriver(ThreadedDriver[McphaOptions]):
    options_model = McphaOptions
    emulator = "daq_drivers.redpitaya_mcpha.emulator:McphaEmulator"
    example_address = "tcp://rp-f0a1b2.local"

    def __init__(self, address: str | None, options: McphaOptions) -> None:
        super().__init__(address, options)
        full = self.address if "://" in self.address else f"tcp://{self.address}"
        if not full.startswith("tcp://"):
            raise ValueError(f"the address {address!r} should read tcp://HOST[:PORT]")
        self._board = board_at(*host_and_port(full, protocol.PORT), options.reply_timeout_s)
        self._index, self._channels = options.input - 1, 0
        self._paused = False

    def connect(self) -> DeviceInfo:
        generation = self._board.join(self, self._index, self.options.decimation)
        self._channels = generation.channels
        # A higher one would fold large pulses into low channels.
        if max(self.options.lower_level or 0, self.options.upper_level or 0) >= self._channels:
            raise DeviceError(f"this board has {self._channels} channels; lower the levels")
        self._board.set(self._index, **self.options.given())
        return DeviceInfo(model=f"Red Pitaya MCPHA, generation {generation.name}")

    def fetch(self) -> Readout:
        before = self._board.timer_ticks(self._index)
        counts = np.frombuffer(self._board.histogram(self._index), "<u4")
        ticks, highest = self._board.timer_ticks(self._index), int(counts.max())
        self._channels, settings = len(counts), self._settings()
        return Readout(
            counts=counts,
            cumulative=True,
            real_s=ticks / protocol.CLOCK_HZ,
            dead_per_count_s=settings["hold_off"] * settings["decimation"] / protocol.CLOCK_HZ,
            lost="a channel of the analyzer was full" if highest == protocol.FULL_CHANNEL else None,
            stopped="its timer stands still" if ticks == before else None,
            full=highest > protocol.FULL_CHANNEL // 2 or ticks > protocol.LONGEST_LIMIT // 2,
        )

    def disconnect(self) -> None:
        self._board.leave(self, self._index)

    async def pause(self) -> None:
        self._paused = True
        await self.thread.call(self._board.set, self._index, run=0)

    async def clear(self) -> None:
        await self.thread.call(self._board.set, self._index, clear_histogram=0, clear_timer=0)

    async def resume(self) -> None:
        await self.thread.call(self._resume)

    def _resume(self) -> None:
        # The server starts with no limit and no levels, and with its timers at zero.
        fresh = not (self._paused or self._board.timer_ticks(self._index))
        settings = self._settings() if fresh else {}
        # The other input may be counting, with a decimation that another program has set.
        if fresh and not self._board.decimation and self._board.timer_ticks(1 - self._index):
            del settings["decimation"]
        self._board.set(self._index, **settings, limit=protocol.LONGEST_LIMIT, run=1)
        self._paused = False

    def _settings(self) -> dict[str, int]:
        shared = {"decimation": self._board.decimation} if self._board.decimation else {}
        return _DEFAULTS | {"upper": self._channels - 1} | shared | self.options.given()
