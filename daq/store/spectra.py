"""Summed spectra, raw and stabilised side by side, and counts as checksummed bytes."""

import json
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray
from pydantic_core import to_json

from daq.spectrum import Counts, Doubles
from daq.store.database import LATEST_S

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
        start, end, _, live_s, real_s, calibration, packed = row
        if not all(abs(seconds) < LATEST_S for seconds in (start, end, live_s, real_s)):
            raise ValueError("an impossible time")
        terms, counts = json.loads(calibration), unpack(packed).reshape(2, -1)
        scale = terms and [*map(float, terms)]
        return cls(start, end, counts.shape[1], live_s, real_s, scale, counts)

    def row(self) -> tuple[Any, ...]:
        span = self.start, self.end, self.channels, self.live_s, self.real_s
        return *span, to_json(self.calibration), pack(self.counts.ravel())

    def add_to(self, totals: dict[tuple[int, ...], "Sum"], *key: int) -> None:
        """Add it to the total of this key and its number of channels, or let it begin that."""
        if (total := totals.get((*key, self.channels))) is None:
            self.counts = self.counts.copy()  # a view would keep its whole batch in memory
            totals[*key, self.channels] = self
            return
        if self.end >= total.end:
            total.end, total.calibration = self.end, self.calibration or total.calibration
        total.start = min(total.start, self.start)
        total.live_s += self.live_s
        total.real_s += self.real_s
        total.counts += self.counts


def by_channel_count(parts: Iterable[Sum | None]) -> list[Sum]:
    totals: dict[tuple[int, ...], Sum] = {}
    for part in filter(None, parts):
        part.add_to(totals)
    return sorted(totals.values(), key=lambda total: total.end)


def joined(arrays: Iterable[NDArray[Any]], dtype: DTypeLike) -> NDArray[Any]:
    """Like `np.concatenate`, which gives up the GIL once for every array."""
    return np.frombuffer(b"".join([np.ascontiguousarray(a, dtype).data for a in arrays]), dtype)


def pack(values: Counts) -> bytes:
    """The number of bytes a value, then all first bytes, all second bytes and so on, deflated.

    The sign is in the lowest bit, so that small values of either sign are short.
    """
    largest = max(2 * int(values.max(initial=0)), -2 * int(values.min(initial=0)) - 1, 1)
    width = (largest.bit_length() + 7) // 8
    narrow = values.astype(f"i{np.min_scalar_type(largest).itemsize}")
    folded = (narrow << 1) ^ (narrow >> (8 * narrow.itemsize - 1))
    planes = np.empty((width, len(values)), np.uint8)
    for number, plane in enumerate(planes):
        np.right_shift(folded, 8 * number, out=plane, casting="unsafe")
    # Poisson noise has no repeats worth looking for: run lengths are smaller and faster.
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    return bytes([width]) + packer.compress(planes.data) + packer.flush()


def unpack(packed: bytes) -> Counts:
    planes = np.frombuffer(zlib.decompress(packed[1:]), np.uint8)
    if not 1 <= packed[0] <= 8 or len(planes) % packed[0]:
        raise zlib.error("impossible width of counts")
    planes = planes.reshape(packed[0], -1)
    folded = planes[-1].astype(np.min_scalar_type(256 ** len(planes) - 1))
    for plane in planes[-2::-1]:
        folded <<= 8
        folded |= plane
    signed = ((folded >> 1) ^ -(folded & 1)).view(f"i{folded.itemsize}")
    return np.asarray(signed, np.int64)


def whole_counts(fractions: Doubles, dither: float) -> Counts:
    """Round so that the total is kept and, for a dither uniform in [0, 1), no bin is biased."""
    running = np.empty(len(fractions) + 1)
    running[0], running[1:] = dither, fractions
    np.floor(np.cumsum(running, out=running), out=running)
    whole = np.empty(len(fractions), np.int64)
    np.subtract(running[1:], running[:-1], out=whole, casting="unsafe")
    return whole
