"""What the matcher is told, and what it answers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from daq.analysis.peak import Match, Origin, Peak
from daq.spectrum import Calibration

CLEAR_PEAK = 7.0
"""The significance at which a peak can be a line."""
UNMISTAKABLE = 40.0
"""That of a peak that stands out: by then a nearer one would have shown."""
NEAR_FWHM, NEAR_SHARE = 1.5, 0.01
"""A hint is near a peak within the larger of these."""
SAME_FWHM = 0.35
"""A peak is at a measured place within this."""
LOG_SPAN = 2.5
"""Chance peaks spread over this range of ln(position)."""


@dataclass(frozen=True, slots=True)
class Sought:
    channel: float | None = None
    energy_kev: float | None = None
    fwhm: float | None = None
    """Set if the line has been measured at that channel, which is then no rough hint."""

    @property
    def measured(self) -> bool:
        return self.fwhm is not None


@dataclass(frozen=True, slots=True, kw_only=True)
class Evidence:
    lines: Mapping[str, Sought] = field(default_factory=dict)
    sources: tuple[str, ...] = ()
    device: Calibration | None = None
    device_is: str = "the analyzer's own calibration"
    """In words, since the user's points can stand in for it."""
    earlier: Calibration | None = None
    """The scale that held before the spectrum last changed."""
    earlier_lines: int = 0
    """How many of the named lines that rests on."""
    earlier_is_sure: bool = False
    """False if it was taken on the word of a configuration that has since been edited."""
    needs_proof: bool = False
    """The sources may not be what they were said to be, so one peak is not enough."""
    zero_channel: float = 0.0
    channels: float = math.inf
    total_counts: float = 0.0
    reach: float = 4 / 3
    """The factor by which the hints may all be off."""
    least_significance: float = CLEAR_PEAK
    stands_out: float = UNMISTAKABLE
    """The significance of a peak that a hint may mean from afar."""
    sure: float = 0.9
    """How likely it must be that a hint means a peak."""

    @property
    def energies(self) -> dict[str, float]:
        return {name: kev for name, line in self.lines.items() if (kev := line.energy_kev)}


@dataclass(frozen=True, slots=True)
class Answer:
    peaks: Mapping[str, Peak]
    """A line that is neither here nor ambiguous is absent."""
    ambiguous: Mapping[str, str]
    """Why, for each."""
    scale: Calibration | None = None
    origin: Origin | None = None
    """None beside a scale if that is the earlier one."""
    matches: Sequence[Match] = ()
    doubt: str | None = None
    """How the witnesses disagree."""
    lines: int = 0
    """How many clear named lines the scale rests on."""
    proven: bool = False
    """The pattern of the peaks shows the scale, whatever the configuration says."""
    refuted: frozenset[str] = frozenset()
    """The lines that are surely none of the peaks."""
    displaced: frozenset[str] = frozenset()
    """The lines at whose place there is now a well-known line of another energy."""
    overruled: bool = False
    """The device's scale is the one that does, and there is a scale even so."""
