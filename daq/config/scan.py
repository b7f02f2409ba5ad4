"""The `[scans.NAME]` tables."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, SerializeAsAny, field_validator, model_validator

from daq.config.monitor import LineConfig, Positive
from daq.config.names import Name
from daq.driver import Bench, Options, Stage, StageOptions, plugins
from daq.errors import InputError

MAX_POSITIONS = 500
MAX_SAMPLE_ID = 200


def checked_sample_id(text: str) -> str:
    if not 1 <= len(text) <= MAX_SAMPLE_ID or text.isspace():
        raise InputError(f"a sample ID has 1 to {MAX_SAMPLE_ID} characters, not all blank")
    if any("\ud800" <= character <= "\udfff" for character in text):
        raise InputError("a sample ID must be valid UTF-8")
    return text


SampleId = Annotated[str, AfterValidator(checked_sample_id)]
Coordinate = Annotated[float, Field(ge=-1e9, le=1e9)]


class Limits(Options):
    """What a sample must meet. A limit that is left out is not checked."""

    peak_to_peak_percent: Positive | None = None
    """The most that the highest and the lowest response may differ."""
    rms_percent: Positive | None = None
    """The greatest RMS of the responses."""
    slope_percent_per_unit: Positive | None = None
    """The steepest slope, of either sign."""
    resolution_percent: Positive | None = None
    """The greatest mean FWHM, as a share of the line's position."""
    light_yield_percent: Positive | None = None
    """The least light yield, as a share of the standard's."""


class ScanConfig(Options):
    detector: Name
    """The detector that sees the sample."""
    line: Name | None = None
    """Which of its lines to measure. Default: its only line, or with none the strongest peak."""
    stage: SerializeAsAny[StageOptions]
    """What sets the coordinate: `driver`, and that plugin's keys."""
    positions: tuple[Coordinate, ...] = Field(min_length=2, max_length=MAX_POSITIONS)
    """The coordinates to measure at, in this order."""
    unit: str = Field(default="mm", min_length=1, max_length=12)
    """The unit of the coordinate."""
    quantity: str = Field(default="position", min_length=1, max_length=30)
    """What the coordinate is, for prompts and reports."""
    mode: Literal["step", "continuous"] = "step"
    """Stop at each position, or count while moving through them."""
    speed: Positive | None = None
    """Of a continuous scan, in units a second. Default: what the precision allows."""
    precision_percent: float = Field(default=0.1, ge=1e-5, le=100)
    """Count at each point until the line's position is known this well."""
    max_dwell_s: float = Field(default=60.0, ge=0.001, le=1e7)
    """But no longer than this."""
    revisit_at: Coordinate | None = None
    """The reference point for drift. Default: `relative_to`, else the middle position."""
    revisit_every: int | None = Field(default=None, ge=0)
    """Return to it after this many points; 0 for never. Default: 2, or a third of a continuous
    scan, or never with a `drift_line`."""
    drift_line: Name | None = None
    """A line that follows the electronics alone, such as a pulser's, to correct drift with."""
    relative_to: Coordinate | None = None
    """The position whose response is 100 %. Default: the mean over `range`."""
    range: tuple[Coordinate, Coordinate] | None = None
    """The lowest and the highest position that the figures take in. Default: all."""
    standard: SampleId | None = None
    """The ID of the sample against which light yield is measured."""
    standard_every_s: Positive = 4 * 3600.0
    """How long a scan of the standard holds."""
    limits: Limits = Limits()
    """What a sample must meet to pass."""

    @field_validator("stage", mode="before")
    @classmethod
    def _suits_its_plugin(cls, table: Any) -> Any:
        if isinstance(table, dict) and isinstance(table.get("driver"), str):
            return plugins.load(plugins.STAGES, table["driver"]).options_model.model_validate(table)
        if isinstance(table, dict):
            raise ValueError(f"needs a driver: {', '.join(plugins.installed(plugins.STAGES))}")
        return table

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if len(set(self.positions)) < len(self.positions):
            raise ValueError("a position is listed twice")
        if self.relative_to is not None and self.relative_to not in self.positions:
            raise ValueError(f"relative_to ({self.relative_to:g}) must be one of the positions")
        if sum(self.in_range(position) for position in self.positions) < 2:
            raise ValueError("range is [lowest, highest], and must hold two positions or more")
        if self.limits.light_yield_percent is not None and self.standard is None:
            raise ValueError("a limit on light yield needs a standard: the ID of that sample")
        if self.drift_line is not None and self.drift_line == self.line:
            raise ValueError("drift_line must not be the line that is measured")
        if self.mode == "continuous":
            if not plugins.load(plugins.STAGES, self.stage.driver).sweeps:
                raise ValueError(f"the stage {self.stage.driver!r} cannot scan continuously")
            if len({first < second for first, second in pairwise(self.positions)}) > 1:
                raise ValueError("the positions of a continuous scan must all rise or all fall")
        elif self.speed is not None:
            raise ValueError('speed needs mode = "continuous"')
        if self.stage.travel:
            self.check_travel(self.stage.travel, "stage.travel")
        return self

    def check_travel(self, travel: tuple[float, float], whose: str) -> None:
        """Raise ValueError if the scan would take the stage outside `travel`."""
        path = (*(self.edges if self.mode == "continuous" else self.positions), self.reference)
        low, high = self.stage.origin + min(path), self.stage.origin + max(path)
        if low < travel[0] - 1e-9 or high > travel[1] + 1e-9:
            overhang = ", half a step beyond each end" if self.mode == "continuous" else ""
            raise ValueError(
                f"the scan takes the stage from {low:g} to {high:g} {self.unit}{overhang}, but "
                f"{whose} is {travel[0]:g} to {travel[1]:g}; change stage.origin or the positions"
            )

    def measured_line(self, lines: Mapping[str, LineConfig]) -> str | None:
        """Which of the detector's `lines` is measured. Raises ValueError if they do not suit."""
        for key, name in (("line", self.line), ("drift_line", self.drift_line)):
            if name is not None and name not in lines:
                raise ValueError(f"{key}: there is no [detectors.{self.detector}.lines.{name}]")
        if self.drift_line is not None:
            drift_line = lines[self.drift_line]
            if drift_line.channel is None and drift_line.reference_channel is None:
                raise ValueError(f"drift_line: the line {self.drift_line} needs a channel")
        others = [name for name in lines if name != self.drift_line]
        if self.line is None and len(others) > 1:
            raise ValueError(f"line: say which to measure: {', '.join(others)}")
        return self.line or next(iter(others), None)

    def in_range(self, position: float) -> bool:
        return self.range is None or self.range[0] <= position <= self.range[1]

    @property
    def reference(self) -> float:
        """The coordinate at which the scan starts, and to which it returns."""
        chosen = self.relative_to if self.revisit_at is None else self.revisit_at
        return sorted(self.positions)[len(self.positions) // 2] if chosen is None else chosen

    @property
    def points_between_revisits(self) -> int:
        """0 if the reference point is not revisited."""
        if self.revisit_every is not None:
            return self.revisit_every
        if self.drift_line is not None:
            return 0
        return 2 if self.mode == "step" else max(math.ceil(len(self.positions) / 3), 2)

    @property
    def edges(self) -> tuple[float, ...]:
        """Point i of a continuous scan counts from `edges[i]` to `edges[i + 1]`."""
        inner = [(first + second) / 2 for first, second in pairwise(self.positions)]
        return 2 * self.positions[0] - inner[0], *inner, 2 * self.positions[-1] - inner[-1]

    def make_stage(self, bench: Bench) -> Stage[Any]:
        stage: Stage[Any] = plugins.load(plugins.STAGES, self.stage.driver)(self.stage, bench)
        return stage
