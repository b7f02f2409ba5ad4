"""TCP to one host and port."""

import socket

from daq.driver import DeviceError

from .sockets import SocketLink

_CHUNK = 1 << 17


class HungUpError(DeviceError):
    """The other end has closed the connection in good order."""


class TcpLink(SocketLink):
    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        """`timeout_s` is for connecting and writing."""
        self.address, self._peer, self._timeout_s = f"{host}:{port}", (host, port), timeout_s

    @property
    def is_open(self) -> bool:
        return self._socket is not None

    def open(self) -> None:
        self.close()
        try:
            self._socket = socket.create_connection(self._peer, self._timeout_s)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except (OSError, UnicodeError) as error:
            raise self._unreachable(error) from error

    def read(self, timeout_s: float) -> bytes:
        connection = self._opened()
        try:
            connection.settimeout(max(timeout_s, 0.0))
            data = connection.recv(_CHUNK)
        except (TimeoutError, BlockingIOError):
            return b""
        except OSError as error:
            raise self._unreachable(error) from error
        if not data:
            raise HungUpError(f"{self.address} has closed the connection")
        return data

    def write(self, data: bytes, last: bool = False) -> None:
        """With `last`, the other end is told that no more will come."""
        connection = self._opened()
        try:
            connection.settimeout(self._timeout_s)
            connection.sendall(data)
            if last:
                connection.shutdown(socket.SHUT_WR)
        except OSError as error:
            raise self._unreachable(error) from error
