"""Reads a RadiaCode through the `radiacode` library, over our own USB link."""

import contextlib
import struct
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
from pydantic import Field

from daq.driver import DeviceError, DeviceInfo, Found, Options, Readout
from daq.spectrum import Calibration

from ..links import ThreadedDriver, UsbLink, usb
from . import protocol

_TRIES = 2
_TEMPERATURE_EVERY_S = 30.0
_NO_LIBRARY = (
    "the radiacode library is missing; install it with `pip install 'radiacode>=0.4,<0.5'`"
)


class RadiaCodeOptions(Options):
    dead_time_us: float = Field(5.0, ge=0, le=1e4)
    """For each count, to estimate live time. The default is the maker's figure."""
    reply_timeout_s: float = Field(2.0, ge=0.001, le=60)
    """After this long, a request is sent again."""


class _Transport:
    """Stands in for the library's own, which has no overall time limit, and after one late reply
    stays a reply behind for good."""

    def __init__(self, link: UsbLink, timeout_s: float) -> None:
        self._link, self._timeout_s = link, timeout_s
        self.tries = _TRIES

    def execute(self, request: bytes) -> Any:
        for _ in range(self.tries):
            self._link.drain()
            self._link.write(request)
            decoder, deadline_s = protocol.ReplyDecoder(request), time.monotonic() + self._timeout_s
            while (left_s := deadline_s - time.monotonic()) > 0:
                if (reply := decoder.feed(self._link.read(left_s))) is not None:
                    return import_module("radiacode.bytes_buffer").BytesBuffer(reply)
        raise DeviceError("the RadiaCode does not answer; switch it off and on if this lasts")

    def close(self) -> None:
        """The link belongs to the driver."""


@cache
def _library() -> Any:
    """The library's main module, taught to take a `_Transport` in place of a serial number."""
    try:
        module: Any = import_module("radiacode.radiacode")
    except ImportError as error:
        raise DeviceError(_NO_LIBRARY) from error
    own = module.Usb
    module.Usb = lambda serial_number=None: (
        serial_number if isinstance(serial_number, _Transport) else own(serial_number)
    )
    return module


class RadiaCodeDriver(ThreadedDriver[RadiaCodeOptions]):
    options_model = RadiaCodeOptions
    emulator = "daq_drivers.radiacode.emulator:RadiaCodeEmulator"
    example_address = "usb"

    def __init__(self, address: str | None, options: RadiaCodeOptions) -> None:
        super().__init__(address, options)
        self._link = _link(self.address)
        self._unit: Any = None
        self._temperature_c: float | None = None
        self._temperature_due_s = 0.0

    def connect(self) -> DeviceInfo:
        library = _library()
        self._link.open()
        transport = _Transport(self._link, self.options.reply_timeout_s)
        with _as_device_error():
            self._unit = library.RadiaCode(serial_number=transport)
        transport.tries = 1  # from here on the daemon asks again
        self._temperature_due_s = 0.0
        return _describe(self._link.device, self._link.serial_number)

    def fetch(self) -> Readout:
        with _as_device_error():
            spectrum = self._unit.spectrum()
            counts = np.array(spectrum.counts, np.int64) % protocol.COUNT_WRAP
        if len(counts) != protocol.CHANNELS:
            raise DeviceError(f"the RadiaCode sent {len(counts)} channels of {protocol.CHANNELS}")
        counts[-1] = 0  # it collects whatever is beyond the range
        if time.monotonic() >= self._temperature_due_s:
            self._temperature_due_s = time.monotonic() + _TEMPERATURE_EVERY_S
            self._read_temperature()
        return Readout(
            counts=counts,
            cumulative=True,
            real_s=spectrum.duration.total_seconds(),
            dead_per_count_s=self.options.dead_time_us * 1e-6,
            temperature_c=self._temperature_c,
            calibration=Calibration((spectrum.a0, spectrum.a1, spectrum.a2)),
            wraps_at=protocol.COUNT_WRAP,
        )

    def disconnect(self) -> None:
        self._unit = None
        self._link.close()

    @classmethod
    async def discover(cls, ports: Sequence[str] = ()) -> list[Found]:
        # Descriptors only, because the library sets the clock of a unit that it opens.
        problem = None if find_spec("radiacode") else _NO_LIBRARY
        return [
            replace(found, problem=found.problem or problem)
            for found in await usb.discover(ports, _link, _describe)
        ]

    def _read_temperature(self) -> None:
        """Not every firmware may have the register. No failure here is worth a readout."""
        with contextlib.suppress(Exception):
            request = struct.pack("<II", 1, protocol.TEMPERATURE_REGISTER)
            reply = self._unit.execute(protocol.READ_REGISTERS, request)
            if reply.unpack("<I")[0]:
                self._temperature_c = reply.unpack("<f")[0]
                return
            for record in self._unit.data_buf():
                self._temperature_c = getattr(record, "temperature", self._temperature_c)


@contextlib.contextmanager
def _as_device_error() -> Iterator[None]:
    """The library tells of bad replies by assertions and plain exceptions."""
    try:
        yield
    except DeviceError:
        raise
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise DeviceError(f"the RadiaCode's reply cannot be used: {cause}") from error


def _link(address: str) -> UsbLink:
    return UsbLink(address, "RadiaCode", [protocol.USB_ID])


def _describe(device: Any, serial_number: str | None) -> DeviceInfo:
    maker, _, rest = (serial_number or "").partition("-")
    model = f"RadiaCode {rest.partition('-')[0]}" if maker == "RC" else "RadiaCode"
    return DeviceInfo(model=model, serial_number=serial_number, latency_s=1.0)
