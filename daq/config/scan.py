"""The `[scans.NAME]` tables."""

import math
from collections.abc import Mapping
from itertools import cycle, pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, SerializeAsAny, field_validator, model_validator

from daq.config.monitor import LineConfig, Positive
from daq.config.names import Name
from daq.driver import Bench, Options, Stage, StageOptions, plugins
from daq.driver.places import GivenPlace, GivenSpan, Place, Span, along, place_text, spans
from daq.errors import InputError

MAX_POSITIONS, MAX_REGIONS = 500, 8
MAX_SAMPLE_ID = 200


def checked_sample_id(text: str) -> str:
    if not 1 <= len(text) <= MAX_SAMPLE_ID or text.isspace():
        raise InputError(f"a sample ID has 1 to {MAX_SAMPLE_ID} characters, not all blank")
    if any("\ud800" <= character <= "\udfff" for character in text):
        raise InputError("a sample ID must be valid UTF-8")
    return text


SampleId = Annotated[str, AfterValidator(checked_sample_id)]


def within(span: Span | None, place: Place) -> bool:
    axes = zip(spans(span), along(place), strict=True) if span else ()
    return all(low <= at <= high for (low, high), at in axes)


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

    def given(self, of_the_standard: bool = False) -> dict[str, float]:
        """The standard has no light yield of its own."""
        return self.model_dump(
            exclude_none=True, exclude={"light_yield_percent"} if of_the_standard else None
        )


class RegionConfig(Options):
    """A named part of the sample, such as its front, with figures and limits of its own."""

    range: GivenSpan
    """Its lowest and its highest position. For a map, those of x and of y."""
    limits: Limits = Limits()


class TemperatureCorrection(Options):
    """It brings the light of the sample and of the standard to one temperature."""

    percent_per_kelvin: float = Field(ge=-20, le=20)
    """How the pulse height changes with temperature."""
    reference_c: float = Field(default=20.0, ge=-273, le=300)
    """The temperature at which light yield is stated."""


class ScanConfig(Options):
    detector: Name
    """The detector that sees the sample."""
    line: Name | None = None
    """Which of its lines to measure. Default: its only line, or with none the strongest peak."""
    stage: SerializeAsAny[StageOptions]
    """What sets the coordinate: `driver`, and that plugin's keys."""
    positions: tuple[GivenPlace, ...] = Field(min_length=2, max_length=MAX_POSITIONS)
    """The coordinates to measure at, in this order. Pairs of x and y make a map."""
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
    revisit_at: GivenPlace | None = None
    """The reference point for drift. Default: `relative_to`, else the middle position."""
    revisit_every: int | None = Field(default=None, ge=0)
    """Return to it after this many points; 0 for never. Default: 2, or a third of a continuous
    scan, or never with a `drift_line`."""
    drift_line: Name | None = None
    """A line that follows the electronics alone, such as a pulser's, to correct drift with."""
    relative_to: GivenPlace | None = None
    """The position whose response is 100 %. Default: the mean over `range`."""
    range: GivenSpan | None = None
    """The lowest and the highest position that the figures take in. Default: all."""
    standard: SampleId | None = None
    """The ID of the sample against which light yield is measured."""
    standard_every_s: Positive = 4 * 3600.0
    """How long a scan of the standard holds."""
    limits: Limits = Limits()
    """What a sample must meet to pass."""
    regions: dict[Name, RegionConfig] = Field(default={}, max_length=MAX_REGIONS)
    """Parts of the sample whose limits it must meet too."""
    temperature: TemperatureCorrection | None = None
    """Corrects light yield to a stated temperature."""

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
        self._check_the_axes()
        if len(set(self.positions)) < len(self.positions):
            raise ValueError("a position is listed twice")
        if self.relative_to is not None and self.relative_to not in self.positions:
            raise ValueError(
                f"relative_to ({place_text(self.relative_to)}) must be one of the positions"
            )
        for name, part in self.parts.items():
            key = f"regions.{name}.range" if name else "range"
            if sum(within(part.range, position) for position in self.positions) < 2:
                raise ValueError(f"{key} is [lowest, highest], and must hold two positions or more")
        if (
            any(part.limits.light_yield_percent for part in self.parts.values())
            and not self.standard
        ):
            raise ValueError("a limit on light yield needs a standard: the ID of that sample")
        if self.drift_line is not None and self.drift_line == self.line:
            raise ValueError("drift_line must not be the line that is measured")
        if self.mode == "continuous":
            if not plugins.load(plugins.STAGES, self.stage.driver).sweeps:
                raise ValueError(f"the stage {self.stage.driver!r} cannot scan continuously")
            if len({first < second for first, second in pairwise(self._xs)}) > 1:
                raise ValueError("the positions of a continuous scan must all rise or all fall")
        elif self.speed is not None:
            raise ValueError('speed needs mode = "continuous"')
        if self.stage.travel:
            self.check_travel(self.stage.travel, "stage.travel")
        return self

    def _check_the_axes(self) -> None:
        axes, stage = len(along(self.positions[0])), self.stage
        form = "[x, y] pairs" if self.is_map else "numbers"
        for key in ("relative_to", "revisit_at"):
            if (place := getattr(self, key)) is not None and len(along(place)) != axes:
                raise ValueError(f"{key} must have the form of the positions, which are {form}")
        if any(len(along(place)) != axes for place in self.positions):
            raise ValueError("the positions must all be numbers, or all be [x, y] pairs")
        ranges = (part.range for part in self.parts.values())
        if any(span and len(spans(span)) != axes for span in ranges):
            wanted = "[[x, x], [y, y]]" if self.is_map else "[lowest, highest]"
            raise ValueError(f"the positions are {form}, so a range is {wanted}")
        if len(along(stage.origin)) > axes or (stage.travel and len(spans(stage.travel)) > axes):
            raise ValueError("stage.origin and stage.travel can have two axes only for a map")
        if self.is_map and not plugins.load(plugins.STAGES, stage.driver).maps:
            raise ValueError(f"the stage {stage.driver!r} has only one axis, so it cannot map")
        if self.is_map and self.mode == "continuous":
            raise ValueError('a map is scanned in steps, so leave out mode = "continuous"')

    def check_travel(self, travel: Span, whose: str) -> None:
        """Raise ValueError if the scan would take the stage outside `travel`."""
        path = (*(self.edges if self.mode == "continuous" else self.positions), self.reference)
        axes = zip(*map(self.stage.setting, path), strict=True)
        for name, settings, (least, most) in zip("xy", axes, cycle(spans(travel))):
            low, high = min(settings), max(settings)
            if low < least - 1e-9 or high > most + 1e-9:
                more = ", half a step beyond each end" * (self.mode == "continuous")
                more += f" along {name}" * self.is_map
                raise ValueError(
                    f"the scan takes the stage from {low:g} to {high:g} {self.unit}{more}, but "
                    f"{whose} is {least:g} to {most:g}; change stage.origin or the positions"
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

    @property
    def parts(self) -> dict[str, "ScanConfig | RegionConfig"]:
        """Each has a range and limits. The whole has no name."""
        return {"": self, **self.regions}

    @property
    def is_map(self) -> bool:
        return isinstance(self.positions[0], tuple)

    @property
    def _xs(self) -> list[float]:
        return [along(place)[0] for place in self.positions]

    @property
    def reference(self) -> Place:
        """The coordinate at which the scan starts, and to which it returns."""
        if (chosen := self.relative_to if self.revisit_at is None else self.revisit_at) is not None:
            return chosen
        axes = zip(*map(along, self.positions), strict=True)
        middle = [sorted(axis)[len(axis) // 2] for axis in axes]
        return min(self.positions, key=lambda place: math.dist(along(place), middle))

    @property
    def reference_point(self) -> int | None:
        """The point that the reference visits measure, so that it needs no visit of its own."""
        measured = self.mode == "step" and self.points_between_revisits
        place = self.reference
        return self.positions.index(place) if measured and place in self.positions else None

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
        xs = self._xs
        inner = [(first + second) / 2 for first, second in pairwise(xs)]
        return 2 * xs[0] - inner[0], *inner, 2 * xs[-1] - inner[-1]

    def make_stage(self, bench: Bench) -> Stage[Any]:
        stage: Stage[Any] = plugins.load(plugins.STAGES, self.stage.driver)(self.stage, bench)
        return stage
