"""Summed spectra, raw and stabilised side by side."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pydantic_core import to_json

from daq.spectrum import NO_SHIFT, Counts, Doubles, GainShift
from daq.store.database import LATEST_S
from daq.store.packing import pack_counts, unpack_counts

COLUMNS = "start, end, channels, live_s, real_s, calibration, counts"

Key = tuple[float | None, ...]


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
    epoch: float | None = None
    """Its start. The first format has no epochs."""
    shift: GainShift = NO_SHIFT
    """The mean for the raw counts, from the epoch's reference gain."""
    total: int | None = None
    """Of the raw counts, if it has been taken."""

    @classmethod
    def of(
        cls, start: float, end: float, live_s: float, real_s: float, scale: Any, counts: Counts
    ) -> Self:
        """`scale` is what `scale_json` gave."""
        fields = scale if isinstance(scale, dict) else {"device": scale}
        terms = fields["device"] and [*map(float, fields["device"])]
        epoch = float(fields["epoch"]) if "epoch" in fields else None
        shift = GainShift(*map(float, fields.get("shift", ())))
        if not (0 < shift.gain < math.inf and counts.size):
            raise ValueError("an impossible gain, or no channels")
        return cls(start, end, counts.shape[1], live_s, real_s, terms, counts, epoch, shift)

    @classmethod
    def from_row(cls, row: tuple[Any, ...]) -> Self:
        start, end, _, live_s, real_s, calibration, packed = row
        if not all(abs(seconds) < LATEST_S for seconds in (start, end, live_s, real_s)):
            raise ValueError("an impossible time")
        return cls.of(
            start,
            end,
            live_s,
            real_s,
            json.loads(calibration),
            unpack_counts(packed).astype(np.int64).reshape(2, -1),
        )

    def row(self) -> tuple[Any, ...]:
        span = self.start, self.end, self.channels, self.live_s, self.real_s
        return (
            *span,
            to_json(scale_json(self.calibration, self.epoch, self.shift)),
            pack_counts(self.counts.ravel()),
        )

    def add_to(self, totals: dict[Key, "Sum"], *key: int) -> None:
        """Add it to the total of this key, its epoch and its channels, or let it begin that."""
        whole_key = *key, self.channels, self.epoch
        if (total := totals.get(whole_key)) is None:
            self.counts = self.counts.astype(np.int64)  # a view would keep its row in memory
            totals[whole_key] = self
        else:
            total.add(self)

    def add(self, other: "Sum") -> None:
        if other.end >= self.end:
            self.end, self.calibration = other.end, other.calibration or self.calibration
        self.start = min(self.start, other.start)
        self.live_s += other.live_s
        self.real_s += other.real_s
        if self.total is not None or other.shift != self.shift:
            added, old, new = other._total(), self.shift, other.shift
            self.total = added + self._total()
            weight = added / (self.total or 1)
            self.shift = GainShift(
                old.gain + weight * (new.gain - old.gain),
                old.shift + weight * (new.shift - old.shift),
            )
        self.counts += other.counts

    def _total(self) -> int:
        return int(self.counts[0].sum()) if self.total is None else self.total


def scale_json(device: Sequence[float] | None, epoch: float | None, shift: GainShift) -> object:
    if epoch is None:
        return device
    return {"device": device, "epoch": epoch, "shift": (shift.gain, shift.shift)}


def by_epoch(parts: Iterable[Sum | None]) -> list[Sum]:
    """A total for each epoch and number of channels, oldest first."""
    totals: dict[Key, Sum] = {}
    for part in filter(None, parts):
        part.add_to(totals)
    return sorted(totals.values(), key=lambda total: total.end)


def whole_counts(fractions: Doubles, dither: float) -> Counts:
    """Round so that the total is kept and, for a dither uniform in [0, 1), no bin is biased."""
    running = np.empty(len(fractions) + 1)
    running[0], running[1:] = dither, fractions
    np.floor(np.cumsum(running, out=running), out=running)
    whole = np.empty(len(fractions), np.int64)
    np.subtract(running[1:], running[:-1], out=whole, casting="unsafe")
    return whole
