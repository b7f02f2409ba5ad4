"""What waits for the broker: states first, then alarms, then results, each in order.

The newest parcels are kept in memory, and the rest are read back from the store.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import Awaitable, Callable, Iterable

from daq.store.records import Lane, Message, Parcel

UNSTORED = 0
"""The id of a parcel that is only in memory."""

_BATCH = 500
_READ_AHEAD = 512
_MEMORY_BYTES = 8 * 2**20
_OVERHEAD_BYTES = 200
_MOST_NOTICES = 256
_SLACK = 1024
_STALLED_S = 0.5

ReadBack = Callable[[Lane, int, int], Awaitable[list[Parcel]]]


def _size(parcel: Parcel) -> int:
    return sum(len(message.payload) + _OVERHEAD_BYTES for message in parcel.messages)


class _Queue:
    def __init__(self) -> None:
        self.delivered = 0
        self.last = 0
        self.only_stored = 0
        """Parcels up to this id have to be read back."""
        self.read_back: deque[Parcel] = deque()
        self.recent: deque[Parcel] = deque()
        self._bytes = 0

    @property
    def behind(self) -> bool:
        return self.delivered < self.only_stored

    def add(self, parcel: Parcel) -> None:
        self.recent.append(parcel)
        self.last = max(self.last, parcel.id)
        self._bytes += _size(parcel)
        while self._bytes > _MEMORY_BYTES and len(self.recent) > 1:
            self.only_stored = max(self.only_stored, self._pop_recent().id)

    def take(self) -> tuple[list[Message], int]:
        """The next messages, and the id that they reach."""
        source = self.read_back if self.behind else self.recent
        batch: list[Message] = []
        reached = self.delivered
        while source and len(batch) < _BATCH:
            parcel = source.popleft() if self.behind else self._pop_recent()
            batch += parcel.messages
            reached = max(reached, parcel.id)
        return batch, reached

    def _pop_recent(self) -> Parcel:
        parcel = self.recent.popleft()
        self._bytes -= _size(parcel)
        return parcel


class Outbox:
    def __init__(self, read_back: ReadBack) -> None:
        self._read_back = read_back
        self._queues = {lane: _Queue() for lane in Lane}
        self._states: dict[str, Message] = {}
        self._notices: deque[Message] = deque(maxlen=_MOST_NOTICES)
        self._in_flight: list[Message] = []
        self._reaching: tuple[_Queue, int] | None = None
        self._filled = asyncio.Event()
        self._moved = asyncio.Event()

    @property
    def delivered(self) -> dict[Lane, int]:
        return {lane: queue.delivered for lane, queue in self._queues.items()}

    @property
    def depth(self) -> int:
        """Stored results and alarm changes that the broker has yet to acknowledge."""
        return sum(queue.last - queue.delivered for queue in self._queues.values())

    def follow(self, lane: Lane, delivered: int, last: int) -> None:
        """Take up a store that has just been opened. What is in memory is still sent."""
        old, new = self._queues[lane], _Queue()
        new.delivered, new.last, new.only_stored = delivered, last, last
        for parcel in old.recent:
            new.add(Parcel(lane, UNSTORED, parcel.messages))
        self._queues[lane] = new
        self._filled.set()

    def announce(self, message: Message) -> None:
        """Send ahead of everything stored. Of a retained topic, only the latest is kept."""
        if message.retain:
            self._states[message.topic] = message
        else:
            self._notices.append(message)
        self._filled.set()

    def add(self, parcels: Iterable[Parcel]) -> None:
        for parcel in parcels:
            self._queues[parcel.lane].add(parcel)
            self._filled.set()

    def repeat_alarms(self, alarms: Iterable[Message]) -> None:
        """Send these again, unless they are on their way already."""
        waiting = {m.topic for p in self._queues[Lane.ALARMS].recent for m in p.messages}
        self.add(Parcel(Lane.ALARMS, UNSTORED, [m]) for m in alarms if m.topic not in waiting)

    async def next_batch(self) -> list[Message]:
        """Wait for something to send. The same batch comes again until it is confirmed."""
        while not self._in_flight:
            self._filled.clear()
            await self._fill()
            if not self._in_flight:
                self._moved.set()
                await self._filled.wait()
        return self._in_flight

    def confirm(self) -> None:
        if self._reaching is not None:
            queue, reached = self._reaching
            queue.delivered = reached
        self._in_flight, self._reaching = [], None
        self._moved.set()

    async def keep_pace(self, depth: int) -> None:
        """Wait until the depth is back at `depth`, for as long as the broker is taking messages."""
        await self._while_moving(lambda: self.depth > max(depth, _SLACK))

    async def drain(self) -> None:
        """Wait until all is sent, for as long as the broker is taking messages."""
        await self._while_moving(
            lambda: bool(self.depth or self._in_flight or self._filled.is_set())
        )

    async def _while_moving(self, pending: Callable[[], bool]) -> None:
        with contextlib.suppress(TimeoutError):
            while pending():
                self._moved.clear()
                async with asyncio.timeout(_STALLED_S):
                    await self._moved.wait()

    async def _fill(self) -> None:
        if self._states or self._notices:
            topics = list(self._states)[:_BATCH]
            self._in_flight = [self._states.pop(topic) for topic in topics]
            while self._notices and len(self._in_flight) < _BATCH:
                self._in_flight.append(self._notices.popleft())
        else:
            for lane, queue in list(self._queues.items()):
                if queue.behind and not queue.read_back:
                    await self._catch_up(lane, queue)
                self._in_flight, reached = queue.take()
                if self._in_flight:
                    self._reaching = queue, reached
                    break
        if self._in_flight:
            self._filled.set()

    async def _catch_up(self, lane: Lane, queue: _Queue) -> None:
        until = queue.only_stored
        stored = await self._read_back(lane, queue.delivered, _READ_AHEAD)
        queue.read_back.extend(parcel for parcel in stored if parcel.id <= until)
        if not queue.read_back:
            # Retention has taken them.
            queue.delivered = until
            self._filled.set()
