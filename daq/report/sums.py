"""The figures that are read from the stabilised sums: net rates, shapes and the background."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from daq import analysis
from daq.analysis.asked import fit_beside
from daq.analysis.calibration import calibrate
from daq.analysis.matching.pattern import identify
from daq.analysis.peak import FitCurve, Peak
from daq.analysis.quality import Figure, fwtm_over_fwhm, peak_to_compton
from daq.export.selection import Selection
from daq.export.spectra import references
from daq.report.chart import Chart, by_its_scatter
from daq.spectrum import Calibration, Doubles
from daq.store.epochs import counts_of, device_scale
from daq.store.history import Points
from daq.store.spectra import Sum

_MOST_HALF_LIVES = 20.0
_BINS = 1 << 32
"""A group's number is its bin, plus this times a bit for each line that is there."""


@dataclass(frozen=True, slots=True, eq=False)
class Followed:
    history: Points
    absences: Sequence[tuple[float, float]]
    half_life_s: float | None

    def is_in(self, part: Sum) -> bool:
        """A line is missed some time after it has gone, so a neighbouring sum is left out too."""
        times, length = self.history["time"], part.end - part.start
        first, last = float(times[0]), float(times[-1])
        return (
            first <= part.end
            and part.start <= last
            and not any(a < part.end + length and part.start < b for a, b in self.absences)
        )

    def exposure_s(self, total: Sum, since: float) -> float:
        """The live time that would have given these counts at the activity of `since`."""
        if self.half_life_s is None:
            return total.live_s
        rate = math.log(2) / self.half_life_s
        if (total.end - since) > _MOST_HALF_LIVES * self.half_life_s:
            return 0.0
        lost = rate * max(total.end - total.start, 1e-3)
        return total.live_s * math.exp(-rate * (total.start - since)) * -math.expm1(-lost) / lost


@dataclass(slots=True)
class Series:
    """One figure, of the whole period and of its parts."""

    whole: Figure | None = None
    points: list[tuple[float, float, float]] = field(default_factory=list)

    @property
    def chart(self) -> Chart:
        return by_its_scatter(sorted(self.points))


@dataclass(slots=True)
class FromSums:
    real_s: float = 0.0
    net_rate_cps: dict[str, Series] = field(default_factory=dict)
    fwtm_over_fwhm: dict[str, Series] = field(default_factory=dict)
    background_rate_cps: Series = field(default_factory=Series)
    peak_to_compton: Series = field(default_factory=Series)


class _Spectrum:
    def __init__(self, counts: Doubles) -> None:
        self.counts = counts

    @cached_property
    def _curves(self) -> list[FitCurve]:
        return analysis.fit_curves(self.counts)

    @cached_property
    def peaks(self) -> list[Peak]:
        return [peak for curve in self._curves for peak in curve.peaks]

    def line(self, place: float, fwhm: float) -> tuple[Peak | None, Figure | None]:
        """With its FWTM/FWHM."""
        if not 0 < place < len(self.counts):
            return None, None
        peak = fit_beside(self.counts, self.peaks, place, fwhm)
        curve = next((curve for curve in self._curves if peak in curve.peaks), None)
        return peak, fwtm_over_fwhm(self.counts, curve, peak) if curve and peak else None


def read_sums(
    selection: Selection, lines: Mapping[str, Followed], bin_s: float, since: float, zero: float
) -> FromSums:
    """Of each bin it takes the longest sum that has one gain, and holds the line throughout."""

    reached = -math.inf

    def group(part: Sum) -> int:
        nonlocal reached
        # A device's clock may run faster than ours, as the simulator's can.
        part.start, reached = min(max(part.start, reached), part.end), part.end
        there = sum(each.is_in(part) << bit for bit, each in enumerate(lines.values()))
        return int(there * _BINS + math.ceil(part.end / bin_s) % _BINS)

    store, name = selection.store, selection.detector
    grouped = store.sums(name, selection.since, selection.until, group)
    found = FromSums(sum(total.real_s for _, total in grouped))
    grouped = sorted((each for each in grouped if each[1].live_s > 0), key=lambda g: g[1].live_s)
    spectra = {total: _Spectrum(counts_of(total, True).astype(float)) for _, total in grouped}
    for bit, (line, followed) in enumerate(lines.items()):
        own = {key % _BINS: total for key, total in grouped if key // _BINS >> bit & 1}
        chosen = {total: spectra[total] for total in own.values()}
        found.net_rate_cps[line], found.fwtm_over_fwhm[line] = _measure_line(
            followed, chosen, since, zero
        )
    longest = {total: spectra[total] for total in {k % _BINS: t for k, t in grouped}.values()}
    found.background_rate_cps = _background(longest)
    scales = {start: record.scale for start, record in store.epochs(name).items()}
    found.peak_to_compton = _peak_to_compton(longest, scales)
    return found


def _measure_line(
    line: Followed, spectra: Mapping[Sum, _Spectrum], since: float, zero: float
) -> tuple[Series, Series]:
    """Its net rate and its FWTM/FWHM."""
    rate, shape = Series(), Series()
    rates, shapes = [], []
    for totals in _by_epoch(spectra):
        places = [_place(total, line.history, zero) for total in totals]
        for total, place in zip(totals, places, strict=True):
            peak, ratio = spectra[total].line(*place)
            middle, exposure_s = (total.start + total.end) / 2, line.exposure_s(total, since)
            if peak and exposure_s:
                rate.points.append((middle, peak.area / exposure_s, peak.area_err / exposure_s))
            shape.points += [(middle, *ratio)] if ratio else []
        peak, ratio = _together(totals, spectra).line(*np.median(places, axis=0).tolist())
        exposure_s = sum(line.exposure_s(total, since) for total in totals)
        if peak and exposure_s:
            rates.append((exposure_s, peak.area / exposure_s, peak.area_err / exposure_s))
        shapes += [(ratio[1] ** -2, *ratio)] if ratio else []
    rate.whole, shape.whole = _mean(rates), _mean(shapes)
    return rate, shape


def _place(total: Sum, history: Points, zero: float) -> tuple[float, float]:
    """The line's position and FWHM in the stabilised sum."""
    first, end = (bisect_right(history["time"], time) for time in (total.start, total.end))
    points = history[max(min(first, end - 1), 0) : max(end, 1)]
    fwhm = float(np.median(points["fwhm"]))
    if total.epoch is None:
        return float(np.median(references(points, zero))), fwhm
    return total.shift.undo(float(np.median(points["position"]))), fwhm / total.shift.gain


def _background(spectra: Mapping[Sum, _Spectrum]) -> Series:
    series, parts = Series(), []
    for total, spectrum in spectra.items():
        peaks = [peak for peak in spectrum.peaks if peak.reliable]
        rest = spectrum.counts.sum() - sum(peak.area for peak in peaks)
        # The noise of a peak's own counts is in both terms, and cancels.
        variance = max(rest, 1.0) + sum(max(p.area_err**2 - p.area, 0.0) for p in peaks)
        figure = float(rest / total.live_s), math.sqrt(variance) / total.live_s
        series.points.append(((total.start + total.end) / 2, *figure))
        parts.append((total.live_s, *figure))
    series.whole = _mean(parts)
    return series


def _peak_to_compton(
    spectra: Mapping[Sum, _Spectrum], scales: Mapping[float, Calibration | None]
) -> Series:
    series, wholes = Series(), []
    for totals in _by_epoch(spectra):
        whole, last = _together(totals, spectra), totals[-1]
        scale = device_scale(last) if last.epoch is None else scales.get(last.epoch)
        if scale is None and len(cobalt := identify(whole.peaks, ["Co-60"])) > 1:
            scale = calibrate(cobalt)
        if scale is None or (ratio := peak_to_compton(whole.counts, whole.peaks, scale)) is None:
            continue
        wholes.append((ratio[1] ** -2, *ratio))
        for total in totals:
            if part := peak_to_compton(spectra[total].counts, spectra[total].peaks, scale):
                series.points.append(((total.start + total.end) / 2, *part))
    series.whole = _mean(wholes)
    return series


def _by_epoch(spectra: Mapping[Sum, _Spectrum]) -> list[list[Sum]]:
    epochs = defaultdict(list)
    for total in spectra:
        epochs[total.epoch, total.channels].append(total)
    return list(epochs.values())


def _together(totals: Sequence[Sum], spectra: Mapping[Sum, _Spectrum]) -> _Spectrum:
    if len(totals) == 1:
        return spectra[totals[0]]
    return _Spectrum(np.sum([spectra[total].counts for total in totals], axis=0))


def _mean(weighted: Sequence[tuple[float, float, float]]) -> Figure | None:
    """The errors are averaged too, since much of a fit's is the same each time."""
    if not weighted:
        return None
    weights, values, errors = np.array(weighted).T
    return float(np.average(values, weights=weights)), float(np.average(errors, weights=weights))
