"""One connection to the broker, from its start to its end."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from paho.mqtt.client import topic_matches_sub

from daq.errors import OperationError
from daq.messages import Message
from daq.mqtt.client import Client
from daq.mqtt.courier import Courier

Receiver = Callable[[Message], None]

_GONE = "the connection to the broker was lost"


class Session:
    def __init__(self, client: Client, courier: Courier, prefix: str) -> None:
        self.prefix = prefix
        """`mca/<station>/`."""
        self._client, self._courier = client, courier
        self._receivers: list[tuple[str, Receiver]] = []
        self._awaited: set[asyncio.Future[bytes]] = set()
        client.receive = self._receive

    async def retain(self, topic: str, payload: bytes) -> None:
        """Publish on a whole topic, with no prefix added."""
        await self._courier.send(self._client, deque([Message(topic, payload)]))

    async def subscribe(self, pattern: str, receiver: Receiver) -> None:
        """For the rest of the session. `pattern` is a whole topic filter."""
        self._receivers.append((pattern, receiver))
        await self._client.subscribe(pattern)

    async def run(self) -> None:
        """Raises OSError when the connection ends."""
        try:
            await self._client.keep_alive()
        finally:
            for reply in self._awaited:
                if not reply.done():
                    reply.set_exception(OperationError(_GONE))

    async def exchange(
        self, topic: str, payload: bytes, reply_topic: str, accept: Callable[[bytes], bool] | None
    ) -> bytes:
        try:
            if accept is None:
                await self._ask(topic, payload)
                return b""
            with self._awaiting(self.prefix + reply_topic, accept) as reply:
                await self._client.subscribe(self.prefix + reply_topic)
                await self._ask(topic, payload)
                return await reply
        except OSError:
            raise OperationError(_GONE) from None

    async def _ask(self, topic: str, payload: bytes) -> None:
        """Not by the courier: a stage must never get a stale order."""
        question = Message(self.prefix + topic, payload, retain=False)
        refusals: list[tuple[Message, str]] = []
        await self._client.publish([question], refusals)
        for _, why in refusals:
            raise OperationError(f"the broker refuses {question.topic} ({why.lower()})")

    def _receive(self, message: Message) -> None:
        for pattern, receiver in tuple(self._receivers):
            if topic_matches_sub(pattern, message.topic):
                receiver(message)

    @contextmanager
    def _awaiting(
        self, topic: str, accept: Callable[[bytes], bool]
    ) -> Iterator[asyncio.Future[bytes]]:
        def receiver(message: Message) -> None:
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
