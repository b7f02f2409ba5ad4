"""NPES-JSON, versions 1 and 2, from Gamma MCA, Impulse and the Open Gamma Detector."""

import json
import re
from typing import Any

from daq.errors import InputError
from daq.files import fields, limits
from daq.files.text import one_line
from daq.spectrum import MAX_CHANNELS, Spectrum


def recognises(text: str) -> bool:
    return text.lstrip().startswith("{")


def read(text: str) -> list[Spectrum]:
    limits.check_parts(text, "[{:", "lists, objects and keys")
    for match in re.finditer(r"\[[^\[\]{}]*+", text):
        if text.count(",", *match.span()) >= MAX_CHANNELS:
            raise InputError(limits.TOO_MANY_CHANNELS)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is cut off, or not valid JSON: {error}") from None
    data = document.get("data")
    spectra = limits.collect(
        _spectrum(package, key)
        for package in (data if isinstance(data, list) else [document])
        for key in ("energySpectrum", "backgroundEnergySpectrum")
        if _member(_member(package, "resultData"), key)
    )
    if not spectra:
        raise InputError("it is JSON, but has no resultData.energySpectrum as NPES files do")
    return spectra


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
        start=None if background else fields.parse_start(str(result.get("startTime"))),
        calibration=fields.stored_calibration(
            terms if isinstance(terms, list) else [], len(counts)
        ),
        title=one_line(str(_member(package, "sampleInfo").get("name") or "")),
        background=background,
    )
