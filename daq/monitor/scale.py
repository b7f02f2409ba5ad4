"""The energy scale, in the detector's first channels: what it rests on, and why it is in doubt."""

import math
from dataclasses import dataclass

from daq.analysis.calibration import through_points
from daq.analysis.matching.evidence import Answer
from daq.analysis.peak import Origin
from daq.spectrum import Calibration, GainShift


@dataclass(slots=True)
class EnergyScale:
    calibration: Calibration | None = None
    origin: Origin | None = None
    doubt: str | None = None
    earlier: Calibration | None = None
    """What the named lines and sources gave before the spectrum last changed."""
    lines: int = 0
    earlier_lines: int = 0
    """How many lines each of the two rests on."""
    proven: bool = False
    earlier_is_sure: bool = False
    named: tuple[str, ...] | None = None
    """The sources, energies and points of the configuration, so that an edit shows."""
    needs_proof: bool = False
    """The spectrum has changed beyond recognition since they were named."""

    given: Calibration | None = None
    """The analyzer's own calibration, as it last gave it."""
    given_channels: int = 0
    is_new: bool = False
    """It holds at the present gain, which is yet to be measured."""
    device: Calibration | None = None
    """The same, if it is known at which gain it holds."""
    overruled: bool = False

    points: tuple[tuple[float, float], ...] = ()
    points_are_new: bool = False
    by_points: Calibration | None = None
    """These three are to the configuration's points what the three above are to the analyzer."""

    @property
    def stated(self) -> Calibration | None:
        """The scale that is taken on trust: that of the points, if there are any."""
        return self.by_points if self.points else self.device

    def take_points(self, points: tuple[tuple[float, float], ...]) -> None:
        if points != self.points:
            self.points, self.points_are_new, self.by_points = points, bool(points), None

    def configure(self, named: tuple[str, ...], anew: bool = False) -> bool:
        """Returns whether they have been edited or named `anew`, in which case only they count."""
        edited, self.named = anew or self.named not in (None, named), named
        if edited:
            self.settle()
            self.lines = self.earlier_lines = 0
            self.earlier_is_sure, self.needs_proof = self.earlier_is_sure and self.proven, False
            self.calibration = self.origin = self.doubt = None
        return edited

    def note_device(self, given: Calibration, channels: int, channel: float, fwhm: float) -> bool:
        """Returns whether it is another scale, by more than the width of the peak at `channel`."""
        old, ratio = self.given, channels / (self.given_channels or channels)
        self.given, self.given_channels = given, channels
        if old is None:
            self.is_new = True
            return False
        channel, fwhm = ratio * channel, ratio * fwhm
        old = GainShift(ratio).carry(old)
        miss = abs(given.energy_kev(channel) - old.energy_kev(channel))
        other = miss > fwhm * abs(old.kev_per_channel(channel))
        # One that has merely been restated for another number of channels is as stale as it was.
        self.is_new |= other or ratio == 1
        return other

    def place_stated(self, shift: GainShift, zero_channel: float) -> None:
        if self.is_new and self.given:
            self.device, self.is_new = shift.inverse().carry(self.given), False
        if self.points_are_new:
            self.by_points = shift.inverse().carry(through_points(self.points, zero_channel))
            self.points_are_new = False

    def take(self, answer: Answer, link: GainShift) -> None:
        self.calibration = answer.scale and link.inverse().carry(answer.scale)
        self.origin = answer.origin or (self.origin if answer.scale else None)
        self.doubt, self.overruled = answer.doubt, answer.overruled
        if answer.origin:
            self.lines, self.proven = answer.lines, answer.proven
        if self.by_points and answer.scale and not answer.overruled:
            self.calibration, self.origin = self.by_points, "points"

    def settle(self) -> None:
        """The spectrum has changed, so what it showed is from now on remembered."""
        if self.origin in ("lines", "sources"):
            self.earlier, self.earlier_lines = self.calibration, self.lines
            self.earlier_is_sure, self.needs_proof = True, False

    def correct(self, shift: GainShift) -> None:
        """The lines have turned out to be elsewhere, by a shift that went unnoticed."""
        self.calibration, self.earlier, self.device, self.by_points = (
            scale and shift.carry(scale)
            for scale in (self.calibration, self.earlier, self.device, self.by_points)
        )

    def rebase(self) -> None:
        """The user has seen that the analyzer's calibration is overruled, and accepts that."""
        if self.overruled:
            self.device = self.by_points = self.doubt = None
            self.overruled = False

    def forget(self) -> None:
        """The channels have begun anew, and nothing links them to the old ones."""
        self.needs_proof, self.earlier_is_sure = self.needs_proof or self.earlier_is_sure, False
        self.calibration = self.origin = self.doubt = self.earlier = None
        self.device = self.by_points = None


def differ(one: Calibration, other: Calibration, channel: float, channels_apart: float) -> bool:
    miss = one.energy_kev(channel) - other.energy_kev(channel)
    return not math.fabs(miss) <= channels_apart * abs(one.kev_per_channel(channel))
