"""Reads a digiBASE without clearing it, and touches its bias only when told to."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field, field_validator

from daq.driver import DeviceError, DeviceInfo, Found, Options, Readout

from ..links import ThreadedDriver, UsbLink, usb
from . import protocol
from .protocol import ACTIONS, RUN, ZERO_TIMERS, Block
from .unit import Unit

log = logging.getLogger(__name__)

_NEARLY_FULL = 2**30
"""Clients disagree on whether the counters have a sign."""
_LEAST_VOLTS = 50
_GAIN_STEP = 1e-4


class DigiBaseOptions(Options):
    """A setting that is not given stays as it is."""

    firmware: Path | None = None
    """ORTEC's digiBase.rbf or digiBaseRH.rbf, or their folder."""
    high_voltage_v: int | None = Field(None, ge=0, le=protocol.MOST_VOLTS)
    """The bias to set, from 50 V on; 0 switches it off."""
    fine_gain: float | None = Field(None, ge=0.4, le=1.2)
    """It is 0.5 after a power-up."""
    lower_level: int | None = Field(None, ge=0, le=63)
    """In channels."""
    reply_timeout_s: float = Field(1.0, ge=0.001, le=60)
    """After this long, a reply is given up."""

    @field_validator("high_voltage_v")
    @classmethod
    def _is_in_range(cls, volts: int | None) -> int | None:
        if volts and volts < _LEAST_VOLTS:
            raise ValueError(f"the supply gives {_LEAST_VOLTS} V or more; 0 switches it off")
        return volts

    def applied_to(self, block: Block) -> Block:
        block = block.switched(on=protocol.HISTOGRAM)
        if self.high_voltage_v is not None:
            block = block.with_high_voltage(self.high_voltage_v)
        if self.fine_gain is not None and abs(block.fine_gain - self.fine_gain) > _GAIN_STEP:
            block = block.with_fine_gain(self.fine_gain)
        return block if self.lower_level is None else block.with_lower_level(self.lower_level)


class DigiBaseDriver(ThreadedDriver[DigiBaseOptions]):
    options_model = DigiBaseOptions
    emulator = "daq_drivers.ortec_digibase.emulator:DigiBaseEmulator"
    example_address = "usb"
    _unit: Unit

    def __init__(self, address: str | None, options: DigiBaseOptions) -> None:
        super().__init__(address, options)
        self._link = _link(self.address)
        self._restarted = self._warned = False

    def connect(self) -> DeviceInfo:
        self._link.open()
        unit = self._unit = Unit(self._link, self.options.reply_timeout_s)
        if not unit.is_loaded():
            self._restarted, self._warned = True, False
            unit.load(self.options.firmware)
        unit.change(self.options.applied_to)
        block = unit.block()
        wanted = self.options.applied_to(block)
        if (block.high_voltage_v, block.lower_level) != (wanted.high_voltage_v, wanted.lower_level):
            raise DeviceError(f"the {unit.model.name} did not take its settings")
        self._warn_of(block)
        return _describe(self._link.device, self._link.serial_number)

    def fetch(self) -> Readout:
        counts = np.frombuffer(self._unit.spectrum(), "<u4")
        block = self._unit.block()
        if not block.has(protocol.HISTOGRAM):
            raise DeviceError("the digiBASE has gone into list mode")
        restarted, self._restarted = self._restarted, False
        return Readout(
            counts=counts,
            cumulative=True,
            real_s=block.real_ticks / protocol.TICKS_A_SECOND,
            live_s=block.live_ticks / protocol.TICKS_A_SECOND,
            high_voltage_v=block.high_voltage_v,
            restarted=restarted,
            stopped=None if block.has(RUN) and not block.preset_reached else "it is stopped",
            full=max(int(counts.max()), block.real_ticks) >= _NEARLY_FULL,
        )

    def disconnect(self) -> None:
        self._link.close()

    async def pause(self) -> None:
        await self.thread.call(self._unit.change, lambda block: block.switched(off=RUN))

    async def resume(self) -> None:
        await self.thread.call(self._resume)

    async def clear(self) -> None:
        await self.thread.call(self._clear)

    @classmethod
    async def discover(cls, ports: Sequence[str] = ()) -> list[Found]:
        return await usb.discover(ports, _link, _describe)

    def _resume(self) -> None:
        """After a preset it starts only if it is stopped first."""
        presets = protocol.LIVE_PRESET | protocol.REAL_PRESET
        self._unit.change(lambda block: block.switched(off=RUN | presets))
        self._unit.change(lambda block: block.switched(on=RUN))

    def _clear(self) -> None:
        self._unit.clear_spectrum()
        self._unit.change(lambda block: block.switched(on=ZERO_TIMERS, at=ACTIONS))
        self._unit.change(lambda block: block)

    def _warn_of(self, block: Block) -> None:
        if self._warned:
            return
        self._warned = True
        if not block.high_voltage_v and self.options.high_voltage_v is None:
            log.warning(
                "%s: its bias is off, so it counts nothing; set high_voltage_v", self.address
            )
        if block.has(protocol.STABILIZERS):
            log.warning("%s: its own stabiliser is on, which hides drift", self.address)


def _link(address: str) -> UsbLink:
    return UsbLink(address, "digiBASE", [(protocol.VENDOR, product) for product in protocol.MODELS])


def _describe(device: Any, serial_number: str | None) -> DeviceInfo:
    model = protocol.MODELS[device.idProduct].name
    return DeviceInfo(model=f"ORTEC {model}", serial_number=serial_number)
