"""A calibration that is asked for, with its residuals, before it is applied."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from daq import analysis
from daq.analysis.calibration import through_points
from daq.analysis.matching.blends import UNNAMED, is_named
from daq.analysis.matching.evidence import Evidence
from daq.analysis.matching.lines import match, peak_near
from daq.analysis.nuclides import BACKGROUND
from daq.analysis.peak import Match, Peak, misses
from daq.errors import InputError
from daq.spectrum import Calibration, Counts

_USUAL_BEND = 0.1
"""No common detector is further from proportional, as a share of the highest energy given."""
_LEAST_SIGNIFICANCE = 4.0


@dataclass(frozen=True, slots=True)
class Proposal:
    scale: Calibration
    matches: Sequence[Match]
    points: tuple[tuple[float, float], ...]
    """Those that were given, each at its peak's fitted position."""
    remarks: Sequence[str]

    def as_data(self) -> dict[str, Any]:
        return {
            "calibration": self.scale.coefficients,
            "residuals": [self._residual(each) for each in self.matches],
            "remarks": self.remarks,
        }

    def _residual(self, each: Match) -> dict[str, Any]:
        peak, slope = each.peak, self.scale.kev_per_channel(each.peak.position)
        return {
            "position": peak.position,
            "position_err": peak.position_err,
            "source": each.source.removeprefix(UNNAMED).strip() or None,
            "energy_kev": each.energy_kev,
            "residual_kev": self.scale.energy_kev(peak.position) - each.energy_kev,
            "residual_kev_err": slope * peak.position_err,
            "fwhm_kev": slope * peak.fwhm,
        }


def propose(
    counts: Counts | None,
    peaks: Sequence[Peak],
    evidence: Evidence,
    sources: tuple[str, ...],
    points: Sequence[tuple[float, float]],
) -> Proposal:
    """Raises InputError unless the monitor could stand behind it."""
    if sources:
        return _by_sources(peaks, replace(evidence, sources=sources))
    matches = [Match(_peak_at(counts, peaks, channel), kev) for channel, kev in sorted(points)]
    fitted = tuple((round(each.peak.position, 3), each.energy_kev) for each in matches)
    scale = through_points(fitted, evidence.zero_channel)
    for each in matches:
        _check(scale, each.peak, each.energy_kev, f"the peak at channel {each.peak.position:.1f}")
    for name, line in evidence.lines.items():
        if line.energy_kev and line.channel and line.fwhm:
            there = replace(matches[0].peak, position=line.channel, fwhm=line.fwhm)
            _check(scale, there, line.energy_kev, f"the followed line {name}")
    remarks = []
    if len(matches) <= len(scale.coefficients):
        remarks.append("so few points fit any energies; one more would check them")
    zero, (top, top_kev) = evidence.zero_channel, fitted[-1]
    halfway = scale.energy_kev((zero + top) / 2) - top_kev / 2
    if max(abs(scale.energy_kev(zero)), abs(halfway)) > _USUAL_BEND * top_kev:
        remarks.append("this scale is far from proportional to the channel; check the energies")
    return Proposal(scale, matches, fitted, remarks)


def _by_sources(peaks: Sequence[Peak], evidence: Evidence) -> Proposal:
    answer = match(peaks, evidence)
    if answer.scale is None or answer.origin not in ("lines", "sources") or not answer.matches:
        why = answer.doubt or (
            f"the peaks cannot be told for sure as those of {', '.join(evidence.sources)}"
        )
        raise InputError(
            f"{why}. Name every source that is present, count longer, or give the peaks' energies"
        )
    found = {each.source for each in answer.matches if is_named(each)} | {BACKGROUND}
    remarks = [answer.doubt] if answer.doubt else []
    if len(answer.matches) == 1:
        remarks.append("one peak looks the same whatever its nuclide, so nothing checks the name")
    if not evidence.energies:
        remarks += [f"no line of {each} shows" for each in evidence.sources if each not in found]
    return Proposal(answer.scale, answer.matches, (), remarks)


def _peak_at(counts: Counts | None, peaks: Sequence[Peak], channel: float) -> Peak:
    try:
        return peak_near(peaks, channel)
    except InputError:
        if counts is not None and channel < len(counts):
            peak = analysis.fit_peak(counts, channel)
            if peak and peak.significance >= _LEAST_SIGNIFICANCE:
                return peak
        raise


def _check(scale: Calibration, peak: Peak, energy_kev: float, what: str) -> None:
    if misses(peak, scale, energy_kev):
        got_kev = scale.energy_kev(peak.position)
        raise InputError(
            f"these points put {what} at {got_kev:.1f} keV, and not at {energy_kev:g}; "
            "check the energies"
        )
