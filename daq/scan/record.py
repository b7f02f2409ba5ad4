"""What is on record of one scan: the form of `result.json`."""

from typing import Literal, NotRequired, cast

from typing_extensions import TypedDict

from daq.scan.uniformity import Figure
from daq.scan.verdict import Check, Verdict

Coordinate = float | list[float]
"""A number, or x and y."""
Range = list[float] | list[list[float]]
"""The lowest and the highest position, or those of x and of y."""
Standing = Verdict | Literal["void"]


class Point(TypedDict):
    """One position of a scan. The fit is as measured; only the response is free of drift."""

    coordinate: Coordinate
    in_range: bool
    response_percent: float | None
    response_percent_err: float | None
    resolution_percent: float | None
    resolution_percent_err: float | None
    position: float | None
    position_err: float | None
    fwhm: float | None
    fwhm_err: float | None
    area: float | None
    area_err: float | None
    significance: float | None
    chi2_ndf: float | None
    reliable: bool
    live_s: float
    real_s: float
    problem: str | None


class DriftReading(TypedDict):
    """The gain at a reference visit or of the drift line, against the first such reading."""

    time: str
    drift_percent: float
    drift_percent_err: float


class Figures(TypedDict):
    """A figure that could not be measured is null. Only a map has the slopes along x and y."""

    peak_to_peak_percent: float | None
    peak_to_peak_percent_err: float | None
    rms_percent: float | None
    rms_percent_err: float | None
    slope_percent_per_unit: float | None
    slope_percent_per_unit_err: float | None
    resolution_percent: float | None
    resolution_percent_err: float | None
    light_yield_percent: float | None
    light_yield_percent_err: float | None
    pulse_height: float | None
    pulse_height_err: float | None
    slope_x_percent_per_unit: NotRequired[float | None]
    slope_x_percent_per_unit_err: NotRequired[float | None]
    slope_y_percent_per_unit: NotRequired[float | None]
    slope_y_percent_per_unit_err: NotRequired[float | None]


class Region(Figures):
    """A named part of the sample, with limits of its own."""

    range: Range
    verdict: Verdict
    checks: list[Check]
    noise_floor_percent: float | None


class Setup(TypedDict):
    """What was measured, and with what."""

    station: str
    scan: str
    detector: str
    analyzer: str | None
    line: str | None
    software: str


class Details(TypedDict, total=False):
    """What people say of a scan."""

    operator: str | None
    lot: str | None
    comment: str | None


class Correction(TypedDict):
    """How light yield was brought to a stated temperature."""

    percent_per_kelvin: float
    reference_c: float


class Amendment(TypedDict):
    """A later change to the record, with what stood before."""

    time: str
    action: Literal["rejudged", "renamed", "voided"]
    reason: str
    earlier_sample: str
    earlier_verdict: Standing
    earlier_reasons: list[str]
    earlier_files: str
    """The subfolder that keeps the result and the report as they were."""


class Head(Figures, Setup, Details):
    """All of a result but its long lists. What the first release did not write may be missing."""

    schema: Literal[1]
    sample: str
    verdict: Standing
    reasons: list[str]
    notes: list[str]
    checks: list[Check]
    time: str
    counting_s: float
    quantity: str
    unit: str
    mode: Literal["step", "continuous"]
    range: Range
    relative_to: Coordinate | None
    noise_floor_percent: float | None
    standard: str | None
    standard_time: str | None
    drift_line: str | None
    revisit_at: Coordinate | None
    high_voltage_v: NotRequired[float | None]
    temperature_c: NotRequired[float | None]
    temperature_correction: NotRequired[Correction | None]
    regions: NotRequired[dict[str, Region]]
    amendments: NotRequired[list[Amendment]]


class ScanResult(Head):
    """`scan/<name>/result`, and `result.json`."""

    drift: list[DriftReading]
    points: list[Point]


def is_map(head: Head) -> bool:
    return isinstance(head["range"][0], list)


def figure_of(figures: Figures | Point, name: str) -> Figure | None:
    values = cast(dict[str, float | None], figures)
    value, err = values.get(name), values.get(f"{name}_err")
    return None if value is None or err is None else Figure(value, err)
