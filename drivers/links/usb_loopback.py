"""A pyusb backend whose devices are emulators on TCP ports, so that pyusb itself is exercised.

A client opens with one byte. To `DESCRIBE` the emulator answers with its descriptors. To `CLAIM`
it answers with an empty frame, unless it is taken; after that each frame is one transfer.
"""

import errno
import json
import select
import socket
import struct
import time
from array import array
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import usb.core

SCHEME = "usb+tcp://"
DESCRIBE, CLAIM = b"?", b"!"

_LENGTH = struct.Struct("<H")
_CONNECT_TIMEOUT_S = 2.0
_GET_DESCRIPTOR, _STRING, _SERIAL_INDEX = 6, 3, 3
_ENGLISH = b"\x09\x04"
_BULK, _INTERRUPT, _HID_CLASS, _VENDOR_CLASS = 2, 3, 3, 255


@dataclass(frozen=True, slots=True)
class UsbIdentity:
    vendor: int
    product: int
    serial_number: str | None
    endpoints: Sequence[int]
    packet_size: int = 64
    hid: bool = False

    def encode(self) -> bytes:
        return json.dumps(asdict(self)).encode()


def frame(transfer: bytes) -> bytes:
    return _LENGTH.pack(len(transfer)) + transfer


def take_frames(buffer: bytearray) -> Iterator[bytes]:
    """Removes and yields the frames that are complete."""
    while len(buffer) >= _LENGTH.size:
        end = _LENGTH.size + _LENGTH.unpack_from(buffer)[0]
        if len(buffer) < end:
            return
        transfer = bytes(buffer[_LENGTH.size : end])
        del buffer[:end]
        yield transfer


class _Descriptor:
    """Fields that nobody set are zero."""

    def __init__(self, **fields: object) -> None:
        self.__dict__.update(fields, extra_descriptors=[])

    def __getattr__(self, name: str) -> int:
        return 0


class _Connection:
    def __init__(self, peer: tuple[str, int], greeting: bytes) -> None:
        self.socket = socket.create_connection(peer, _CONNECT_TIMEOUT_S)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.transfers: deque[bytes] = deque()
        self._buffer = bytearray()
        self._readable = select.poll()
        self._readable.register(self.socket, select.POLLIN)
        try:
            self.socket.sendall(greeting)
            self.answer = self.receive(_CONNECT_TIMEOUT_S)
        except OSError:
            self.socket.close()
            raise

    def receive(self, timeout_s: float) -> bytes:
        deadline_s = time.monotonic() + timeout_s
        while not self.transfers:
            if not self._readable.poll(1000 * max(deadline_s - time.monotonic(), 0)):
                raise TimeoutError
            if not (data := self.socket.recv(65_536)):
                raise ConnectionResetError
            self._buffer += data
            self.transfers.extend(take_frames(self._buffer))
        return self.transfers.popleft()


@dataclass(slots=True)
class _Device:
    peer: tuple[str, int]
    identity: UsbIdentity
    connection: _Connection | None = None
    kernel_driver: bool = False


def _error(number: int) -> Exception:
    kind = usb.core.USBTimeoutError if number == errno.ETIMEDOUT else usb.core.USBError
    error: Exception = kind(errno.errorcode[number], errno=number)
    return error


class LoopbackBackend:
    """The part of `usb.backend.IBackend` that a client of an analyzer needs."""

    def __init__(self, peers: Sequence[tuple[str, int]]) -> None:
        self._peers = peers

    def enumerate_devices(self) -> Iterator[_Device]:
        for peer in self._peers:
            try:
                connection = _Connection(peer, DESCRIBE)
                connection.socket.close()
                identity = UsbIdentity(**json.loads(connection.answer))
            except (OSError, ValueError, TypeError):
                continue
            yield _Device(peer, identity, kernel_driver=identity.hid)

    def get_device_descriptor(self, device: _Device) -> _Descriptor:
        return _Descriptor(
            idVendor=device.identity.vendor,
            idProduct=device.identity.product,
            iSerialNumber=_SERIAL_INDEX if device.identity.serial_number else 0,
            bNumConfigurations=1,
            bus=1,
            address=device.peer[1],
        )

    def get_configuration_descriptor(self, device: _Device, configuration: int) -> _Descriptor:
        return _Descriptor(bNumInterfaces=1, bConfigurationValue=1)

    def get_interface_descriptor(
        self, device: _Device, interface: int, alternate: int, configuration: int
    ) -> _Descriptor:
        if interface or alternate:
            raise IndexError("there is one interface, with one setting")
        kind = _HID_CLASS if device.identity.hid else _VENDOR_CLASS
        return _Descriptor(bNumEndpoints=len(device.identity.endpoints), bInterfaceClass=kind)

    def get_endpoint_descriptor(self, device: _Device, endpoint: int, *_: int) -> _Descriptor:
        return _Descriptor(
            bEndpointAddress=device.identity.endpoints[endpoint],
            bmAttributes=_INTERRUPT if device.identity.hid else _BULK,
            wMaxPacketSize=device.identity.packet_size,
        )

    def open_device(self, device: _Device) -> _Device:
        return device

    def close_device(self, device: _Device) -> None:
        self.release_interface(device, 0)

    def get_configuration(self, device: _Device) -> int:
        return 1

    def set_configuration(self, device: _Device, value: int) -> None:
        """There is only one."""

    def reset_device(self, device: _Device) -> None:
        """A bus reset leaves an analyzer counting."""

    def is_kernel_driver_active(self, device: _Device, interface: int) -> bool:
        return device.kernel_driver

    def detach_kernel_driver(self, device: _Device, interface: int) -> None:
        device.kernel_driver = False

    def claim_interface(self, device: _Device, interface: int) -> None:
        if device.kernel_driver:
            raise _error(errno.EBUSY)
        try:
            connection = _Connection(device.peer, CLAIM)
        except OSError as error:
            raise _error(errno.ENODEV) from error
        if connection.answer:
            connection.socket.close()
            raise _error(errno.EBUSY)
        device.connection = connection

    def release_interface(self, device: _Device, interface: int) -> None:
        connection, device.connection = device.connection, None
        if connection is not None:
            connection.socket.close()

    def bulk_write(
        self, device: _Device, endpoint: int, interface: int, data: "array[int]", timeout_ms: int
    ) -> int:
        try:
            self._claimed(device).socket.sendall(frame(data.tobytes()))
        except OSError as error:
            raise _error(errno.ENODEV) from error
        return len(data)

    def bulk_read(
        self, device: _Device, endpoint: int, interface: int, buffer: "array[int]", timeout_ms: int
    ) -> int:
        connection = self._claimed(device)
        try:
            transfer = connection.receive(timeout_ms / 1000 or 86_400)
        except TimeoutError:
            raise _error(errno.ETIMEDOUT) from None
        except OSError as error:
            raise _error(errno.ENODEV) from error
        size = min(len(transfer), len(buffer))
        if size < len(transfer):
            connection.transfers.appendleft(transfer[size:])
        buffer[:size] = array("B", transfer[:size])
        return size

    intr_read = iso_read = bulk_read
    intr_write = iso_write = bulk_write

    def ctrl_transfer(
        self, device: _Device, kind: int, request: int, value: int, index: int, data: Any, _: int
    ) -> int:
        if (request, value >> 8) != (_GET_DESCRIPTOR, _STRING):
            raise _error(errno.EPIPE)
        text = (device.identity.serial_number or "").encode("utf-16-le")
        body = text if value & 0xFF else _ENGLISH
        answer = (bytes([len(body) + 2, _STRING]) + body)[: len(data)]
        data[: len(answer)] = array("B", answer)
        return len(answer)

    def _claimed(self, device: _Device) -> _Connection:
        if device.connection is None:
            raise _error(errno.ENODEV)
        return device.connection
