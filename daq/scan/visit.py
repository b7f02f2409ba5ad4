"""What a scan measures."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from daq.analysis import LineShape, Peak
from daq.driver.places import Place
from daq.spectrum import Calibration, Slice

_PEAKS = TypeAdapter(tuple[Peak | None, Peak | None])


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
    """One stay at a coordinate, or one passage of a sweep through a point's cell."""

    point: int | None
    """The index among the positions, or None for a visit to the reference point."""
    coordinate: Place
    time_s: float
    """The middle of the counting, on a clock that holds within one `leg`."""
    leg: int
    """How often the scan had been resumed."""
    slice: Slice | None
    peak: Peak | None
    drift_peak: Peak | None
    problem: str | None
    """Why the visit cannot be used."""


def as_entry(visit: Visit) -> dict[str, Any]:
    """As the resume log and `visits.json` keep it."""
    entry = _fields(visit)
    entry["peaks"] = _PEAKS.dump_python((entry.pop("peak"), entry.pop("drift_peak")))
    if part := visit.slice:
        calibration = part.calibration and part.calibration.coefficients
        entry["slice"] = _fields(part) | {
            "counts": part.counts.tolist(),
            "calibration": calibration,
        }
    return entry


def from_entry(entry: dict[str, Any]) -> Visit:
    if part := entry["slice"]:
        calibration = part["calibration"] and Calibration(tuple(part["calibration"]))
        counts = np.array(part["counts"], np.int64)
        part = Slice(**part | {"counts": counts, "calibration": calibration})
    place = entry["point"], as_place(entry["coordinate"]), entry["time_s"], entry["leg"]
    peak, drift_peak = _PEAKS.validate_python(entry["peaks"])
    return Visit(*place, part, peak, drift_peak, entry["problem"])


def as_place(stored: Any) -> Place:
    """JSON gives a pair back as a list."""
    return (stored[0], stored[1]) if isinstance(stored, list) else stored


def _fields(value: Visit | Slice) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in fields(value)}
