"""The energy scale, kept at the reference gain and published at the measured one."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from daq.analysis import Peak
from daq.analysis.calibration import Match, calibrate, identify
from daq.analysis.rebin import Warp
from daq.errors import InputError
from daq.monitor.line import Line
from daq.spectrum import Calibration

_WINDOW_PARTS = 24
_MOVED_FWHM = 0.02


@dataclass(slots=True)
class EnergyState:
    device: Calibration | None = None
    """The analyzer's own calibration, as it last gave it."""
    device_warp: Warp = Warp()  # noqa: RUF009 - frozen
    """From the gain at which that holds to the reference gain."""
    sources: tuple[str, ...] = ()
    identified: Calibration | None = None
    """From the lines of `sources` in the reference spectrum."""


def warped(calibration: Calibration, warp: Warp) -> Calibration:
    """The calibration that gives each line its old energy in its new place."""
    slope, constant = 1 / warp.gain, -warp.shift / warp.gain
    terms: list[float] = []
    for coefficient in reversed(calibration.coefficients):  # Horner's rule, on polynomials
        carried = coefficient
        for power, term in enumerate(terms):
            terms[power], carried = constant * term + carried, slope * term
        terms.append(carried)
    return Calibration(tuple(terms))


class EnergyScale:
    def __init__(self, state: EnergyState, sources: tuple[str, ...], zero_channel: float) -> None:
        self.state, self._zero = state, zero_channel
        self.wants_peaks = bool(sources) and (sources != state.sources or not state.identified)
        if sources != state.sources:
            state.sources, state.identified = sources, None
        self._base: Calibration | None = None
        self._anchors: list[float] | None = None
        # Running sums over real time of 1, counts, counts * gain and counts * shift.
        self._sums = (0.0, 0.0, 0.0, 0.0)
        self._marks = deque([self._sums])

    def identify(self, reference_peaks: list[Peak], channels: int) -> None:
        self.wants_peaks = False
        if self.state.sources:
            matches = identify(reference_peaks, self.state.sources, self._zero, channels)
            self.state.identified = self._through(matches) or self.state.identified
            self._anchors = None

    def note_device(self, calibration: Calibration | None, warp: Warp) -> None:
        """A new calibration in the analyzer is taken to be right at the present gain."""
        if calibration is not None and calibration != self.state.device:
            self.state.device, self.state.device_warp = calibration, warp.inverse()
            self._anchors = None

    def rebase(self, warp: Warp) -> None:
        """The present gain becomes the reference gain; energies stay as they are."""
        state = self.state
        state.device_warp = warp.after(state.device_warp)
        state.identified = state.identified and warped(state.identified, warp)
        self._anchors = None
        self._marks = deque([self._sums])

    def at_reference(self, lines: Iterable[Line]) -> Calibration | None:
        known = [line for line in lines if line.given.energy_kev]
        if (
            self._anchors is None
            or len(known) != len(self._anchors)
            or any(
                abs(line.track.anchor - anchor) > _MOVED_FWHM * line.track.width
                for line, anchor in zip(known, self._anchors, strict=True)
            )
        ):
            self._anchors = [line.track.anchor for line in known]
            self._base = self._best(known)
        return self._base

    def _best(self, known: list[Line]) -> Calibration | None:
        state = self.state
        prior = state.identified or (state.device and warped(state.device, state.device_warp))
        matches = [
            Match(replace(line.track.last, position=line.track.anchor), line.given.energy_kev or 0)
            for line in known
        ]
        if prior and len(matches) == 1:
            # One line fixes the scale, but knows nothing of offset or curvature.
            ratio = prior.energy_kev(matches[0].peak.position) / matches[0].energy_kev
            if 0.7 < ratio < 1.3:
                return Calibration(tuple(term / ratio for term in prior.coefficients))
        return self._through(matches) or prior

    def _through(self, matches: Sequence[Match]) -> Calibration | None:
        try:
            return calibrate(matches, self._zero) if matches else None
        except InputError:  # energies that do not rise with the channel
            return None

    def window_warp(self, warp: Warp, counts: float, real_s: float, window_s: float) -> Warp:
        """The mean warp of the counts in the window, to which this stretch has just been added."""
        time, total, gains, shifts = before = self._sums
        marks = self._marks
        if time - marks[-1][0] >= window_s / _WINDOW_PARTS:
            marks.append(before)
        time, total = time + real_s, total + counts
        gains, shifts = gains + counts * warp.gain, shifts + counts * warp.shift
        self._sums = time, total, gains, shifts
        while len(marks) > 1 and marks[1][0] <= time - window_s + real_s / 2:
            marks.popleft()
        _, old_total, old_gains, old_shifts = marks[0]
        if (weight := total - old_total) < 1:
            return warp
        return Warp((gains - old_gains) / weight, (shifts - old_shifts) / weight)
