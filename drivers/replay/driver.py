"""The player as an analyzer, on the event loop's clock."""

import asyncio

from pydantic import Field

from daq.driver import DeviceError, DeviceInfo, Driver, Options, Readout
from daq.errors import InputError

from . import playlist
from .player import Player


class ReplayOptions(Options):
    """How saved spectra are played."""

    speed: float = Field(default=1.0, gt=0, le=1e7)
    """Recorded seconds a second."""
    loop: bool = True
    """Start again after the last spectrum. If not, the detector then goes offline."""
    untimed_s: float = Field(default=60.0, ge=0.001, le=1e9)
    """How long a spectrum lasts whose file gives neither a real nor a live time."""
    seed: int | None = Field(default=None, ge=0)
    """Fixes the random numbers."""


class ReplayDriver(Driver[ReplayOptions]):
    """Plays from its first `open` on. The constructor reads the files, to refuse a bad one."""

    options_model = ReplayOptions
    address_is_path = True

    def __init__(self, address: str | None, options: ReplayOptions | None = None) -> None:
        super().__init__(address, options or ReplayOptions())
        if not address:
            raise InputError("replay needs an address: a spectrum file, or a pattern such as *.Spe")
        clips = playlist.load(address, self.options.untimed_s)
        self._player = Player(clips, loop=self.options.loop, seed=self.options.seed)
        self._played_to: float | None = None

    async def open(self) -> DeviceInfo:
        if self._player.ended:
            raise DeviceError("the recording has ended; set loop = true to repeat it")
        if self._played_to is None:
            self._played_to = asyncio.get_running_loop().time()
        return DeviceInfo(model="Replay")

    async def read(self) -> Readout | None:
        if self._played_to is None or self._player.ended:
            return None
        before, self._played_to = self._played_to, asyncio.get_running_loop().time()
        return self._player.play((self._played_to - before) * self.options.speed)

    async def close(self) -> None:
        """There is nothing to release."""
