"""The store, for a station that must go on when the disk is full or read-only.

Meanwhile each detector's records are merged into one, which is stored when the disk allows.
"""

import logging
import secrets
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from daq.config.store import StoreConfig
from daq.spectrum import Slice
from daq.station.outbox import UNSTORED
from daq.store import Store, StoreError
from daq.store.records import Lane, Parcel, Record, Resume

log = logging.getLogger(__name__)

_RETRY_S = 5.0
_MOST_EVENTS = 100


class Ledger:
    def __init__(self, data_dir: Path, config: StoreConfig) -> None:
        self._data_dir, self._config = data_dir, config
        self.store: Store | None = None
        self.problem: str | None = None
        """Why nothing is being stored."""
        self._stand_in_stream = secrets.token_hex(8)
        self._unstored: dict[str, Record] = {}
        self._retry_at = 0.0
        self.open()

    @property
    def stream(self) -> str:
        return self.store.stream if self.store else self._stand_in_stream

    def can_open(self) -> bool:
        try:
            Store(self._data_dir, self._config).close()
        except StoreError:
            return False
        return True

    def open(self) -> None:
        try:
            self.store, self.problem = Store(self._data_dir, self._config), None
        except StoreError as error:
            self.problem = str(error)
            return
        # What is stored holds: references, `seq`, and where to read a device's histogram from.
        self._unstored = {
            name: Record(name, record.time, record.stretch, unanalysed=record.unanalysed)
            for name, record in self._unstored.items()
            if record.cursor is None or record.cursor.counts is None
        }

    def published(self) -> tuple[list[str], list[str]]:
        """The detectors that the store knows, and the retained topics."""
        try:
            if self.store is not None:
                return list(self.store.detectors()), list(self.store.retained_topics())
        except StoreError as error:
            log.warning("old topics cannot be looked up: %s", error)
        return [], []

    def configure(self, config: StoreConfig) -> None:
        self._config = config
        if self.store is not None:
            self.store.config = config

    def resume(self, detector: str) -> Resume:
        stored = self.store.resume(detector) if self.store else Resume()
        if (newer := self._unstored.get(detector)) is None:
            return stored
        return Resume(
            newer.seq or stored.seq,
            newer.cursor or stored.cursor,
            newer.monitor or stored.monitor,
            stored.paused if newer.paused is None else newer.paused,
        )

    def commit(
        self, records: Sequence[Record], delivered: Mapping[Lane, int], urgent: bool = False
    ) -> list[Parcel]:
        """Returns the parcels to publish, whether or not they could be stored."""
        stream, now = self.stream, time.monotonic()
        if self.store and (self.problem is None or urgent or now >= self._retry_at):
            try:
                parcels = self.store.commit([*self._unstored.values(), *records], delivered)
            except Exception as error:
                if not isinstance(error, StoreError):
                    log.exception("the store failed")
                if self.problem is None:
                    # After a crash these `seq` would be used again, so they need their own stream.
                    self.store.new_stream()
                self.problem, self._retry_at = str(error), now + _RETRY_S
            else:
                # An empty commit proves nothing about the disk.
                self.problem = None if records or self._unstored else self.problem
                self._unstored = {}
                return parcels
        for record in records:
            earlier = self._unstored.get(record.detector, Record(record.detector, record.time))
            self._unstored[record.detector] = _merged(earlier, record)
        return [parcel for record in records for parcel in _parcels(record, stream, self.stream)]

    def undelivered(self, lane: Lane, after: int, limit: int) -> list[Parcel]:
        try:
            return self.store.undelivered(lane, after, limit) if self.store else []
        except StoreError as error:
            log.error("messages that waited for the broker cannot be read back: %s", error)
            return []

    def thin(self) -> bool:
        """Returns whether there is more to do."""
        try:
            return self.store is not None and self.store.thin(time.time())
        except StoreError as error:
            log.warning("old data cannot be thinned: %s", error)
            return False

    def close(self, delivered: Mapping[Lane, int]) -> None:
        self.commit([], delivered, urgent=True)
        if self._unstored:
            log.error("stopping with counts that could not be stored: %s", self.problem)
        if self.store is not None:
            if self._unstored:
                # Closing may still store the stream, and then without the `seq` used in it.
                self.store.new_stream()
            self.store.close()


def _parcels(record: Record, old_stream: str, stream: str) -> list[Parcel]:
    old, new = (f'"stream":"{name}"'.encode() for name in (old_stream, stream))
    results = [replace(m, payload=m.payload.replace(old, new)) for m in record.results]
    lanes = {Lane.ALARMS: record.alarm_messages, Lane.RESULTS: results}
    return [Parcel(lane, UNSTORED, messages) for lane, messages in lanes.items() if messages]


def _merged(earlier: Record, later: Record) -> Record:
    """Both in one, of bounded size, without the messages: those have gone out from memory."""
    first, second = earlier.stretch, later.stretch
    stretch, stabilized = (second, later.stabilized) if second else (first, earlier.stabilized)
    unanalysed = [*earlier.unanalysed, *later.unanalysed]
    if first and second and len(first.counts) != len(second.counts):
        unanalysed.append(first)
    elif first and second:
        stretch = first.followed_by(second)
        before = first.counts if earlier.stabilized is None else earlier.stabilized
        after = second.counts if later.stabilized is None else later.stabilized
        stabilized = (before + after).astype(float)
    sums: dict[int, Slice] = {}
    for part in unanalysed:
        channels = len(part.counts)
        sums[channels] = sums[channels].followed_by(part) if channels in sums else part
    return Record(
        later.detector,
        later.time,
        stretch,
        stabilized,
        list(sums.values()),
        later.cursor or earlier.cursor,
        [*earlier.gaps, *later.gaps][-_MOST_EVENTS:],
        later.seq or earlier.seq,
        lines=later.lines or earlier.lines,
        alarms=[*earlier.alarms, *later.alarms][-_MOST_EVENTS:],
        monitor=later.monitor or earlier.monitor,
        paused=earlier.paused if later.paused is None else later.paused,
    )
