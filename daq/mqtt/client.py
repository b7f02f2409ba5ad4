"""One connection to a broker, on the event loop.

It writes a batch of messages at once. The client of paho takes four system calls for each, which
was a fifth of a large station's work, and its asyncio wrappers hide what a broker refuses.
"""

import asyncio
import contextlib
import itertools
import socket
import ssl
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

from daq.messages import Message
from daq.mqtt import packets
from daq.mqtt.packets import Identity, Kind, Terms

NOT_AUTHORIZED, TOO_LARGE = "Not authorized", "Packet too large"
"""Two of MQTT 5's reasons, in paho's words."""

_CONNECT_S, _ANSWER_S = 5.0, 10.0
_TICK_S = 0.25
_MOST_IN_FLIGHT = 1000
_NUMBERS = range(1, 2**16)
_LOST = "the connection was lost"


class UnwelcomeError(ConnectionError):
    """The broker answered the login with this reason."""


@dataclass(frozen=True, slots=True)
class Login:
    host: str
    port: int
    tls: ssl.SSLContext | None
    identity: Identity


@dataclass(slots=True)
class _Receipt:
    outstanding: int
    done: asyncio.Future[None]
    refusals: list[tuple[Message, str]]


class Client(asyncio.Protocol):
    """Topics are whole, and each method raises OSError once the connection has ended."""

    def __init__(self, login: Login, mqtt5: bool) -> None:
        self.mqtt5 = mqtt5
        self.receive: Callable[[Message], None] = lambda _: None
        self._login, self._loop = login, asyncio.get_running_loop()
        self._terms: Terms | None = None
        self._transport: asyncio.Transport | None = None
        self._received = bytearray()
        self._numbers = itertools.chain.from_iterable(itertools.repeat(_NUMBERS))
        self._waiting: deque[tuple[Message, _Receipt]] = deque()
        self._in_flight: dict[int, tuple[Message, _Receipt]] = {}
        self._subscribing: dict[int, asyncio.Future[None]] = {}
        self._awaited: set[asyncio.Future[None]] = set()
        self._error: OSError | None = None
        self._heard_s = self._spoke_s = 0.0
        self._pinged_s: float | None = None

    @property
    def keepalive_s(self) -> int:
        """The broker may change it."""
        return (self._terms and self._terms.keepalive_s) or self._login.identity.keepalive_s

    async def connect(self) -> None:
        login, loop = self._login, self._loop
        # Unlike the loop's own, this fails with one cause even if the host has several addresses.
        address = login.host, login.port
        opening = loop.run_in_executor(None, socket.create_connection, address, _CONNECT_S)
        try:
            connection = await asyncio.shield(opening)
        except asyncio.CancelledError:
            opening.add_done_callback(_abandon)
            raise
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket, self._welcome = connection, self._answer()
        async with asyncio.timeout(_ANSWER_S):
            name = login.host if login.tls else None
            await loop.create_connection(
                lambda: self, sock=connection, ssl=login.tls, server_hostname=name
            )
            self._write(packets.connect(login.identity, self.mqtt5))
            await self._welcome

    async def keep_alive(self) -> None:
        """Raises when the connection ends."""
        while self._error is None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TICK_S):
                    await self._answer()
            quiet_since_s = self._loop.time() - self.keepalive_s
            if self._pinged_s is not None and self._pinged_s <= quiet_since_s:
                self._end(ConnectionError(_LOST))
            elif self._pinged_s is None and min(self._heard_s, self._spoke_s) <= quiet_since_s:
                self._pinged_s = self._loop.time()
                self._write(packets.PING)
        raise self._error

    async def subscribe(self, pattern: str) -> None:
        """A refusal is no error: a login may be meant to write only."""
        number = self._free_number()
        self._subscribing[number] = answer = self._answer()
        self._write(packets.subscribe(pattern, number, self.mqtt5))
        await answer

    async def publish(self, batch: Sequence[Message], refusals: list[tuple[Message, str]]) -> None:
        """Send at QoS 1, and wait for the broker. Those that it refuses are added, with why.

        Some brokers hang up after a refusal, so the list counts even if this raises.
        """
        receipt = _Receipt(len(batch), self._answer(), refusals)
        self._waiting.extend([(message, receipt) for message in batch])
        self._send()
        await receipt.done

    def close(self) -> None:
        """The broker sends the will, unless this farewell reaches it."""
        self._write(packets.FAREWELL)
        self._end(ConnectionError("the connection was closed"))

    # What the event loop calls

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._end(error if isinstance(error, ssl.SSLError) else ConnectionError(_LOST))

    def data_received(self, data: bytes) -> None:
        self._received += data
        self._heard_s, self._pinged_s = self._loop.time(), None
        try:
            if self._terms is None and self._received[0] != Kind.CONNACK << 4:
                raise ValueError("no CONNACK")
            for first, body in packets.split(self._received):
                self._take(first, body)
        except Exception as error:  # paho lets malformed properties raise almost anything
            self._end(ConnectionError(f"its answer is not MQTT ({error!r})"))
        self._send()

    def _take(self, first: int, body: bytes) -> None:
        match first >> 4:
            case Kind.PUBACK:
                number, refusal = packets.read_puback(body)
                if sent := self._in_flight.pop(number, None):
                    _note(*sent, refusal)
            case Kind.PUBLISH:
                message, answer = packets.read_publish(first, body, self.mqtt5)
                self.receive(message)
                self._write(answer)
            case Kind.SUBACK:
                _settle(self._subscribing.pop(int.from_bytes(body[:2]), None))
            case Kind.CONNACK:
                self._terms = packets.read_connack(body, self.mqtt5)
                if self._terms.refusal:
                    self._end(UnwelcomeError(self._terms.refusal))
                _settle(self._welcome)
            case Kind.DISCONNECT:
                self._end(ConnectionError(_LOST))
            case kind if kind != Kind.PINGRESP:
                raise ValueError(f"a packet of type {kind}")

    def _answer(self) -> asyncio.Future[None]:
        """A future that fails with the connection."""
        if self._error is not None:
            raise self._error
        self._awaited.add(future := self._loop.create_future())
        future.add_done_callback(self._awaited.discard)
        return future

    def _end(self, error: OSError) -> None:
        self._error = self._error or error
        if self._transport is not None:
            self._transport.abort()
            self._transport = None
        for future in self._awaited:
            if not future.done():
                future.set_exception(self._error)
                future.exception()  # its task may be cancelled before it looks

    def _free_number(self) -> int:
        while (number := next(self._numbers)) in self._in_flight or number in self._subscribing:
            pass
        return number

    def _send(self) -> None:
        if self._terms is None or self._transport is None:
            return
        window, ready = min(self._terms.in_flight, _MOST_IN_FLIGHT), []
        while self._waiting and len(self._in_flight) < window:
            sent, number = self._waiting.popleft(), self._free_number()
            packet = packets.publish(sent[0], number, self.mqtt5)
            if len(packet) > self._terms.largest_bytes:
                _note(*sent, TOO_LARGE)
            else:
                self._in_flight[number] = sent
                ready.append(packet)
        self._write(b"".join(ready))

    def _write(self, content: bytes) -> None:
        if content and self._transport is not None and not self._transport.is_closing():
            self._spoke_s = self._loop.time()
            self._transport.write(content)
            # Mosquitto holds each acknowledgement until TCP has confirmed the one before, and TCP
            # would take 40 ms over that. It fails if the connection has just ended.
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)


def size(message: Message) -> int:
    """Of its packet, in bytes, at most."""
    return len(message.topic.encode()) + len(message.payload) + 10


def _abandon(opening: asyncio.Future[socket.socket]) -> None:
    if not opening.exception():
        opening.result().close()


def _note(message: Message, receipt: _Receipt, refusal: str | None) -> None:
    if refusal:
        receipt.refusals.append((message, refusal))
    receipt.outstanding -= 1
    if not receipt.outstanding:
        _settle(receipt.done)


def _settle(future: asyncio.Future[None] | None) -> None:
    if future is not None and not future.done():
        future.set_result(None)
