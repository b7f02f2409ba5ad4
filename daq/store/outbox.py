"""Messages, stored before they are published. A row holds a batch, under its last parcel's id."""

import sqlite3
import zlib
from collections.abc import Iterator, Sequence

from pydantic_core import from_json, to_json

from daq.store.database import insert
from daq.store.records import Lane, Message, Parcel

TABLES = {Lane.ALARMS: "outbox_alarms", Lane.RESULTS: "outbox_results"}
_PARCELS_A_ROW = 64


def append(db: sqlite3.Connection, lane: Lane, parcels: Sequence[Parcel], running_s: float) -> None:
    batches = [parcels[n : n + _PARCELS_A_ROW] for n in range(0, len(parcels), _PARCELS_A_ROW)]
    rows = [(batch[-1].id, running_s, _pack(batch)) for batch in batches]
    insert(db, f"INSERT INTO {TABLES[lane]} VALUES {{}}", rows)


def read(db: sqlite3.Connection, lane: Lane, after: int) -> Iterator[Parcel]:
    rows = db.execute(f"SELECT id, parcels FROM {TABLES[lane]} WHERE id > ? ORDER BY id", (after,))
    for last, packed in rows:
        yield from (parcel for parcel in _unpack(lane, last, packed) if parcel.id > after)


def note_retained(db: sqlite3.Connection, parcels: Sequence[Parcel], topics: set[str]) -> None:
    """Keep `topics`, and its table, to those on which the broker will hold a message."""
    held = {m.topic: bool(m.payload) for parcel in parcels for m in parcel.messages if m.retain}
    changed = [topic for topic, holds in held.items() if holds != (topic in topics)]
    insert(db, "REPLACE INTO topics VALUES {}", [(each,) for each in changed if held[each]])
    cleared = [(each,) for each in changed if not held[each]]
    insert(db, "DELETE FROM topics WHERE topic IN (VALUES {})", cleared)
    topics.symmetric_difference_update(changed)


def _pack(parcels: Sequence[Parcel]) -> bytes:
    """A line of JSON that lists the messages, then their payloads."""
    listing = [[(m.topic, len(m.payload), m.retain) for m in each.messages] for each in parcels]
    payloads = [message.payload for each in parcels for message in each.messages]
    return zlib.compress(b"".join([to_json(listing), b"\n", *payloads]), 1)


def _unpack(lane: Lane, last: int, packed: bytes) -> Iterator[Parcel]:
    head, _, payloads = zlib.decompress(packed).partition(b"\n")
    listing, first = from_json(head), 0
    for number, entries in enumerate(listing, start=last - len(listing) + 1):
        messages = []
        for topic, size, retain in entries:
            messages.append(Message(topic, payloads[first : first + size], retain))
            first += size
        yield Parcel(lane, number, messages)
