"""Counts that are being gathered."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import PlainSerializer, PlainValidator

from daq.analysis.rebin import Doubles, Warp, rebin
from daq.monitor.packing import pack, unpack
from daq.spectrum import Slice


@dataclass(frozen=True, slots=True, eq=False)
class Tally:
    counts: Annotated[Doubles, PlainValidator(unpack), PlainSerializer(pack)]
    total: float
    live_s: float
    real_s: float

    @classmethod
    def of(cls, part: Slice) -> "Tally":
        counts = part.counts.astype(float)
        return cls(counts, float(counts.sum()), part.live_s, part.real_s)

    def added_to(self, earlier: "Tally | None") -> "Tally":
        if earlier is None:
            return self
        return Tally(
            earlier.counts + self.counts,
            earlier.total + self.total,
            earlier.live_s + self.live_s,
            earlier.real_s + self.real_s,
        )

    def without(self, warp: Warp) -> "Tally":
        return Tally(rebin(self.counts, warp), self.total, self.live_s, self.real_s)
