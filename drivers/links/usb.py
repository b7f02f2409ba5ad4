"""A USB device through pyusb, found afresh at each opening, since replugging moves it."""

import asyncio
import contextlib
import errno
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import usb.core
import usb.util

from daq.driver import DeviceError, DeviceInfo, Found

from .link import Link, host_and_port
from .usb_loopback import SCHEME, LoopbackBackend

_INTERFACE = 0
_WRITE_TIMEOUT_MS = 1000

UsbId = tuple[int, int]
Describe = Callable[[Any, str | None], DeviceInfo]
"""From a pyusb device and its serial-number string."""


def is_usb(address: str) -> bool:
    return address == "usb" or address.startswith(("usb:", SCHEME))


async def discover(
    ports: Sequence[str], link: Callable[[str], "UsbLink"], describe: Describe
) -> list[Found]:
    """On the real bus, or among `ports` if any."""
    found = []
    for address in filter(is_usb, ports or ["usb"]):
        found += await asyncio.to_thread(link(address).survey, describe)
    return found


class UsbLink(Link):
    """Interface 0 of a device with one of `ids`. Each read returns one transfer.

    `address` is `usb`, `usb:SERIAL`, or an emulator's `usb+tcp://HOST:PORT`. `read_size` is by
    default that of one packet.
    """

    def __init__(
        self, address: str, name: str, ids: Collection[UsbId], read_size: int | None = None
    ) -> None:
        self.address, self._name, self._ids, self._read_size = address, name, ids, read_size
        self._backend = None
        self.serial_number: str | None = None
        """The one that is wanted. Once a device has been opened, no other will do."""
        if address.startswith(SCHEME):
            self._backend = LoopbackBackend([host_and_port(address)])
        elif address.startswith("usb:") and address[4:].strip() and "//" not in address:
            self.serial_number = address[4:].strip()
        elif address != "usb":
            raise ValueError(f'the address of a {name} is "usb" or "usb:SERIAL", not {address!r}')
        self.device: Any = None
        self._in: Any = None
        self._out: Any = None

    def attached(self) -> list[Any]:
        """Every pyusb device with one of the ids. None is opened."""
        try:
            backend = {} if self._backend is None else {"backend": self._backend}
            devices = usb.core.find(find_all=True, **backend)
            return [each for each in devices if (each.idVendor, each.idProduct) in self._ids]
        except usb.core.NoBackendError:
            raise DeviceError(
                "libusb is missing or cannot start; install it (`sudo apt install libusb-1.0-0`)"
            ) from None
        except usb.core.USBError as error:
            raise self._explain(error) from error

    def serial_string(self, device: Any) -> str | None:
        try:
            if not device.iSerialNumber:
                return None
            # `device.serial_number` would hide a lack of permission behind a ValueError.
            languages = usb.util.get_langids(device)
            text = languages and usb.util.get_string(device, device.iSerialNumber, languages[0])
            return str(text or "").strip("\0 ") or None
        except usb.core.USBError as error:
            if error.errno == errno.EPIPE:  # the device declines to say
                return None
            raise self._explain(error) from error
        finally:
            if device is not self.device:
                usb.util.dispose_resources(device)

    def open(self) -> None:
        """Claim the first free device whose serial-number string is the one wanted."""
        problem = None
        for device in self.attached():
            try:
                found = self.serial_string(device)
                if self.serial_number in (None, found):
                    self.claim(device)
                    self.serial_number = found
                    return
            except DeviceError as error:
                problem = error
        raise problem or self.not_found()

    def survey(self, describe: Describe) -> list[Found]:
        """Every attached device, described from its descriptors and serial-number string alone."""
        found = []
        for device in self.attached():
            try:
                info, problem = describe(device, self.serial_string(device)), None
            except DeviceError as error:
                info, problem = describe(device, None), str(error)
            found.append(Found(address=self.address_of(info), info=info, problem=problem))
        return found

    def address_of(self, info: DeviceInfo) -> str:
        """The address that finds this very device again."""
        if self._backend is None and info.serial_number:
            return f"usb:{info.serial_number}"
        return self.address

    def not_found(self) -> DeviceError:
        which = f" with the serial number {self.serial_number}" if self.serial_number else ""
        return DeviceError(f"no {self._name}{which} is plugged in; `mca-daq devices` lists all")

    def claim(self, device: Any) -> None:
        self.close()
        self.device = device
        try:
            with contextlib.suppress(NotImplementedError):
                if device.is_kernel_driver_active(_INTERFACE):
                    device.detach_kernel_driver(_INTERFACE)
            try:
                configuration = device.get_active_configuration()
            except usb.core.USBError:
                device.set_configuration()
                configuration = device.get_active_configuration()
            usb.util.claim_interface(device, _INTERFACE)
            endpoints = list(configuration[_INTERFACE, 0])
        except usb.core.USBError as error:
            self.close()
            raise self._explain(error) from error
        inward = [each for each in endpoints if each.bEndpointAddress & usb.util.ENDPOINT_IN]
        self._in = next(iter(inward), None)
        self._out = next((each for each in endpoints if each not in inward), None)

    def read(self, timeout_s: float) -> bytes:
        with self._using(self._in) as endpoint:
            try:
                size = self._read_size or endpoint.wMaxPacketSize
                return bytes(endpoint.read(size, _milliseconds(timeout_s)))
            except usb.core.USBTimeoutError:
                return b""

    def write(self, data: bytes) -> None:
        with self._using(self._out) as endpoint:
            endpoint.write(data, _WRITE_TIMEOUT_MS)

    def send(self, endpoint: int, data: bytes) -> None:
        """For a device with several endpoints. Empty data make a packet of no length."""
        with self._using(self.device) as device:
            device.write(endpoint, data, _WRITE_TIMEOUT_MS)

    def receive(self, endpoint: int, size: int, timeout_s: float) -> bytes | None:
        """One transfer, which may be empty. None if none comes in time."""
        with self._using(self.device) as device:
            try:
                return bytes(device.read(endpoint, size, _milliseconds(timeout_s)))
            except usb.core.USBTimeoutError:
                return None

    def close(self) -> None:
        device, self.device, self._in, self._out = self.device, None, None, None
        if device is not None:
            with contextlib.suppress(usb.core.USBError):
                usb.util.dispose_resources(device)

    @contextlib.contextmanager
    def _using(self, endpoint: Any) -> Iterator[Any]:
        if endpoint is None:
            raise DeviceError(f"the {self._name} is not open")
        try:
            yield endpoint
        except usb.core.USBError as error:
            raise self._explain(error) from error

    def _explain(self, error: Any) -> DeviceError:
        match error.errno:
            case errno.EACCES | errno.EPERM:
                return DeviceError(
                    f"no permission to open the {self._name}; copy 60-mca-daq.rules to "
                    "/etc/udev/rules.d, add this user to the group mca-daq, and plug it in again"
                )
            case errno.EBUSY:
                return DeviceError(f"the {self._name} is in use by another program or detector")
            case errno.ENODEV | errno.ENOENT:
                return DeviceError(f"the {self._name} was unplugged")
        return DeviceError(f"USB failed on the {self._name}: {error.strerror}; check the cable")


def _milliseconds(timeout_s: float) -> int:
    """To libusb, a time-out of 0 means for ever."""
    return max(math.ceil(1000 * timeout_s), 1)
