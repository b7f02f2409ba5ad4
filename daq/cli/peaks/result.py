"""One saved spectrum, fitted and calibrated."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from daq import analysis
from daq.analysis import FitCurve, Peak
from daq.analysis.calibration import WidthCurve, calibrate, calibrate_width
from daq.analysis.matching.evidence import Evidence, Sought
from daq.analysis.matching.lines import match
from daq.analysis.matching.pattern import identify
from daq.analysis.peak import Match
from daq.errors import InputError
from daq.files import read_spectra
from daq.spectrum import Calibration, Spectrum

_REACH = 1.03
"""The factor by which a channel that is given with its energy may be off."""
_DISAGREEMENT = 0.1


@dataclass(frozen=True, slots=True)
class Request:
    sources: tuple[str, ...]
    energies: tuple[tuple[float, float], ...]
    """Rough channels, each with its energy in keV."""
    fwhm: float | None


@dataclass(frozen=True, slots=True, eq=False)
class Result:
    path: Path
    index: int
    in_series: bool
    spectrum: Spectrum
    curves: list[FitCurve]
    peaks: list[Peak]
    widths: WidthCurve | None
    calibration: Calibration | None
    calibrated_from: Literal["file", "source", "energies"] = "file"
    matches: tuple[Match, ...] = ()
    remark: str = ""
    failed: bool = False
    """True when the calibration that was asked for could not be made."""

    @property
    def name(self) -> str:
        return f"{self.path} [{self.index}]" if self.in_series else str(self.path)

    @property
    def total_counts(self) -> int:
        """Summed as Python integers, which cannot overflow."""
        return sum(self.spectrum.counts.tolist())

    def match_of(self, peak: Peak) -> Match | None:
        return next((each for each in self.matches if each.peak is peak), None)


def analyse_file(path: Path, request: Request) -> Iterator[Result]:
    stored = read_spectra(path)
    spectra = [spectrum for spectrum in stored if not spectrum.background] or stored
    for index, spectrum in enumerate(spectra):
        curves = analysis.fit_curves(spectrum.counts, request.fwhm)
        peaks = sorted((p for curve in curves for p in curve.peaks), key=lambda p: p.position)
        result = Result(
            path,
            index,
            len(spectra) > 1,
            spectrum,
            curves,
            peaks,
            calibrate_width(peaks),
            spectrum.calibration,
        )
        try:
            result = _calibrated(result, request)
        except InputError as error:
            kept = "The file's own calibration is kept." if spectrum.calibration else ""
            result = replace(result, remark=f"{error}. {kept}".strip(), failed=True)
        yield result


def _calibrated(result: Result, request: Request) -> Result:
    if request.energies:
        matches = [Match(_peak_near(result.peaks, at), kev) for at, kev in request.energies]
        result = replace(result, calibrated_from="energies")
    elif request.sources:
        matches = identify(result.peaks, request.sources, channels=len(result.spectrum.counts))
        if not matches:
            raise InputError(
                f"its peaks cannot be told for sure as those of {', '.join(request.sources)}; "
                "name every source that is present ('background' too), or use --energy CHANNEL=KEV"
            )
        result = replace(result, calibrated_from="source", remark=_doubt(result, matches))
    else:
        return result
    return replace(result, calibration=calibrate(matches), matches=tuple(matches))


def _doubt(result: Result, matches: list[Match]) -> str:
    """One peak looks the same whatever its nuclide, so only the file can speak against it."""
    if len(matches) > 1 or result.calibration is None:
        return ""
    stored_kev = result.calibration.energy_kev(matches[0].peak.position)
    if abs(stored_kev / matches[0].energy_kev - 1) < _DISAGREEMENT:
        return ""
    return (
        f"the one peak taken for {matches[0].energy_kev:g} keV is at {stored_kev:.1f} keV "
        "by the file's own calibration; check the source's name"
    )


def _peak_near(peaks: list[Peak], channel: float) -> Peak:
    lines = {"": Sought(channel)}
    evidence = Evidence(lines=lines, reach=_REACH, least_significance=0, stands_out=0, sure=0.5)
    if peak := match(peaks, evidence).peaks.get(""):
        return peak
    nearest = min(peaks, key=lambda peak: abs(peak.position - channel), default=None)
    hint = f"; the nearest is at {nearest.position:.1f}" if nearest else ""
    raise InputError(f"there is no peak near channel {channel:g}{hint}")
