"""One connection to a board, which the detectors on its two inputs share. Everything blocks."""

import threading
import time
from weakref import WeakValueDictionary

from daq.driver import DeviceError

from ..links.tcp import HungUpError, TcpLink
from . import protocol
from .protocol import Generation

_boards: "WeakValueDictionary[tuple[str, int], Board]" = WeakValueDictionary()


def board_at(host: str, port: int, timeout_s: float) -> "Board":
    """The server takes one client at a time."""
    return _boards.setdefault((host.lower(), port), Board(host, port, timeout_s))


class Board:
    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        self._link, self._timeout_s = TcpLink(host, port, timeout_s), timeout_s
        self._lock = threading.RLock()
        self._generation = protocol.C
        self._users: dict[int, tuple[object, int | None]] = {}
        """By input, each with the decimation that it asks for."""

    def join(self, user: object, index: int, decimation: int | None) -> Generation:
        with self._lock:
            if self._users.get(index, (user,))[0] is not user:
                raise DeviceError(f"another detector has input {index + 1} of this board")
            if decimation and self.decimation not in (None, decimation):
                raise DeviceError("both inputs of a board share one decimation; give them the same")
            self._users[index] = user, decimation
            return self._connected()

    def leave(self, user: object, index: int) -> None:
        with self._lock:
            if self._users.get(index, (None,))[0] is user:
                del self._users[index]
            if not self._users:
                self._link.close()

    @property
    def decimation(self) -> int | None:
        return next((asked for _, asked in self._users.values() if asked), None)

    def set(self, index: int, **values: int) -> None:
        """In the order given. It returns once the board has taken them."""
        with self._lock:
            codes = self._connected().codes
            requests = [protocol.request(codes[key], index, value) for key, value in values.items()]
            requests.append(protocol.request(codes["status"], index))
            self._exchange(b"".join(requests), self._generation.status_bytes)

    def timer_ticks(self, index: int) -> int:
        with self._lock:
            known = self._connected()
            request = protocol.request(known.codes["status"], index)
            return protocol.timer_ticks(self._exchange(request, known.status_bytes), index)

    def histogram(self, index: int) -> bytes:
        with self._lock:
            known = self._connected()
            request = protocol.request(known.codes["histogram"], index)
            return self._exchange(request, 4 * known.channels)

    def _connected(self) -> Generation:
        """Each connection is preceded by a probe, since the board may have been upgraded."""
        if not self._link.is_open:
            try:
                self._generation = self._identify()
                self._link.open()
            except DeviceError:
                self._link.close()
                raise
        return self._generation

    def _identify(self) -> Generation:
        """Silence proves nothing, as a board that serves another client is silent too. But a
        server that hangs up after our last request has read it, and has chosen not to answer."""
        probe = protocol.request(protocol.PROBE)
        for _ in range(2):
            self._link.open()
            if len(reply := self._last_exchange(probe)) == protocol.A.status_bytes:
                return protocol.A
            if reply:
                raise self._stranger()
        codes = protocol.C.codes
        self._link.open()
        # Should all that have misled us, this value leaves a board of generation A counting.
        status = protocol.request(codes["status"], 0, protocol.LONGEST_LIMIT)
        self._exchange(status, protocol.C.status_bytes)
        size = len(self._last_exchange(protocol.request(codes["histogram"])))
        for generation in (protocol.B, protocol.C):
            if size == 4 * generation.channels:
                return generation
        raise self._stranger()

    def _last_exchange(self, request: bytes) -> bytes:
        self._link.write(request, last=True)
        try:
            self._receive(reply := bytearray(), 4 * protocol.A.channels + 1)
        except HungUpError:
            return bytes(reply)
        raise self._stranger()

    def _exchange(self, request: bytes, size: int) -> bytes:
        """Replies have no frame, so after any fault only a new connection is in step."""
        try:
            self._link.write(request)
            self._receive(reply := bytearray(), size)
            if len(reply) > size:
                raise self._stranger()
        except DeviceError:
            self._link.close()
            raise
        return bytes(reply)

    def _receive(self, reply: bytearray, size: int) -> None:
        deadline_s = time.monotonic() + self._timeout_s
        while len(reply) < size:
            if (left_s := deadline_s - time.monotonic()) <= 0:
                raise DeviceError(
                    f"{self._link.address} does not answer; it serves one client at a time, so "
                    "close any other, or restart MCPHA if one has vanished"
                )
            reply += self._link.read(left_s)

    def _stranger(self) -> DeviceError:
        return DeviceError(f"{self._link.address} does not answer as any known MCPHA does")
