"""A spectrum as the API gives it: with its fits, beside or less another, and a region's counts."""

from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from daq import analysis, messages
from daq.analysis import net
from daq.errors import InputError
from daq.export.saved import SavedCounts
from daq.files import read_spectrum
from daq.report.fitted import with_asked
from daq.spectrum import Spectrum, iso_time
from daq.web.requests import Moment, Span
from daq.web.views import rounded

_Listed = BeforeValidator(lambda text: text.split(","))


class Counts(Span):
    """Which counts are meant: a saved count, a stored sum, or with neither the window."""

    count: str | None = None
    stored: bool = False
    stabilized: bool = False

    @property
    def is_stored(self) -> bool:
        return bool(self.stored or self.stabilized or self.since or self.until or self.span_s)

    @model_validator(mode="after")
    def _is_one(self) -> Self:
        if self.count and self.is_stored:
            raise ValueError("give a saved count or a period, not both")
        return self


class SpectrumQuery(Counts):
    channels: int | None = None
    fits: bool = False
    markov: bool = False
    format: Literal["json", "spe", "n42", "csv"] = "json"
    peak: Annotated[tuple[float, ...], Field(max_length=20), _Listed] = ()
    region: Annotated[tuple[int, int] | None, _Listed] = None
    with_count: str | None = None
    with_since: Moment | None = None
    with_until: Moment | None = None
    with_span_s: float | None = None
    subtract: bool = False

    @property
    def other(self) -> Counts | None:
        keys = ("count", "since", "until", "span_s")
        given = {key: value for key in keys if (value := getattr(self, f"with_{key}"))}
        return Counts.model_validate(given) if given else None

    @model_validator(mode="after")
    def _has_what_it_needs(self) -> Self:
        if not self.other and self.subtract:
            raise ValueError("subtract needs with_count, or a period such as with_since")
        if self.other and self.format != "json":
            raise ValueError("a file holds one spectrum, so leave out the other")
        return self


@dataclass(frozen=True, slots=True)
class Counted:
    spectrum: Spectrum
    end: float
    is_live: bool = False

    def overlap_s(self, other: "Counted") -> float:
        starts = [each.spectrum.start for each in (self, other)]
        latest = max(start.timestamp() if start else np.inf for start in starts)
        return max(min(self.end, other.end) - latest, 0.0)


def view(
    shown: Counted, other: Counted | None, query: SpectrumQuery, can_fit: bool
) -> dict[str, Any]:
    spectrum = shown.spectrum
    values = variances = spectrum.counts.astype(np.float64)
    data = _facts(spectrum) | {
        "time": iso_time(shown.end) if shown.is_live else None,
        "calibration": spectrum.calibration.coefficients if spectrum.calibration else None,
        "counts": spectrum.counts.tolist(),
    }
    background = None
    if other:
        background = net.aligned(other.spectrum, spectrum, shown.overlap_s(other))
        data["other"] = _facts(other.spectrum) | {
            "counts": rounded(background.weight * background.counts, 5),
            "by_energy": background.by_energy,
            "shared_percent": 100 * background.shared,
        }
    if background and query.subtract:
        variances = background.variance(variances, background.counts)
        values = values - background.weight * background.counts
        data |= {"net": rounded(values), "net_err": rounded(np.sqrt(variances), 4)}
    if query.region:
        region = asdict(net.region(values, variances, *query.region))
        for key in [key for key in region if "counts" in key]:
            rate = region[key] / spectrum.live_s if spectrum.live_s else None
            region[key.replace("counts", "rate_cps")] = rate
        data["region"] = region
    if can_fit and (query.fits or query.peak):
        data |= _fits(spectrum, query, background if query.subtract else None)
    if can_fit and query.markov:
        data["log_invariant"] = rounded(analysis.log_invariant(spectrum.counts))
    return data


def _fits(
    spectrum: Spectrum, query: SpectrumQuery, background: net.Background | None
) -> dict[str, Any]:
    curves = analysis.fit_curves(spectrum.counts)
    found = [peak for curve in curves for peak in curve.peaks]
    peaks, missing = with_asked(spectrum.counts, found, query.peak)
    asked = [peak not in found for peak in peaks]
    if background:
        peaks = net.less_background(peaks, background, analysis.find_peaks(background.counts))
    return {
        "peaks": [
            {**messages.peak_fields(peak, spectrum.calibration), **({"asked": True} if own else {})}
            for peak, own in zip(peaks, asked, strict=True)
        ],
        "fits": [
            {"first": c.first, "model": rounded(c.model), "background": rounded(c.background)}
            for c in curves
        ],
        "remarks": missing,
    }


def _facts(spectrum: Spectrum) -> dict[str, Any]:
    return {
        "title": spectrum.title,
        "start": iso_time(spectrum.start.timestamp()) if spectrum.start else None,
        "live_s": spectrum.live_s,
        "real_s": spectrum.real_s,
    }


def listing(saved: SavedCounts, since: float, until: float, limit: int) -> dict[str, Any]:
    within = [(name, end) for name, end in saved.ends().items() if since < end <= until]
    rows = []
    for name, end in within[:limit]:
        try:
            path = saved.path(name)
            rows.append({"name": name, "time": iso_time(end), **_read(path, path.stat().st_mtime)})
        except (InputError, OSError):  # it has been spoilt, or removed meanwhile
            continue
    return {"counts": rows, "more": max(len(within) - limit, 0)}


@lru_cache(maxsize=5000)
def _read(path: Path, _modified: float) -> dict[str, Any]:
    return _facts(read_spectrum(path))
