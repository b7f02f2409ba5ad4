"""The lines to follow and the alarm limits: the monitor's part of a detector's table."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from daq.analysis.calibration import through_points
from daq.analysis.nuclides import BACKGROUND, main_line_kev, source_name
from daq.config.names import Name
from daq.driver import Options
from daq.spectrum import MAX_CHANNELS

MAX_LINES = 64

Channel = Annotated[float, Field(gt=0, lt=MAX_CHANNELS)]
DriftPercent = Annotated[float, Field(gt=0, le=100)]
Positive = Annotated[float, Field(gt=0, le=1e9)]
Sources = Annotated[
    tuple[str, ...],
    Field(max_length=MAX_LINES),
    AfterValidator(lambda names: tuple(map(source_name, names))),
]
Points = Annotated[tuple[tuple[Channel, Positive], ...], Field(max_length=MAX_LINES)]


def _check_order(table: Options, *keys: str) -> None:
    """Of the keys that are set, each must be no greater than the next."""
    given = [(key, value) for key in keys if (value := getattr(table, key)) is not None]
    for (low_key, low), (high_key, high) in pairwise(given):
        if low > high:
            raise ValueError(f"{low_key} ({low:g}) must not exceed {high_key} ({high:g})")


class LineConfig(Options):
    """One line to follow."""

    channel: Channel | None = None
    """Roughly where the line is at the first start."""
    energy_kev: Positive | None = None
    """The line's energy. It calibrates the detector, and can stand in for `channel`."""
    nuclide: str | None = None
    """It gives the half-life by which reports correct the rate, and the energy of its main line."""
    reference_channel: Channel | None = None
    """The position from which drift is measured. Default: measured at the first start."""
    reference_fwhm: Channel | None = None
    """The width, in channels, against which resolution is judged. Default: measured."""
    warn_percent: DriftPercent | None = None
    """The drift that raises a warning. Default: the detector's."""
    alarm_percent: DriftPercent | None = None
    """The drift that raises an alarm. Default: the detector's."""

    @field_validator("nuclide")
    @classmethod
    def _is_known(cls, nuclide: str | None) -> str | None:
        if nuclide is not None and (nuclide := source_name(nuclide)) == BACKGROUND:
            raise ValueError("the background is no nuclide")
        return nuclide

    @property
    def kev(self) -> float | None:
        """The energy, as stated or as the nuclide implies."""
        return self.energy_kev or (main_line_kev(self.nuclide) if self.nuclide else None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.channel is None and self.reference_channel is None and self.kev is None:
            if self.nuclide:
                raise ValueError(f"{self.nuclide} has several lines: give energy_kev or channel")
            raise ValueError("a line needs a channel (roughly where it is) or an energy_kev")
        _check_order(self, "warn_percent", "alarm_percent")
        return self


class AlarmsConfig(Options):
    """The limits of one detector's alarms."""

    warn_percent: DriftPercent | None = None
    """The drift that raises a warning. Default: half of `alarm_percent`."""
    alarm_percent: DriftPercent | None = None
    """The drift that raises an alarm. Default: twice `warn_percent`, or from each line's width."""
    resolution_warn_percent: Positive = 15.0
    """The growth of a line's FWHM that raises a warning."""
    resolution_alarm_percent: Positive = 30.0
    """The growth of a line's FWHM that raises an alarm."""
    rate_low_alarm_cps: Positive | None = None
    """The count rate below which there is an alarm."""
    rate_low_warn_cps: Positive | None = None
    """The count rate below which there is a warning."""
    rate_high_warn_cps: Positive | None = None
    """The count rate above which there is a warning."""
    rate_high_alarm_cps: Positive | None = None
    """The count rate above which there is an alarm."""
    dead_warn_percent: DriftPercent = 30.0
    """The dead time that raises a warning."""
    dead_alarm_percent: DriftPercent = 60.0
    """The dead time that raises an alarm."""
    outage_alarm_s: float = Field(default=30.0, ge=0, le=1e9)
    """How long `offline`, `no-counts` and `line-lost` stay warnings before they become alarms."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_order(self, "warn_percent", "alarm_percent")
        _check_order(self, "resolution_warn_percent", "resolution_alarm_percent")
        _check_order(self, "dead_warn_percent", "dead_alarm_percent")
        _check_order(
            self,
            "rate_low_alarm_cps",
            "rate_low_warn_cps",
            "rate_high_warn_cps",
            "rate_high_alarm_cps",
        )
        return self


class MonitorConfig(Options):
    zero_channel: float = Field(default=0.0, gt=-MAX_CHANNELS, lt=MAX_CHANNELS)
    """The channel of zero pulse height, from which relative changes are taken."""
    sources: Sources = ()
    """Nuclides known to be present, such as "Cs-137". Their lines calibrate the detector."""
    points: Points = ()
    """Pairs of a channel and its energy in keV. They take the place of the analyzer's own scale."""
    changing_samples: bool = False
    """Samples come and go, so adopted lines may too, and the gain is carried by what they share."""
    lines: dict[Name, LineConfig] = Field(default={}, max_length=MAX_LINES)
    """The lines to follow. Without any, the strongest clean peaks are adopted."""
    alarms: AlarmsConfig = AlarmsConfig()
    """The limits of the alarms."""

    @model_validator(mode="after")
    def _check_lines(self) -> Self:
        for name, line in self.lines.items():
            for channel in (line.channel, line.reference_channel):
                if channel is not None and channel <= self.zero_channel:
                    raise ValueError(f"line {name} must lie above zero_channel")
        if self.points:
            through_points(self.points, self.zero_channel)
        return self
