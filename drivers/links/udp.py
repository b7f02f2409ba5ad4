"""UDP to one host and port."""

import contextlib
import select
import socket
import zlib

from .link import host_and_port
from .sockets import SocketLink

_LARGEST_DATAGRAM = 65_535
_SOURCE_PORTS = range(20_000, 30_000)  # below those that the kernel hands out
_SOURCE_PORT_TRIES = 8


class UdpLink(SocketLink):
    """`udp://HOST:PORT`. Each read returns one datagram.

    The source port follows from the address. A device that ties itself to its first client thus
    knows us again after a restart.
    """

    def __init__(self, address: str, default_port: int | None = None) -> None:
        self.address = address
        self._peer = host_and_port(address, default_port)

    def open(self) -> None:
        self.close()
        try:
            family, *_, peer = socket.getaddrinfo(*self._peer, type=socket.SOCK_DGRAM)[0]
            self._socket = socket.socket(family, socket.SOCK_DGRAM)
            first = zlib.crc32(repr(peer).encode())
            for number in range(first, first + _SOURCE_PORT_TRIES):
                with contextlib.suppress(OSError):
                    self._socket.bind(("", _SOURCE_PORTS[number % len(_SOURCE_PORTS)]))
                    break
            self._socket.connect(peer)
            self._socket.setblocking(False)
        except (OSError, UnicodeError) as error:
            raise self._unreachable(error) from error

    def read(self, timeout_s: float) -> bytes:
        readable = select.poll()
        readable.register(connection := self._opened(), select.POLLIN)
        try:
            ready = readable.poll(1000 * max(timeout_s, 0))
            return connection.recv(_LARGEST_DATAGRAM) if ready else b""
        except BlockingIOError:
            return b""
        except OSError as error:
            raise self._unreachable(error) from error

    def write(self, data: bytes) -> None:
        try:
            self._opened().send(data)
        except OSError as error:
            raise self._unreachable(error) from error
