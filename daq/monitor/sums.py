"""Counts that are being added up."""

import base64
import zlib
from typing import Annotated

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from daq.analysis.jit import kernel
from daq.analysis.rebin import rebin
from daq.spectrum import Counts, Doubles, GainShift, Slice
from daq.value import value


def pack(counts: Doubles) -> str:
    """For the saved state: base64 of zlib of little-endian 32-bit floats."""
    return base64.b64encode(zlib.compress(counts.astype("<f4").tobytes(), 1)).decode()


def unpack(text: object) -> Doubles:
    try:
        packed = zlib.decompress(base64.b64decode(str(text)))
    except zlib.error as error:
        raise ValueError(f"a damaged spectrum: {error}") from None
    return np.frombuffer(packed, "<f4").astype(np.float64)


@kernel
def _as_doubles(counts: Counts, channel: int, doubles: Doubles) -> tuple[float, float]:
    """With their sum, and that below `channel`: NumPy takes several times as long for the three."""
    total = below = 0.0
    for index in range(len(counts)):
        doubles[index] = counts[index]
        total += doubles[index]
    for index in range(min(channel, len(counts))):
        below += doubles[index]
    return total, below


@value(eq=False)
class Sum:
    counts: Annotated[Doubles, PlainValidator(unpack), PlainSerializer(pack)]
    total: float
    live_s: float
    real_s: float

    @classmethod
    def above(cls, part: Slice, channel: int) -> tuple["Sum", float]:
        """The sum, and how many of its counts lie from this channel on."""
        counts = np.empty(len(part.counts))
        total, below = _as_doubles(part.counts, channel, counts)
        return cls(counts, total, part.live_s, part.real_s), total - below

    def added_to(self, earlier: "Sum | None") -> "Sum":
        if earlier is None:
            return self
        return Sum(
            earlier.counts + self.counts,
            earlier.total + self.total,
            earlier.live_s + self.live_s,
            earlier.real_s + self.real_s,
        )

    def without(self, shift: GainShift) -> "Sum":
        return Sum(rebin(self.counts, shift), self.total, self.live_s, self.real_s)
