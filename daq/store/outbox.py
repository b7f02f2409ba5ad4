"""What waits for the broker: states first, then alarms and verdicts, notices, and results.

Entries are stored before they are published, a row for each batch. The newest are also kept in
memory, and the rest are read back.
"""

import asyncio
import contextlib
import io
import logging
import math
import sqlite3
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

from pydantic_core import from_json, to_json

from daq.messages import Message
from daq.store.database import StoreError, decoded, insert
from daq.store.packing import compress, expand

log = logging.getLogger(__name__)

_BATCH = 500
_READ_AHEAD = 512
_READ_AGAIN_S = 2.0
_ENTRIES_A_ROW = 256
_MEMORY_BYTES = 8 * 2**20
_OVERHEAD_BYTES = 200
_MOST_NOTICES = 256
_MOST_UNSENT = 1024
_STALLED_S = 0.5


class Priority(IntEnum):
    """Each is delivered in its own order, so that alarms never wait behind results."""

    URGENT = 0
    ROUTINE = 1


TABLES = {Priority.URGENT: "outbox_alarms", Priority.ROUTINE: "outbox_results"}


@dataclass(slots=True)
class Entry:
    """Messages that belong together, such as those of one result."""

    priority: Priority
    id: int | None
    """It rises within a priority, for good. None if the entry is only in memory."""
    messages: Sequence[Message]
    size: int = field(init=False)
    """Roughly the bytes that it takes in memory."""

    def __post_init__(self) -> None:
        self.size = 0
        for message in self.messages:
            self.size += len(message.payload) + _OVERHEAD_BYTES


class _Queue:
    def __init__(self, delivered: int, last: int) -> None:
        self.answered, self.last = delivered, last
        self.kept_after: int | None = None
        """The last id before the first entry that it did not take."""
        self.only_stored = last
        """Entries up to this id have to be read back."""
        self.read_back: deque[Entry] = deque()
        self.recent: deque[Entry] = deque()
        self._bytes = 0

    @property
    def behind(self) -> bool:
        return self.answered < self.only_stored

    def add(self, entry: Entry) -> None:
        self.recent.append(entry)
        self.last = entry.id or self.last
        self._bytes += entry.size
        while self._bytes > _MEMORY_BYTES and len(self.recent) > 1:
            self.only_stored = self._pop_recent().id or self.only_stored

    @property
    def delivered(self) -> int:
        return self.answered if self.kept_after is None else self.kept_after

    def take(self, room: float) -> tuple[list[Message], int]:
        """The next messages, and the id that they reach."""
        batch: list[Message] = []
        source, reached = self.read_back if self.behind else self.recent, self.answered
        while source and len(batch) < _BATCH and room >= 0:
            entry = source.popleft() if self.behind else self._pop_recent()
            room -= entry.size
            batch += entry.messages
            reached = entry.id or reached
        return batch, reached

    def rewind(self) -> None:
        self.answered, self.kept_after, self.only_stored = self.delivered, None, self.last
        self.read_back.clear()
        self.recent = deque(entry for entry in self.recent if entry.id is None)
        self._bytes = sum(entry.size for entry in self.recent)

    def _pop_recent(self) -> Entry:
        self._bytes -= self.recent[0].size
        return self.recent.popleft()


class Outbox:
    """For the event loop. `read_back` takes a priority, an id to start after, and a limit."""

    def __init__(
        self,
        delivered: Mapping[Priority, int],
        last: Mapping[Priority, int],
        read_back: Callable[[Priority, int, int], Awaitable[list[Entry]]],
    ) -> None:
        self.draining = False
        """Set while there is a broker."""
        self._read_back = read_back
        self._queues = {each: _Queue(delivered[each], last[each]) for each in Priority}
        self._states: dict[str, Message] = {}
        self._notices: deque[Message] = deque(maxlen=_MOST_NOTICES)
        self._in_flight: list[Message] = []
        self._reaching: tuple[_Queue, int] | None = None
        self._filled = asyncio.Event()
        self._moved = asyncio.Event()

    @property
    def delivered(self) -> dict[Priority, int]:
        return {priority: queue.delivered for priority, queue in self._queues.items()}

    @property
    def depth(self) -> int:
        """Stored entries that do not count as delivered."""
        return sum(queue.last - queue.delivered for queue in self._queues.values())

    @property
    def unsent(self) -> int:
        return sum(queue.last - queue.answered for queue in self._queues.values())

    @property
    def keeps(self) -> bool:
        return any(queue.kept_after is not None for queue in self._queues.values())

    def announce(self, message: Message) -> None:
        """Send without storing: a retained state, or a notice that is of use only now."""
        if message.retain:
            self._states[message.topic] = message
        else:
            self._notices.append(message)
        self._filled.set()

    def add(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            self._queues[entry.priority].add(entry)
            self._filled.set()

    def repeat_alarms(self, alarms: Iterable[Message]) -> None:
        """Send these again, unless they are on their way already."""
        waiting = {m.topic for e in self._queues[Priority.URGENT].recent for m in e.messages}
        self.add(Entry(Priority.URGENT, None, [m]) for m in alarms if m.topic not in waiting)

    async def next_batch(self, most_bytes: float = math.inf) -> list[Message]:
        """Wait for something to send. The same batch comes again until it is confirmed."""
        while not self._in_flight:
            self._filled.clear()
            await self._fill(most_bytes)
            if not self._in_flight:
                self._moved.set()
                await self._filled.wait()
        return self._in_flight

    def confirm(self, delivered: bool = True) -> None:
        """After a batch that was not delivered, all is kept until `rewind` has it sent again."""
        if self._reaching is not None:
            queue, reached = self._reaching
            if not delivered:
                queue.kept_after = queue.delivered
            queue.answered = reached
        self._in_flight, self._reaching = [], None
        self._moved.set()

    def rewind(self) -> None:
        for queue in self._queues.values():
            if queue.kept_after is not None:
                queue.rewind()
                if self._reaching and self._reaching[0] is queue:
                    self._in_flight, self._reaching = [], None

    async def keep_pace(self, unsent: int) -> None:
        """Wait until only so many are unsent, for as long as the broker is taking messages."""
        await self._while_moving(lambda: self.draining and self.unsent > max(unsent, _MOST_UNSENT))

    async def drain(self) -> None:
        """Wait until all is sent, for as long as the broker is taking messages."""
        await self._while_moving(
            lambda: bool(self.unsent or self._in_flight or self._filled.is_set())
        )

    async def _while_moving(self, pending: Callable[[], bool]) -> None:
        with contextlib.suppress(TimeoutError):
            while pending():
                self._moved.clear()
                async with asyncio.timeout(_STALLED_S):
                    await self._moved.wait()

    async def _fill(self, most_bytes: float) -> None:
        self._in_flight = [self._states.pop(topic) for topic in list(self._states)[:_BATCH]]
        for priority, queue in self._queues.items():
            if self._in_flight:
                break
            if priority is Priority.ROUTINE and self._notices:
                while self._notices and most_bytes >= 0:
                    self._in_flight.append(self._notices.popleft())
                    most_bytes -= len(self._in_flight[-1].payload)
                break
            if queue.behind and not queue.read_back:
                await self._catch_up(priority, queue)
            self._in_flight, reached = queue.take(most_bytes)
            self._reaching = (queue, reached) if self._in_flight else None
        if self._in_flight:
            self._filled.set()

    async def _catch_up(self, priority: Priority, queue: _Queue) -> None:
        until = queue.only_stored
        try:
            stored = await self._read_back(priority, queue.answered, _READ_AHEAD)
        except StoreError as error:
            log.error("messages that wait for the broker cannot be read back yet: %s", error)
            asyncio.get_running_loop().call_later(_READ_AGAIN_S, self._filled.set)
            return
        queue.read_back.extend(entry for entry in stored if (entry.id or 0) <= until)
        if not queue.read_back:  # retention or damage has taken them
            queue.answered = until
            self._filled.set()


def append(
    db: sqlite3.Connection, entries: Sequence[Entry], running_s: float, topics: set[str]
) -> None:
    """It also keeps `topics`, and their table, to those on which the broker will hold a message."""
    for priority, table in TABLES.items():
        own = [entry for entry in entries if entry.priority is priority]
        batches = [own[n : n + _ENTRIES_A_ROW] for n in range(0, len(own), _ENTRIES_A_ROW)]
        rows = [(batch[-1].id, running_s, _pack(batch)) for batch in batches]
        insert(db, f"INSERT INTO {table} VALUES {{}}", rows)
    held = {m.topic: bool(m.payload) for entry in entries for m in entry.messages if m.retain}
    changed = [topic for topic, holds in held.items() if holds != (topic in topics)]
    insert(db, "REPLACE INTO topics VALUES {}", [(each,) for each in changed if held[each]])
    cleared = [(each,) for each in changed if not held[each]]
    insert(db, "DELETE FROM topics WHERE topic IN (VALUES {})", cleared)
    topics.symmetric_difference_update(changed)


def retained(db: sqlite3.Connection) -> set[str]:
    return {str(topic) for (topic,) in db.execute("SELECT topic FROM topics")}


def read(db: sqlite3.Connection, priority: Priority, after: int) -> Iterator[Entry]:
    query = f"SELECT id, parcels FROM {TABLES[priority]} WHERE id > ? ORDER BY id"
    for last, packed in db.execute(query, (after,)):
        batch = decoded(_unpack, packed) or []
        for number, messages in enumerate(batch, start=last - len(batch) + 1):
            if number > after:
                yield Entry(priority, number, messages)


def _pack(entries: Sequence[Entry]) -> bytes:
    """A line of JSON that lists the messages, then their payloads."""
    listing = [[(m.topic, len(m.payload), m.retain) for m in each.messages] for each in entries]
    payloads = [message.payload for each in entries for message in each.messages]
    return compress(b"".join([to_json(listing), b"\n", *payloads]))


def _unpack(packed: bytes) -> list[list[Message]]:
    content = io.BytesIO(expand(packed))
    return [
        [Message(topic, content.read(size), retain) for topic, size, retain in listed]
        for listed in from_json(content.readline())
    ]
