"""One paho client on the event loop, through the interface that paho offers for that.

The asyncio wrappers hide what a broker says of its limits and of each message.
"""

import asyncio
import contextlib
import math
import socket
import ssl
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from daq.messages import Message

NOT_AUTHORIZED, TOO_LARGE = "Not authorized", "Packet too large"
"""Two of MQTT 5's reasons, in paho's words."""

_ANSWER_S = 10.0
_TICK_S = 0.25
_MOST_IN_FLIGHT = 1000


class UnwelcomeError(ConnectionError):
    """The broker answered the login with this reason."""


@dataclass(frozen=True, slots=True)
class Login:
    host: str
    port: int
    identifier: str
    username: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None
    keepalive_s: int
    will: Message


@dataclass(slots=True)
class _Receipt:
    outstanding: int
    done: asyncio.Future[None]
    refusals: list[tuple[Message, str]]


class TlsSocket(ssl.SSLSocket):
    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except OSError:
            self.close()  # paho would leave it open
            raise


class Client:
    """For one connection. Topics are whole, and each method raises OSError once it has ended."""

    def __init__(self, login: Login, mqtt5: bool) -> None:
        self.mqtt5 = mqtt5
        self.keepalive_s = login.keepalive_s
        """The broker may lower it."""
        self.receive: Callable[[Message], None] = lambda _: None
        self._login, self._loop = login, asyncio.get_running_loop()
        self._window, self._largest = _MOST_IN_FLIGHT, math.inf
        self._waiting: deque[tuple[Message, _Receipt]] = deque()
        self._in_flight: dict[int, tuple[Message, _Receipt]] = {}
        self._subscribing: dict[int | None, asyncio.Future[None]] = {}
        self._awaited: set[asyncio.Future[None]] = set()
        self._socket: Any = None
        self._error: OSError | None = None
        self._paho = client = paho.Client(
            CallbackAPIVersion.VERSION2,
            login.identifier,
            protocol=paho.MQTTv5 if mqtt5 else paho.MQTTv311,
            reconnect_on_failure=False,
        )
        client.username_pw_set(login.username, login.password)
        client.will_set(login.will.topic, login.will.payload, qos=1, retain=True)
        client.max_inflight_messages = 0  # paho's own bound is searched at each message
        if login.tls:
            login.tls.sslsocket_class = TlsSocket
            client.tls_set_context(login.tls)

    async def connect(self) -> None:
        client, login = self._paho, self._login
        opening = self._loop.run_in_executor(
            None, client.connect, login.host, login.port, login.keepalive_s
        )
        try:
            await asyncio.shield(opening)
        except BaseException:
            opening.add_done_callback(self._abandon)
            raise
        if (connection := client.socket()) is None:
            raise ConnectionError("the connection was lost")
        self._socket, self._welcome = connection, self._answer()
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.on_connect, client.on_publish = self._on_connect, self._on_publish
        client.on_subscribe = lambda _, __, mid, *___: _settle(self._subscribing.pop(mid, None))
        client.on_message = self._on_message
        client.on_socket_register_write = lambda *_: self._loop.call_soon(self._write)  # type: ignore[assignment]
        client.on_socket_close = lambda *_: self._end(ConnectionError("the connection was lost"))
        self._loop.add_reader(self._socket, self._read)
        self._write()
        async with asyncio.timeout(_ANSWER_S):
            await self._welcome

    async def keep_alive(self) -> None:
        """Raises when the connection ends."""
        while self._error is None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TICK_S):
                    await self._answer()
            self._paho.loop_misc()
        raise self._error

    async def subscribe(self, pattern: str) -> None:
        """A refusal is no error: a login may be meant to write only."""
        answer = self._answer()
        self._subscribing[self._paho.subscribe(pattern, qos=1)[1]] = answer
        await answer

    async def publish(self, batch: Sequence[Message], refusals: list[tuple[Message, str]]) -> None:
        """Send at QoS 1, and wait for the broker. Those that it refuses are added, with why.

        Some brokers hang up after a refusal, so the list counts even if this raises.
        """
        receipt = _Receipt(len(batch), self._answer(), refusals)
        self._waiting.extend((message, receipt) for message in batch)
        self._send()
        await receipt.done

    def close(self) -> None:
        """The broker sends the will, unless this farewell reaches it."""
        if self._socket is not None:
            self._paho.disconnect()
            self._write()
        if (connection := self._socket) is not None:
            self._end(ConnectionError("the connection was closed"))
            connection.close()

    def _abandon(self, opening: asyncio.Future[Any]) -> None:
        opening.exception()
        if connection := self._paho.socket():
            connection.close()

    def _answer(self) -> asyncio.Future[None]:
        """A future that fails with the connection."""
        if self._error is not None:
            raise self._error
        self._awaited.add(future := self._loop.create_future())
        future.add_done_callback(self._awaited.discard)
        return future

    def _end(self, error: OSError) -> None:
        self._error = self._error or error
        if self._socket is not None:
            self._loop.remove_reader(self._socket)
            self._loop.remove_writer(self._socket)
            self._socket = None
        for future in self._awaited:
            if not future.done():
                future.set_exception(self._error)
                future.exception()  # its task may be cancelled before it looks

    def _on_connect(self, _: Any, __: Any, ___: Any, reason: ReasonCode, terms: Any) -> None:
        if reason.is_failure:
            self._error = UnwelcomeError(str(reason))
            return
        self._window = min(getattr(terms, "ReceiveMaximum", self._window), self._window)
        self._largest = getattr(terms, "MaximumPacketSize", math.inf)
        self.keepalive_s = getattr(terms, "ServerKeepAlive", None) or self.keepalive_s
        _settle(self._welcome)

    def _on_publish(self, _: Any, __: Any, mid: int, reason: ReasonCode, ___: Properties) -> None:
        _note(*self._in_flight.pop(mid), str(reason) if reason.is_failure else None)

    def _on_message(self, _: Any, __: Any, message: paho.MQTTMessage) -> None:
        self.receive(Message(message.topic, bytes(message.payload), message.retain))

    def _send(self) -> None:
        while self._waiting and len(self._in_flight) < self._window and self._socket:
            message, receipt = self._waiting.popleft()
            if size(message) > self._largest:
                _note(message, receipt, TOO_LARGE)
            else:
                sent = self._paho.publish(message.topic, message.payload, 1, message.retain)
                self._in_flight[sent.mid] = message, receipt

    def _read(self) -> None:
        connection = self._socket
        try:
            self._paho.loop_read()
            # What TLS has already decrypted does not make the socket readable.
            while self._socket and self._login.tls and connection.pending():
                self._paho.loop_read()
        except Exception as error:  # paho lets a malformed packet raise almost anything
            self._end(ConnectionError(f"its answer is not MQTT ({error!r})"))
            connection.close()
        self._send()

    def _write(self) -> None:
        if (connection := self._socket) is None:
            return
        # Setting an option fails if the connection has ended meanwhile, which paho reports.
        with contextlib.suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
            self._paho.loop_write()
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 0)
            # Mosquitto holds each acknowledgement until TCP has confirmed the one before, and TCP
            # would take 40 ms over that.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
            if self._paho.want_write():
                self._loop.add_writer(connection, self._write)
            else:
                self._loop.remove_writer(connection.fileno())


def size(message: Message) -> int:
    """Of its packet, in bytes, at most."""
    return len(message.topic.encode()) + len(message.payload) + 10


def _note(message: Message, receipt: _Receipt, refusal: str | None) -> None:
    if refusal:
        receipt.refusals.append((message, refusal))
    receipt.outstanding -= 1
    if not receipt.outstanding:
        _settle(receipt.done)


def _settle(future: asyncio.Future[None] | None) -> None:
    if future is not None and not future.done():
        future.set_result(None)
