"""One connection to the broker, from its start to its end."""

import asyncio
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import aiomqtt

from daq.errors import OperationError
from daq.messages import Message
from daq.mqtt.client import Client

Receiver = Callable[[aiomqtt.Message], None]

_GONE = "the connection to the broker was lost"


class Session:
    def __init__(self, client: Client, prefix: str) -> None:
        self.client = client
        self.prefix = prefix
        """`mca/<station>/`."""
        self._receivers: list[tuple[str, Receiver]] = []
        self._awaited: set[asyncio.Future[bytes]] = set()

    async def publish(self, batch: Sequence[Message]) -> None:
        """Send all at once, and wait until the broker has them. Raises MqttError.

        It has no time-out: a dead connection ends the session, by way of the keep-alive.
        """
        *others, last = batch
        # A broker acknowledges in order (MQTT 3.1.1, 4.6), so only the last needs waiting for.
        for each in others:
            self.client.send(self.prefix + each.topic, each.payload, each.retain)
        topic = self.prefix + last.topic
        await self.client.publish(topic, last.payload, 1, last.retain, timeout=math.inf)

    async def subscribe(self, pattern: str, receiver: Receiver) -> None:
        """For the rest of the session. `pattern` is a whole topic filter, with no prefix added."""
        self._receivers.append((pattern, receiver))
        await self.client.subscribe(pattern, qos=1)

    async def receive(self) -> None:
        """Hand out what arrives. Raises MqttError when the connection ends."""
        try:
            async for message in self.client.messages:
                for pattern, receiver in tuple(self._receivers):
                    if message.topic.matches(pattern):
                        receiver(message)
        finally:
            for reply in self._awaited:
                if not reply.done():
                    reply.set_exception(OperationError(_GONE))

    async def exchange(
        self, topic: str, payload: bytes, reply_topic: str, accept: Callable[[bytes], bool] | None
    ) -> bytes:
        try:
            if accept is None:
                await self.client.publish(self.prefix + topic, payload, qos=1)
                return b""
            with self._awaiting(self.prefix + reply_topic, accept) as reply:
                await self.client.subscribe(self.prefix + reply_topic, qos=1)
                await self.client.publish(self.prefix + topic, payload, qos=1)
                return await reply
        except aiomqtt.MqttError:
            raise OperationError(_GONE) from None

    @contextmanager
    def _awaiting(
        self, topic: str, accept: Callable[[bytes], bool]
    ) -> Iterator[asyncio.Future[bytes]]:
        def receiver(message: aiomqtt.Message) -> None:
            try:
                if not message.retain and not reply.done() and accept(message.payload):
                    reply.set_result(message.payload)
            except Exception as error:
                reply.set_exception(error)

        reply = asyncio.get_running_loop().create_future()
        self._awaited.add(reply)
        self._receivers.append((topic, receiver))
        try:
            yield reply
        finally:
            self._receivers.remove((topic, receiver))
            self._awaited.remove(reply)
            if not reply.cancel() and not reply.cancelled():
                reply.exception()
