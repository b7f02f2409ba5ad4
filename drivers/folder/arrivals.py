"""Files from their first sight until they are whole, and then in the order of their dates."""

import heapq
import logging
import math
import os
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import tzinfo

from daq.errors import InputError
from daq.files.read import read_as_saved, without_backgrounds

from .memory import Memory, digest
from .runs import Runs
from .saved import Saved
from .watch import Signature, Watch, signature

log = logging.getLogger(__name__)

_FILE = "file "
_KEPT_IN_MEMORY = 64
"""Files. The rest of a long queue are read again when their turn comes."""
# Multiples of the time in which a file must not change.
_OUT_OF_TURN, _BAD, _OTHER_SIZE, _RESTLESS = 4, 6, 20, 20
_MOST_NAMED = 20
_RETRY_S = 60.0
_DECLARE_THEIR_SIZE = ".spe", ".chn", ".cnf", ".spc", ".n42", ".xml", ".json", ".mca", ".iec"


@dataclass(slots=True)
class _Waiting:
    signature: Signature
    first_s: float
    since_s: float
    """When it first changed, and when it last did."""
    arrived: float
    due_s: float
    fault: str | None = None
    channels: int | None = None
    """Of a table that may be cut off."""


@dataclass(frozen=True, slots=True, order=True)
class Arrival:
    order: tuple[float, float, list[str]]
    path: str
    signature: Signature
    since_s: float = field(compare=False)
    arrived: float = field(compare=False)
    counts: list[Saved] | None = field(compare=False)


def key_of(path: str) -> str:
    return _FILE + digest(os.fsencode(path))


class Arrivals:
    def __init__(
        self, watch: Watch, memory: Memory, runs: Runs, zone: tzinfo | None, settle_s: float
    ) -> None:
        self._watch, self._memory, self._runs = watch, memory, runs
        self._zone, self._settle_s = zone, settle_s
        self._waiting: dict[str, _Waiting] = {}
        self._queue: list[Arrival] = []
        self._channels = runs.channels
        self._said: set[str] = set()
        self._named = 0
        self._looked = self.caught_up = False
        """Whether all that was there at the start has been read, and nothing is queued."""

    @property
    def due_s(self) -> float:
        """When the next file will have stood still for long enough."""
        return min((each.due_s for each in self._waiting.values()), default=math.inf)

    def look(self) -> Iterator[None]:
        """Look at the folder, and then `examine`. Both yield between small steps."""
        for change in self._watch.look():
            if change:
                self._notice(*change)
            yield
        if not self._looked:
            yield from self._forget_the_vanished()
        self._looked = True
        yield from self.examine()

    def examine(self) -> Iterator[None]:
        """Read what has stopped changing."""
        self._named = 0
        for path, waiting in list(self._waiting.items()):
            if time.monotonic() >= waiting.due_s:
                self._examine(path, waiting)
                yield
        if self._named > _MOST_NAMED:
            log.warning("%d more files are skipped", self._named - _MOST_NAMED)

    def next(self) -> tuple[Arrival, list[Saved]] | None:
        """The earliest, unless a file that is still being written could be earlier."""
        while self._queue:
            first = self._queue[0]
            patient = time.monotonic() < first.since_s + _OUT_OF_TURN * self._settle_s
            if self._is_unsettled(first.since_s + self._settle_s, patient):
                return None
            heapq.heappop(self._queue)
            if counts := first.counts or self._read_again(first):
                self._watch.note_recent(first.path)
                return first, counts
        self.caught_up |= self._looked and not self._is_unsettled(0.0, patient=True)
        return None

    def done(self, path: str, found: Signature) -> None:
        self._memory.set(key_of(path), _text(found))

    def _is_unsettled(self, before_s: float, patient: bool) -> bool:
        """Files that came together are taken together, however long it takes to read them."""
        return any(
            not each.fault and (patient or each.since_s < before_s)
            for each in self._waiting.values()
        )

    def _notice(self, path: str, found: Signature | None) -> None:
        if found is None:
            self._waiting.pop(path, None)
            self._memory.set(key_of(path), None)
        elif self._memory.get(key_of(path)) != _text(found):
            now, now_s = time.time(), time.monotonic()
            arrived = now if self._looked else min(found[1] / 1e9, now)
            # A file that never stands still is read as it is, now and then.
            before = self._waiting.get(path)
            first_s = before.first_s if before and not before.fault else now_s
            restless = now_s - first_s > _RESTLESS * self._settle_s
            due_s = now_s if restless else now_s + self._settle_s
            self._waiting[path] = _Waiting(found, first_s, now_s, arrived, due_s)

    def _forget_the_vanished(self) -> Iterator[None]:
        """Should they come back, their content tells that they have been taken."""
        present = set()
        for path in list(self._watch.paths()):
            present.add(key_of(path))
            yield
        if not present:
            log.warning("no file in %s matches yet", self._watch.root)
        for key in self._memory.starting_with(_FILE):
            if key not in present:
                self._memory.set(key, None)

    def _examine(self, path: str, waiting: _Waiting) -> None:
        try:
            counts, fault = self._read(path, waiting.signature), None
        except InputError as error:
            counts, fault = [], str(error)
        if (found := signature(path)) != waiting.signature:
            return self._notice(path, found)
        if fault:
            return self._put_off(path, waiting, fault)
        if not self._is_whole(path, waiting, len(counts[-1].spectrum.counts)):
            return None
        del self._waiting[path]
        if not (counts := [each for each in counts if not self._runs.has_seen(each)]):
            return self.done(path, waiting.signature)
        # Numbers in names count up, as in run2 and run10.
        name = [part.zfill(20) for part in re.split("([0-9]+)", path)]
        order = *counts[0].order, [] if counts[0].starts else name
        kept = counts if len(self._queue) < _KEPT_IN_MEMORY else None
        arrival = Arrival(order, path, waiting.signature, waiting.since_s, waiting.arrived, kept)
        return heapq.heappush(self._queue, arrival)

    def _put_off(self, path: str, waiting: _Waiting, fault: str) -> None:
        """Its writer may only have paused, or may hold a lock on it."""
        give_up_s = waiting.since_s + _BAD * self._settle_s
        waiting.fault, waiting.due_s = fault, give_up_s
        if time.monotonic() < give_up_s:
            return
        if self._memory.get(key_of(path)) != (named := f"named {waiting.signature[1]}"):
            self._named += 1
            if self._named <= _MOST_NAMED:
                log.warning("%s; it is skipped", fault)
        if _is_readable(path):
            del self._waiting[path]
            self.done(path, waiting.signature)
        else:
            self._memory.set(key_of(path), named)
            waiting.due_s = time.monotonic() + _RETRY_S

    def _is_whole(self, path: str, waiting: _Waiting, channels: int) -> bool:
        """A table that is cut off still reads, so an unusual size has to wait or to recur."""
        usual = self._channels or (channels if (channels + 1) % 64 <= 2 else None)
        if path.lower().endswith(_DECLARE_THEIR_SIZE):
            usual = channels
        twins = [
            each
            for each in (() if channels == usual else self._waiting.values())
            if each.channels == channels and each is not waiting
        ]
        give_up_s = waiting.since_s + _OTHER_SIZE * self._settle_s
        short = usual is not None and channels < usual and channels.bit_count() > 1
        if channels == usual or twins or (time.monotonic() >= give_up_s and not short):
            self._channels = channels
            for twin in twins:
                twin.due_s, twin.fault = 0.0, None
            return True
        waiting.channels, waiting.due_s = channels, give_up_s
        waiting.fault = f"{path}: it has {channels} channels, where the others have {usual}"
        if time.monotonic() >= give_up_s:
            log.warning("%s; it is skipped as cut off, unless another has as many", waiting.fault)
            waiting.due_s = math.inf
        return False

    def _read(self, path: str, found: Signature) -> list[Saved]:
        spectra, doubts = read_as_saved(path)
        # What holds for one file mostly holds for all, but for the values that it quotes.
        for doubt in doubts:
            if (kind := re.sub("'.*'", "", doubt)) not in self._said and len(self._said) < 100:
                self._said.add(kind)
                log.warning("%s: %s", path, doubt)
        measured = without_backgrounds(spectra)
        counts = [Saved.of(each, found[1] / 1e9, self._zone) for each in measured]
        return sorted(counts, key=lambda each: each.order)

    def _read_again(self, arrival: Arrival) -> list[Saved]:
        """Nothing if it has changed, since it then arrives anew."""
        try:
            counts = self._read(arrival.path, arrival.signature)
        except InputError:
            counts = []
        found = signature(arrival.path)
        if counts and found == arrival.signature:
            return counts
        self._notice(arrival.path, found or arrival.signature)
        return []


def _is_readable(path: str) -> bool:
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            while file.read(2**20) and file.tell() < 2**26:
                pass
    except OSError:
        return False
    return True


def _text(found: Signature) -> str:
    return " ".join(map(str, found))
