"""NPES-JSON, versions 1 and 2, from Gamma MCA, Impulse and the Open Gamma Detector."""

from typing import Any

from daq.errors import InputError
from daq.files import dates, fields, limits, scales
from daq.files.text import one_line
from daq.spectrum import Spectrum


def read(document: Any) -> list[Spectrum]:
    """Nothing if the document is not NPES."""
    data = document.get("data") if isinstance(document, dict) else None
    return limits.collect(
        _spectrum(package, key)
        for package in (data if isinstance(data, list) else [document])
        for key in ("energySpectrum", "backgroundEnergySpectrum")
        if _member(_member(package, "resultData"), key)
    )


def _member(parent: Any, key: str) -> dict[str, Any]:
    member = parent.get(key) if isinstance(parent, dict) else None
    return member if isinstance(member, dict) else {}


def _spectrum(package: Any, key: str) -> Spectrum:
    result = _member(package, "resultData")
    stored = _member(result, key)
    if not isinstance(stored.get("spectrum"), list):
        raise InputError(f"its {key} has no list of counts")
    counts = fields.parse_counts([str(count) for count in stored["spectrum"]])
    if isinstance(declared := stored.get("numberOfChannels"), int):
        fields.check_complete(len(counts), declared)
    terms = _member(stored, "energyCalibration").get("coefficients")
    background = key != "energySpectrum"
    return Spectrum(
        counts,
        real_s=fields.seconds(stored.get("measurementTime")),
        start=None if background else dates.parse_start(str(result.get("startTime"))),
        calibration=scales.from_polynomial(terms if isinstance(terms, list) else [], len(counts)),
        title=one_line(str(_member(package, "sampleInfo").get("name") or "")),
        background=background,
    )
