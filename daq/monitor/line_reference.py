"""What is known of one line, and how a new fit of it compares with that."""

import math
from dataclasses import dataclass, field

from daq.analysis import LineShape, Peak
from daq.monitor.cusum import Baseline, Levels
from daq.monitor.sums import Sum
from daq.monitor.surroundings import Surroundings
from daq.spectrum import GainShift

_SAME_RATE = 0.1
_BINS_PER_FWHM = 8.0
"""A fit merges channels, and so has no more bins than about this."""


@dataclass(slots=True)
class LineReference:
    """All that is known of a line that has been found. The places and widths that are not
    those of a reading or of the reference are in the detector's first channels."""

    shape: LineShape
    shape_width: float
    """The FWHM with which the shape was taken."""
    position: Baseline
    log_fwhm: Baseline
    anchor: float
    """Where the line is now."""
    home: float
    """Where it was when its reference was measured."""
    width: float
    """The FWHM that fits start from or hold."""
    recent_width: float
    """As measured. `width` follows only real changes, since positions depend on it a little."""
    last: Peak
    area_per_count: float
    area_per_s: float
    counts_per_s: float
    information: float
    """The square of its significance, for each count in the spectrum."""
    misfit: float
    """The excess of chi-square per degree of freedom that its shape leaves, per count of area."""
    surroundings: Surroundings
    """As it was while the reference was measured."""
    calm_time: float
    calm_percent: float = 0.0
    """When it was last seen near the reference, and its drift then."""
    readings: int = 1
    widths: int = 1
    fwhm_err: float = 0.0
    shape_settled: bool = True
    """False while it rests on too few counts."""
    growth_percent: float = 0.0
    lost_since: float | None = None
    lost_s: float = 0.0
    hidden_s: float = 0.0
    """For how long another source has made it impossible to fit."""
    up: Levels = field(default_factory=Levels.new)
    down: Levels = field(default_factory=Levels.new)
    wider: Levels = field(default_factory=Levels.new)

    def move(self, shift: GainShift) -> None:
        self.anchor, self.home = shift.apply(self.anchor), shift.apply(self.home)
        self.width, self.recent_width = shift.gain * self.width, shift.gain * self.recent_width
        self.shape_width *= shift.gain

    def gain(self, peak: Peak, zero_channel: float) -> float:
        """The peak's pulse height over that of the reference."""
        return (peak.position - zero_channel) / max(self.position.value - zero_channel, 1.0)

    @property
    def width_doubt(self) -> float:
        """By what factor a first width may be too small, and with it errors and default limits."""
        return 1.0 if self.shape_settled else math.exp(4 * min(self.log_fwhm.err, 0.25))

    def doubt(self, peak: Peak) -> float:
        """The misfit beyond noise and the line's usual one, in standard deviations.

        Whatever spoils a fit by so much can move its results by about as many of their errors.
        """
        if peak.chi2_ndf <= 1:
            return 0.0
        shape = self.shape
        freedom = max((shape.below + shape.above) * min(peak.fwhm, _BINS_PER_FWHM) - 5, 3.0)
        usual = 1 + 4 * math.sqrt(2 / freedom) + 2 * self.misfit * peak.area
        return math.sqrt(freedom * max(peak.chi2_ndf - usual, 0.0))

    def is_as_strong(self, peak: Peak, part: Sum) -> bool:
        """Whether the peak and the whole spectrum have the rates that they had."""
        usual, now = self.surroundings, Surroundings.of(peak, part)
        noise = 3 * peak.area_err / peak.area
        return (
            noise < 3 * _SAME_RATE
            and abs(math.log(now.area_per_s / usual.area_per_s)) < _SAME_RATE + noise
            and abs(math.log(now.total_per_s / usual.total_per_s)) < _SAME_RATE
        )

    def is_disturbed(self, peak: Peak, part: Sum, gain: float) -> bool:
        """Whether the line has another shape or other neighbours than it had."""
        usual, now = self.surroundings, Surroundings.of(peak, part)
        live_s = part.live_s or 1.0
        expected = usual.nearby_per_s * live_s
        if abs(now.nearby_per_s * live_s - expected) < 0.05 * expected + 3 * math.sqrt(expected):
            return False
        crowding = now.nearby_per_s / now.area_per_s - usual.nearby_per_s / usual.area_per_s
        noise = now.nearby_per_s / now.area_per_s * peak.area_err / peak.area
        err = math.hypot(peak.fwhm_err / peak.fwhm, self.log_fwhm.err)
        wider = peak.fwhm_err > 0 and peak.fwhm > (1.04 + 2.5 * err) * gain * math.exp(
            self.log_fwhm.value
        )
        return abs(crowding) > 0.1 + 2.5 * noise or wider or self.doubt(peak) > 0

    def false_growth(self, part: Sum) -> float:
        """How much wider, as a logarithm, a new source's peak may have made the line look."""
        usual, now = self.surroundings, Surroundings.of(self.last, part)
        rise = math.log(now.area_per_s / usual.area_per_s)
        others = math.log(now.total_per_s / usual.total_per_s)
        # Counts that rise alike everywhere are the same sources, nearer.
        return min(max(rise, 0.0), 3 * abs(rise - others), 0.7)

    def is_outshone(self, place: float, width: float, part: Sum) -> bool:
        """Whether new counts around the line outnumber its own."""
        usual = self.surroundings
        added = Surroundings.nearby(place, width, part) - usual.nearby_per_s * part.live_s
        return added > usual.area_per_s * part.live_s > 0
