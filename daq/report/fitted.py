"""One saved spectrum, fitted and calibrated."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from daq import analysis
from daq.analysis import FitCurve, Peak
from daq.analysis.asked import fit_beside
from daq.analysis.calibration import WidthCurve, calibrate, calibrate_width
from daq.analysis.matching.lines import peak_near
from daq.analysis.matching.pattern import identify
from daq.analysis.peak import Match
from daq.errors import InputError
from daq.files.read import read_spectra, without_backgrounds
from daq.spectrum import Calibration, Counts, Spectrum

KEPT = " The file's own calibration is kept."
_DISAGREEMENT = 0.1


@dataclass(frozen=True, slots=True)
class Request:
    sources: tuple[str, ...]
    energies: tuple[tuple[float, float], ...]
    """Rough channels, each with its energy in keV."""
    fwhm: float | None = None
    channels: tuple[float, ...] = ()
    """Where a peak is to be fitted, found or not."""


@dataclass(frozen=True, slots=True, eq=False)
class Fitted:
    path: Path | None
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
        return f"{self.path} [{self.index}]" if self.in_series else str(self.path or "")

    @property
    def total_counts(self) -> int:
        """Summed as Python integers, which cannot overflow."""
        return sum(self.spectrum.counts.tolist())

    def match_of(self, peak: Peak) -> Match | None:
        return next((each for each in self.matches if each.peak is peak), None)


def analyse_file(path: Path, request: Request) -> Iterator[Fitted]:
    spectra = without_backgrounds(read_spectra(path))
    for index, spectrum in enumerate(spectra):
        yield replace(fit(spectrum, request), path=path, index=index, in_series=len(spectra) > 1)


def fit(spectrum: Spectrum, request: Request) -> Fitted:
    curves = analysis.fit_curves(spectrum.counts, request.fwhm)
    found = [peak for curve in curves for peak in curve.peaks]
    peaks, missing = with_asked(spectrum.counts, found, request.channels, request.fwhm)
    widths = calibrate_width(found)
    result = Fitted(None, 0, False, spectrum, curves, peaks, widths, spectrum.calibration)
    try:
        result = _calibrated(result, request)
    except InputError as error:
        kept = KEPT if spectrum.calibration else ""
        result = replace(result, remark=f"{error}.{kept}".strip(), failed=True)
    return replace(result, remark="; ".join(filter(None, [*missing, result.remark])))


def with_asked(
    counts: Counts, found: Sequence[Peak], channels: Sequence[float], fwhm: float | None = None
) -> tuple[list[Peak], list[str]]:
    """The peaks with those at the channels, in order; and what to say where there is none."""
    peaks, missing = list(found), []
    for channel in channels:
        if not 0 <= channel < len(counts):
            raise InputError(f"there is no channel {channel:g}; the last is {len(counts) - 1}")
        if (peak := fit_beside(counts, peaks, channel, fwhm)) is None:
            missing.append(f"no peak stands above the noise at channel {channel:g}")
        elif peak not in peaks:
            peaks.append(peak)
    return sorted(peaks, key=lambda peak: peak.position), missing


def _calibrated(result: Fitted, request: Request) -> Fitted:
    if request.energies:
        matches = [Match(peak_near(result.peaks, at), kev) for at, kev in request.energies]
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


def _doubt(result: Fitted, matches: list[Match]) -> str:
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
