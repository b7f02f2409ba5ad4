"""Sends messages at the pace of the link, and remembers what the broker has not taken.

It outlasts a connection. A refused message blocks nothing: the rest goes on, and it is offered
again from time to time.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable

from daq.messages import Message
from daq.mqtt.client import TOO_LARGE, Client, size

CUTS_OFF, HANGS_UP = "cuts off", "hangs up"
"""A broker that only ends the connection: at a message larger than it ever took, or at another."""

_ROUND_S = 1.0
"""For how long one round may fill the link. An alarm or a ping waits that long."""
_LEAST_BYTES, _MOST_BYTES = 4096, 262_144
_STRIKES = 3
_MOST_RETRIED = 100
_SOONEST_RETRY_S, _LATEST_RETRY_S = 2.0, 60.0


class Courier:
    def __init__(self, on_refusal: Callable[[Message, str], bool]) -> None:
        """`on_refusal` gets each message that was not taken and why, and says if it matters."""
        self.round_bytes = 0
        self.refused: dict[str, tuple[Message, str]] = {}
        """The first on each topic."""
        self._on_refusal = on_refusal
        self._turn = asyncio.Lock()
        self._round_trip_s = math.inf
        self._largest_taken, self._smallest_fatal = 0, math.inf
        self._suspect: Message | None = None
        self._strikes = self._retried = 0
        self._refused_at_s = self._retry_at_s = 0.0

    async def send(self, client: Client, messages: deque[Message]) -> None:
        """Each leaves `messages` once the broker has answered for it."""
        while messages:
            async with self._turn:
                batch = self._next_round(messages)
                verdicts = [(each, self._hopeless(each)) for each in batch]
                refusals = [(each, why) for each, why in verdicts if why]
                try:
                    if offered := [each for each, why in verdicts if not why]:
                        await self._publish(client, offered, refusals)
                    for _ in batch:
                        messages.popleft()
                finally:
                    for message, why in refusals:
                        self._note(message, why)

    async def until_mended(self, client: Client) -> None:
        """Returns when the broker takes one that it has refused."""
        loop = asyncio.get_running_loop()
        while True:
            await asyncio.sleep(_SOONEST_RETRY_S / 4)
            if not self.refused or (now_s := loop.time()) < self._retry_at_s:
                continue
            # Ever more rarely, since it may cost the connection.
            pause_s = min(max((now_s - self._refused_at_s) / 10, _SOONEST_RETRY_S), _LATEST_RETRY_S)
            self._retry_at_s = now_s + pause_s
            known = [message for message, _ in self.refused.values()]
            first = self._retried if self._retried < len(known) else 0
            some = self._next_round(deque(known[first : first + _MOST_RETRIED]))
            self._retried = first + len(some)
            refusals: list[tuple[Message, str]] = []
            async with self._turn:
                await client.publish(some, refusals)
            if len(refusals) < len(some):
                return

    def _note(self, message: Message, why: str) -> None:
        if self._on_refusal(message, why):
            if not self.refused:
                self._refused_at_s = asyncio.get_running_loop().time()
                self._retry_at_s = self._refused_at_s + _SOONEST_RETRY_S
            self.refused.setdefault(message.topic, (message, why))

    def _next_round(self, messages: deque[Message]) -> list[Message]:
        batch: list[Message] = []
        room = self.round_bytes
        for message in messages:
            if (room := room - size(message)) < 0 and batch:
                break
            batch.append(message)
        return batch

    def _hopeless(self, message: Message) -> str | None:
        """Holding these back keeps each topic in order for when the broker takes it again."""
        if (known := self.refused.get(message.topic)) and known[1] not in (TOO_LARGE, CUTS_OFF):
            return known[1]
        if len(message.payload) >= self._smallest_fatal:
            return CUTS_OFF
        return HANGS_UP if self._strikes >= _STRIKES and message == self._suspect else None

    async def _publish(
        self, client: Client, batch: list[Message], refusals: list[tuple[Message, str]]
    ) -> None:
        loop = asyncio.get_running_loop()
        began_s = loop.time()
        try:
            await client.publish(batch, refusals)
        except OSError:
            self.round_bytes = 0  # the link may be slower now, or one of these was to blame
            self._blame(batch)
            raise
        if self._suspect and self._suspect in batch:
            self._suspect = None
        if not refusals:
            self._largest_taken = max(self._largest_taken, *(len(each.payload) for each in batch))
        took_s, sent = max(loop.time() - began_s, 1e-6), sum(map(size, batch))
        self._round_trip_s = min(self._round_trip_s, took_s)
        allowed_s = self._round_trip_s + min(_ROUND_S, client.keepalive_s / 4)
        fits = max(int(sent * allowed_s / took_s), _LEAST_BYTES)
        self.round_bytes = min(max(self.round_bytes, 2 * sent), fits, _MOST_BYTES)

    def _blame(self, batch: list[Message]) -> None:
        """Before MQTT 5, a broker's only word for "too large" is to hang up."""
        if len(batch) == 1:
            self._strikes = self._strikes + 1 if batch[0] == self._suspect else 1
            self._suspect, length = batch[0], len(batch[0].payload)
            if self._strikes == _STRIKES and length > self._largest_taken > 0:
                self._smallest_fatal = length
