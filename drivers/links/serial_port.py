"""A serial port or pyserial URL."""

import contextlib
import errno
import io
import select
import termios
import time
from collections.abc import Iterator
from importlib.util import find_spec

import serial
from serial.tools import list_ports

from daq.driver import DeviceError

from .link import Link

_CHUNK = 65_536
_WRITE_TIMEOUT_S = 2.0
_URL_POLL_S = 0.005
_FAILURES = (OSError, termios.error)  # pyserial's own exceptions are OSErrors


class SerialLink(Link):
    """8N1 with no flow control and DTR on, locked against other programs that ask for the lock.

    `address` is a path, a pyserial URL, or `usb:SERIAL` for the USB adapter with that number.
    """

    def __init__(self, address: str, baud: int) -> None:
        scheme, is_url, _ = address.partition("://")
        if is_url and not (
            scheme.isalnum() and find_spec(f"serial.urlhandler.protocol_{scheme.lower()}")
        ):
            raise ValueError(f"{address!r} is neither a serial port nor a URL that pyserial knows")
        if address in ("usb", "usb:"):
            raise ValueError("name the serial port, such as /dev/ttyUSB0, or give usb:SERIAL")
        self.address, self._baud = address, baud
        self._port: serial.Serial | None = None
        self._readable: select.poll | None = None

    def open(self) -> None:
        self.close()
        path = self._path()
        try:
            port = serial.serial_for_url(path, self._baud, timeout=0, do_not_open=True)
            port.exclusive = True
            if not path.startswith("rfc2217"):
                port.write_timeout = _WRITE_TIMEOUT_S
            port.open()
        except (*_FAILURES, ValueError) as error:
            raise DeviceError(_why_not_opened(path, error)) from error
        self._port, self._readable = port, None
        with contextlib.suppress(io.UnsupportedOperation):
            descriptor = port.fileno()
            self._readable = select.poll()
            self._readable.register(descriptor, select.POLLIN)

    def read(self, timeout_s: float) -> bytes:
        with self._in_use() as port:
            if self._readable is not None:
                return port.read(_CHUNK) if self._readable.poll(1000 * max(timeout_s, 0)) else b""
            deadline_s = time.monotonic() + timeout_s
            while not port.in_waiting and time.monotonic() < deadline_s:
                time.sleep(_URL_POLL_S)
            return b"".join(port.read(1) for _ in range(port.in_waiting))

    def write(self, data: bytes) -> None:
        with self._in_use() as port:
            port.write(data)

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with contextlib.suppress(*_FAILURES):
                port.close()

    @contextlib.contextmanager
    def _in_use(self) -> Iterator[serial.Serial]:
        if self._port is None:
            raise DeviceError(f"{self.address} is not open")
        try:
            yield self._port
        except serial.SerialTimeoutException as error:
            raise DeviceError(f"{self.address} takes no data") from error
        except _FAILURES as error:
            raise DeviceError(
                f"{self.address} was unplugged, or another program reads it"
            ) from error

    def _path(self) -> str:
        if not self.address.startswith("usb:"):
            return self.address
        wanted = self.address.removeprefix("usb:")
        for port in list_ports.comports():
            if port.serial_number == wanted:
                return port.device
        raise DeviceError(f"no USB serial adapter has the number {wanted}; is it plugged in?")


def _why_not_opened(path: str, error: Exception) -> str:
    match getattr(error, "errno", None):
        case errno.ENOENT | errno.ENODEV | errno.ENXIO:
            return f"there is no {path}; is the device plugged in? `mca-daq devices` lists ports"
        case errno.EACCES | errno.EPERM:
            return (
                f"no permission to open {path}; add this user to the port's group "
                "(`sudo usermod -aG dialout USER`, then log in again)"
            )
        case errno.EAGAIN | errno.EBUSY:
            return f"{path} is in use by another program or detector; stop that one first"
    if isinstance(error.__context__, termios.error) and error.__context__.args[0] == errno.ENOTTY:
        return f"{path} is not a serial port"
    return f"cannot open {path}: {error.__context__ or error}"
