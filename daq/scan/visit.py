"""What a scan measures."""

from dataclasses import dataclass

from daq.analysis import LineShape, Peak
from daq.spectrum import Slice


@dataclass(frozen=True, slots=True)
class Signature:
    """How a line looked when it was first found, by which it is known from then on."""

    peak: Peak
    rate_cps: float
    shape: LineShape
    companions: tuple[Peak, ...]
    """The other peaks of that spectrum."""


@dataclass(frozen=True, slots=True, eq=False)
class Visit:
    """One stay at a coordinate, or one passage through a point's stretch."""

    point: int | None
    """The index among the positions, or None for a visit to the reference point."""
    coordinate: float
    time_s: float
    """The middle of the counting, on a clock that holds within one `leg`."""
    leg: int
    """How often the scan had been resumed."""
    slice: Slice | None
    peak: Peak | None
    drift_peak: Peak | None
    problem: str | None
    """Why the visit cannot be used."""
