"""The simulator's configuration."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from daq.driver import Options
from daq.spectrum import MAX_CHANNELS

from .drift import Drift
from .faults import Fault
from .presets import PRESETS
from .sources import source_name

_LISTED_SOURCE_CPS = 2000.0
_SHORTEST_REPEAT_S = 0.01  # of the host's time; each episode costs the event loop a draw
_NAI = PRESETS["nai"]

Rate = Annotated[float, Field(ge=0, le=1e7)]


def _one_alone(given: Any) -> Any:
    return (given,) if isinstance(given, dict | Options) else given


Drifts = Annotated[tuple[Drift, ...], BeforeValidator(_one_alone, list[Drift] | Drift)]
Faults = Annotated[tuple[Fault, ...], BeforeValidator(_one_alone, list[Fault] | Fault)]


class SimOptions(Options):
    """A simulated detector. What is left out comes from the preset."""

    preset: Literal["nai", "hpge", "phototriode"] = "nai"
    """The kind of detector."""
    channels: int = Field(default=_NAI.channels, ge=1, le=MAX_CHANNELS)
    """The number of channels; the energy range stays the same."""
    full_scale_kev: float = Field(default=3000.0, ge=10, le=100_000)
    """The energy range at the nominal gain."""
    threshold_kev: float = Field(default=_NAI.threshold_kev, ge=0)
    """The lower discriminator. It stays at its channel when the gain moves."""
    sources: dict[str, Rate] = Field(default_factory=lambda: dict(_NAI.sources))
    """Counts a live second above 15 keV from each source, or a list of names for 2,000 each."""
    background_cps: Rate = _NAI.background_cps
    """Natural background; for the phototriode, dark noise."""
    resolution_percent: float = Field(default=_NAI.detector.resolution_percent, ge=0.05, le=50)
    """FWHM at 662 keV; for the phototriode, that of the LED line."""
    calibrated: bool = True
    """Whether the analyzer gives an energy scale, which is right at the nominal gain."""
    tail_percent: float = Field(default=0.0, ge=0, le=90)
    """The share of each photopeak that is in a low-energy tail."""
    high_tail_percent: float = Field(default=0.0, ge=0, le=90)
    """The share of each photopeak that is in a high-energy tail."""
    shield_x_ray_percent: float = Field(default=0.0, ge=0, le=100)
    """Lead X-rays from the shield, for each hundred photons that can excite them."""
    non_linearity_percent: float = Field(default=0.0, ge=-30, le=30)
    """How much more light a keV gives at 100 keV than at 662 keV."""
    photoelectrons: float | None = Field(default=None, ge=0.5, le=30)
    """Their mean number in a flash of the LED, whose line then becomes a comb."""
    pile_up_us: float = Field(default=0.0, ge=0, le=1e3)
    """Pulses that come closer than this are summed."""
    saturation_channel: float | None = Field(default=None, gt=0)
    """Higher pulses are clipped, and make a peak there."""
    uneven_percent: float = Field(default=0.0, ge=0, le=60)
    """The scatter of the ADC's channel widths."""
    ripple_percent: float = Field(default=0.0, ge=0, le=90)
    """The amplitude of a sine in the channel widths."""
    ripple_channels: float = Field(default=16.0, ge=2)
    """Its period."""
    missing_every: int | None = Field(default=None, ge=2)
    """One code in this many is missing, and its counts land in the next channel."""
    dead_time_us: float = Field(default=_NAI.dead_time_us, ge=0, le=1e6)
    """Dead time after each pulse, non-paralysable."""
    pulser_cps: Rate = 0.0
    """The rate of a pulser, whose line follows only the electronics."""
    pulser_channel: float | None = Field(default=None, gt=0)
    """Where the pulser's line is at the nominal gain; by default at 80 % of the range."""
    drift: Drifts = Field(default=(), max_length=100)
    """Changes of gain, which multiply."""
    faults: Faults = Field(default=(), max_length=100)
    """What goes wrong, and when."""
    speed: float = Field(default=1.0, gt=0, le=1e7)
    """Simulated seconds a second."""
    seed: int | None = Field(default=None, ge=0)
    """Fixes the random numbers."""

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        # An unknown preset is reported by its own field.
        preset = PRESETS.get(str(given.get("preset")), _NAI)
        return {
            "channels": preset.channels,
            "threshold_kev": preset.threshold_kev,
            "sources": dict(preset.sources),
            "background_cps": preset.background_cps,
            "resolution_percent": preset.detector.resolution_percent,
            "dead_time_us": preset.dead_time_us,
            **given,
        }

    @field_validator(
        "sources", mode="before", json_schema_input_type=dict[str, float] | list[str] | str
    )
    @classmethod
    def _accept_names_alone(cls, given: Any) -> Any:
        names = [given] if isinstance(given, str) else given
        if isinstance(names, list | tuple):
            return {str(name): _LISTED_SOURCE_CPS for name in names}
        return given

    @field_validator("sources")
    @classmethod
    def _spell_sources(cls, given: dict[str, float]) -> dict[str, float]:
        sources = {source_name(name): cps for name, cps in given.items()}
        if len(sources) < len(given):
            raise ValueError("a source is named twice")
        return sources

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.threshold_kev >= self.full_scale_kev:
            raise ValueError("threshold_kev must be below full_scale_kev")
        for key in ("pulser_channel", "saturation_channel"):
            if (getattr(self, key) or 0) >= self.channels:
                raise ValueError(f"{key} must be below the {self.channels} channels")
        if self.tail_percent + self.high_tail_percent > 90:
            raise ValueError("tail_percent and high_tail_percent must not exceed 90 together")
        shortest_s = _SHORTEST_REPEAT_S * self.speed
        if any(fault.every_s and fault.every_s < shortest_s for fault in self.faults):
            raise ValueError(f"at this speed a fault's every_s must be at least {shortest_s:g}")
        return self
