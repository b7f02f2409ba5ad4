"""Summed spectra, raw and stabilised side by side, and their rows in the `spectra` table."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from pydantic_core import to_json

from daq.spectrum import Counts
from daq.store.packing import pack, unpack

COLUMNS = "start, end, channels, live_s, real_s, calibration, counts"


@dataclass(slots=True, eq=False)
class Sum:
    start: float
    end: float
    channels: int
    live_s: float
    real_s: float
    calibration: list[float] | None
    counts: Counts
    """Two rows: the raw counts, and what stabilisation adds to them."""

    @classmethod
    def from_row(cls, row: tuple[Any, ...]) -> Self:
        start, end, channels, live_s, real_s, calibration, packed = row
        counts = unpack(packed).reshape(2, channels)
        return cls(start, end, channels, live_s, real_s, json.loads(calibration), counts)

    def row(self) -> tuple[Any, ...]:
        span = self.start, self.end, self.channels, self.live_s, self.real_s
        return *span, to_json(self.calibration), pack(self.counts.ravel())

    def add(self, other: "Sum") -> None:
        if other.end >= self.end:
            self.end, self.calibration = other.end, other.calibration or self.calibration
        self.start = min(self.start, other.start)
        self.live_s += other.live_s
        self.real_s += other.real_s
        self.counts += other.counts


class Sums(dict[tuple[int, ...], Sum]):
    """Adds up what has the same key and channel count. The latter ends each key."""

    def add(self, part: Sum, *key: int) -> None:
        if (total := self.get((*key, part.channels))) is not None:
            total.add(part)
        else:
            # A view would keep its whole batch in memory.
            part.counts = part.counts.copy()
            self[*key, part.channels] = part


def by_channel_count(parts: Iterable[Sum]) -> list[Sum]:
    totals = Sums()
    for part in parts:
        totals.add(part)
    return sorted(totals.values(), key=lambda total: total.end)
