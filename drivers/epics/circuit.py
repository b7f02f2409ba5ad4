"""Channel Access to one server, by caproto's protocol layer. Everything here blocks.

caproto's own clients would broadcast their searches and start a repeater.
"""

import contextlib
import getpass
import socket
import time
from collections.abc import Callable, Iterable, Iterator
from importlib import import_module
from typing import Any

from daq.driver import DeviceError

from ..links import TcpLink

_SEARCH_S = 0.3
_LARGEST_MESSAGE = 2**22
_ID = 1


def _library() -> Any:
    try:
        return import_module("caproto")
    except ImportError:
        raise DeviceError("caproto is missing; install it with `pip install caproto`") from None


class Circuit:
    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        self._host, self._port, self._timeout_s = host, port, timeout_s
        self._link = TcpLink(host, port, timeout_s)
        self.channels: dict[str, Any] = {}
        """Those that the server has."""

    @property
    def is_open(self) -> bool:
        return self._link.is_open

    def open(self, record: str, others: Iterable[str]) -> None:
        ca = self._ca = _library()
        self.close()
        port = self._search(record) or self._port
        self._link = TcpLink(self._host, port, self._timeout_s)
        self._link.open()
        self._circuit = ca.VirtualCircuit(ca.CLIENT, (self._host, port), priority=0)
        asked = {name: ca.ClientChannel(name, self._circuit) for name in (record, *others)}
        with self._in_step():
            self._send(
                ca.VersionRequest(0, ca.DEFAULT_PROTOCOL_VERSION),
                ca.HostNameRequest(socket.gethostname()),
                ca.ClientNameRequest(_user()),
                *(channel.create() for channel in asked.values()),
            )

            def states() -> list[Any]:
                return [channel.states[ca.CLIENT] for channel in asked.values()]

            # Some servers say nothing of a name that they lack.
            for _ in self._replies(lambda: ca.AWAIT_CREATE_CHAN_RESPONSE not in states()):
                pass
            found = zip(asked.items(), states(), strict=True)
            self.channels = {name: each for (name, each), state in found if state is ca.CONNECTED}
            if states()[0] is ca.AWAIT_CREATE_CHAN_RESPONSE:
                raise self._no_answer()
            if record not in self.channels:
                raise DeviceError(f"the server at {self._link.address} has no record {record}")

    def close(self) -> None:
        self._link.close()

    def can_write(self, name: str) -> bool:
        rights = self.channels[name].access_rights if name in self.channels else 0
        return bool(rights and rights & self._ca.AccessRights.WRITE)

    def write_one(self, name: str) -> None:
        """Without waiting: the record would answer only when it stops counting."""
        with self._in_step():
            self._send(self.channels[name].write([1], self._ca.ChannelType.LONG, notify=False))

    def read(self, names: Iterable[str], stamped: str = "") -> dict[str, Any]:
        """The replies for those of the names that the server has. `stamped` is the array."""
        kinds = self._ca.ChannelType
        replies: dict[str, Any] = {}
        with self._in_step():
            requests = {}
            for name in (name for name in names if name in self.channels):
                channel, kind = self.channels[name], kinds.DOUBLE
                if name == stamped:
                    real = channel.native_data_type in (kinds.FLOAT, kinds.DOUBLE)
                    kind = kinds.TIME_DOUBLE if real else kinds.TIME_LONG
                request = channel.read(kind, 0 if name == stamped else 1)
                requests[request.ioid] = name, request
            self._send(*(request for _, request in requests.values()))
            for reply in self._replies(lambda: len(replies) == len(requests)):
                if isinstance(reply, self._ca.ReadNotifyResponse) and reply.ioid in requests:
                    if not reply.status.success:
                        name, why = requests[reply.ioid][0], reply.status.description
                        raise DeviceError(f"{name} cannot be read: {why}")
                    replies[requests[reply.ioid][0]] = reply
            if len(replies) < len(requests):
                raise self._no_answer()
        return replies

    def _search(self, record: str) -> int | None:
        """Where several servers share a host, only a search tells the port of each."""
        ca, searcher = self._ca, self._ca.Broadcaster(self._ca.CLIENT)
        version = ca.DEFAULT_PROTOCOL_VERSION
        request = searcher.send(
            ca.VersionRequest(0, version), ca.SearchRequest(record, _ID, version)
        )
        with socket.socket(type=socket.SOCK_DGRAM) as asker, contextlib.suppress(Exception):
            asker.settimeout(min(_SEARCH_S, self._timeout_s))
            asker.sendto(request, (self._host, self._port))
            replies = searcher.recv(*asker.recvfrom(4096))
            return next(int(each.port) for each in replies if isinstance(each, ca.SearchResponse))
        return None

    def _send(self, *requests: Any) -> None:
        self._link.write(b"".join(self._circuit.send(*requests)))

    def _replies(self, enough: Callable[[], bool]) -> Iterator[Any]:
        deadline_s = time.monotonic() + self._timeout_s
        while not enough() and (left_s := deadline_s - time.monotonic()) > 0:
            if not (data := self._link.read(left_s)):
                continue
            replies, needed = self._circuit.recv(data)
            if needed > _LARGEST_MESSAGE:
                raise DeviceError(f"{self._link.address} sends more than any spectrum holds")
            for reply in replies:
                self._circuit.process_command(reply)
                if isinstance(reply, self._ca.ErrorResponse):
                    text = bytes(reply.error_message).decode(errors="replace").strip("\0 ")
                    raise DeviceError(f"the server refused: {reply.status.description} ({text})")
                yield reply

    @contextlib.contextmanager
    def _in_step(self) -> Iterator[None]:
        """After any fault, only a new circuit is sure to be."""
        try:
            yield
        except Exception as error:
            self.close()
            if isinstance(error, DeviceError):
                raise
            raise DeviceError(f"the reply of {self._link.address} is unusable: {error}") from error

    def _no_answer(self) -> DeviceError:
        return DeviceError(f"{self._link.address} does not answer; check the server and the record")


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return "mca-daq"
