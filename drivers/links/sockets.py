"""What the TCP and UDP links share."""

import socket

from daq.driver import DeviceError

from .link import Link


class SocketLink(Link):
    _socket: socket.socket | None = None

    def close(self) -> None:
        connection, self._socket = self._socket, None
        if connection is not None:
            connection.close()

    def _opened(self) -> socket.socket:
        if self._socket is None:
            raise DeviceError(f"{self.address} is not open")
        return self._socket

    def _unreachable(self, error: Exception) -> DeviceError:
        cause = getattr(error, "strerror", None) or error
        return DeviceError(f"cannot reach {self.address} ({cause}); check the address and cable")
