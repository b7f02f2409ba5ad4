"""Builds the histogram on the host, from events that are read without a break."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import Field

from daq.driver import DeviceInfo, Found, Options, Readout

from ..links import ThreadedDriver, UsbLink, usb
from . import protocol

_LISTEN_S = 0.02
_SATURATED_SHARE = 0.95
_SHORTEST_RATE_S = 0.1


class KromekOptions(Options):
    dead_time_us: float | None = Field(None, ge=0, le=1e4)
    """For each event, to estimate live time. Default: Kromek's figure for the model."""


class KromekDriver(ThreadedDriver[KromekOptions]):
    options_model = KromekOptions
    emulator = "daq_drivers.kromek.emulator:KromekEmulator"
    example_address = "usb"

    def __init__(self, address: str | None, options: KromekOptions) -> None:
        super().__init__(address, options)
        self._link = _link(self.address)
        self._counts = [0] * protocol.CHANNELS
        self._since_s = self._until_s = self._dead_time_us = 0.0
        self._lost: str | None = None

    def connect(self) -> DeviceInfo:
        self._link.open()
        device, chosen_us = self._link.device, self.options.dead_time_us
        usual_us = protocol.MODELS[device.idVendor, device.idProduct].dead_time_us
        self._dead_time_us = usual_us if chosen_us is None else chosen_us
        self._counts = [0] * protocol.CHANNELS
        self._since_s = self._until_s = time.monotonic()
        self.thread.repeat(self._listen)
        return _describe(device, self._link.serial_number)

    def fetch(self) -> Readout:
        real_s = self._until_s - self._since_s
        if not real_s:
            # What came before a failure has been handed over by now.
            self.thread.raise_chore_error()
        counts, self._counts = np.array(self._counts), [0] * protocol.CHANNELS
        lost, self._lost, self._since_s = self._lost, None, self._until_s
        capacity = protocol.SLOTS * protocol.REPORTS_PER_S * max(real_s, _SHORTEST_RATE_S)
        if counts.sum() >= _SATURATED_SHARE * capacity:
            lost = "events came faster than the 31,000 a second that the device can send"
        return Readout(
            counts=counts,
            cumulative=False,
            real_s=real_s,
            dead_per_count_s=self._dead_time_us * 1e-6,
            lost=lost,
        )

    def disconnect(self) -> None:
        self._link.close()

    @classmethod
    async def discover(cls, ports: Sequence[str] = ()) -> list[Found]:
        return await usb.discover(ports, _link, _describe)

    def _listen(self) -> None:
        report = self._link.read(_LISTEN_S)
        self._until_s = time.monotonic()
        if (events := protocol.decode(report) if report else []) is None:
            self._lost = "a report from the device was damaged"
        for channel in events or ():
            self._counts[channel] += 1


def _link(address: str) -> UsbLink:
    return UsbLink(address, "Kromek detector", protocol.MODELS)


def _describe(device: Any, serial_number: str | None) -> DeviceInfo:
    name = protocol.MODELS[device.idVendor, device.idProduct].name
    return DeviceInfo(model=f"Kromek {name}", serial_number=serial_number, latency_s=_LISTEN_S)
