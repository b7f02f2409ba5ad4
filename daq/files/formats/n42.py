"""ANSI N42.42: the 2006 and the 2012 edition.

Its calibrations give a channel's lower edge, where ours give the centre.
"""

import re
from collections.abc import Iterator
from functools import cache
from xml.etree.ElementTree import Element

import numpy as np

from daq.errors import InputError
from daq.files import dates, doubts, fields, limits, scales
from daq.files.file import File
from daq.files.markup import text_of
from daq.files.text import one_line
from daq.spectrum import MAX_CHANNELS, Calibration, Counts, Spectrum

TITLE = "Title:"
COEFFICIENTS = "keV at the centre of each channel, as a polynomial from the lowest power:"

_DURATION = re.compile(
    r"P(?:0+Y)?(?:0+M)?(?:([\d.]+)D)?T?(?:([\d.]+)H)?(?:([\d.]+)M)?(?:([\d.,]+(?:E[-+]?\d+)?)S?)?"
)
_UNITS_S = (86_400, 3600, 60, 1)
_NOT_THE_ITEM = ("background", "calibration", "intrinsicactivity", "stabilization")
_INHERITED_LEVELS = 4
_MAX_REMARKS = 100


def recognises(file: File) -> bool:
    return any(map(_text, file.root.iterfind(".//channeldata")))


def read(file: File) -> list[Spectrum]:
    root = file.root
    stored = [data for data in root.iterfind(".//channeldata") if _text(data)]
    limits.check_spectra(len(stored))
    document = _Document(root)
    measured = [data for data in stored if not document.is_derived(data)]
    spectra = limits.collect(map(document.spectrum, measured or stored))
    if text_of(root, "radinstrumentdatacreatorname") != fields.SIGNATURE:
        spectra = [fields.without_stored_times(spectrum) for spectrum in spectra]
    # Neutron counters are stored as spectra of a channel or a few.
    return [spectrum for spectrum in spectra if len(spectrum.counts) > 4] or spectra


class _Document:
    """Looks up what spectra inherit and refer to, once for all that share it."""

    def __init__(self, root: Element) -> None:
        self._parents = {child: parent for parent in root.iter() for child in parent}
        self._calibrations = {e.get("id", ""): e for e in root.iter() if _is_energy(e)}
        self._corrections = {e.get("detector"): e for e in root.iter("nonlinearitycorrection")}
        self._text_of = cache(text_of)
        self._remarks_of = cache(_remarks)
        self._calibration = cache(_calibration)

    def _lineage(self, element: Element) -> Iterator[Element]:
        while element in self._parents:
            element = self._parents[element]
            yield element

    def is_derived(self, data: Element) -> bool:
        return any(above.tag in ("deriveddata", "analysisresults") for above in self._lineage(data))

    def spectrum(self, data: Element) -> Spectrum:
        lineage = list(self._lineage(data))[:_INHERITED_LEVELS]

        def inherited(*paths: str) -> str:
            return next(filter(None, (self._text_of(above, *paths) for above in lineage)), "")

        counts = _counts(data)
        remarks = self._remarks_of(lineage[0]) + self._remarks_of(lineage[:2][-1])
        real = inherited("realtimeduration", "realtime", "samplerealtime")
        own = lineage[0].find("nonlinearitycorrection")
        detector = next(filter(None, (above.get("detector") for above in lineage)), None)
        correction = self._corrections.get(detector) if own is None else own
        return Spectrum(
            counts,
            _duration_s(inherited("livetimeduration", "livetime")),
            None if fields.UNKNOWN_REAL in remarks else _duration_s(real),
            dates.parse_start(inherited("startdatetime", "starttime")),
            self._calibration(
                _calibration_of(lineage[0], self._calibrations), correction, len(counts)
            ),
            one_line(_remark(remarks, TITLE)),
            inherited("measurementclasscode", "sourcetype").lower() in _NOT_THE_ITEM,
        )


def _remarks(element: Element) -> list[str]:
    return [remark.text or "" for remark in element.findall("remark")[:_MAX_REMARKS]]


def _remark(remarks: list[str], label: str) -> str:
    return next((remark.removeprefix(label) for remark in remarks if remark.startswith(label)), "")


def _text(data: Element) -> str:
    return (data.text or "").strip() or text_of(data, "data")


def _counts(data: Element) -> Counts:
    text = _text(data).replace(",", " ")
    compression = data.get("compressioncode") or data.get("compression") or ""
    if not compression.lower().startswith("counted"):
        return _whole(limits.words(text))
    # In CountedZeroes each zero is followed by the length of its run.
    words = text.split(maxsplit=2 * MAX_CHANNELS)
    limits.check_channels((len(words) + 1) // 2)
    values: list[str] = []
    runs: list[int] = []
    remaining = iter(words)
    for word in remaining:
        run = fields.number(next(remaining, "1")) if fields.number(word) == 0 else 1
        if run is None or run < 0:
            raise InputError(f"the run of zeros at channel {sum(runs)} has no valid length")
        values.append(word)
        runs.append(int(run))
    limits.check_channels(sum(runs))
    return np.repeat(_whole(values), runs)


def _whole(words: list[str]) -> Counts:
    """The format allows fractions, which rebinning leaves."""
    try:
        return fields.parse_counts(words)
    except InputError:
        values = [fields.number(word) for word in words]
        if None in values or min((value or 0 for value in values), default=-1) < 0:
            raise
        return fields.round_counts(np.array(values))


def _duration_s(text: str) -> float | None:
    match = _DURATION.fullmatch(text[:100].upper())
    if match is None:
        return fields.seconds(text)
    parts = zip(match.groups(), _UNITS_S, strict=True)
    return fields.seconds(sum((fields.number(part) or 0) * unit_s for part, unit_s in parts))


def _is_energy(element: Element) -> bool:
    kind = element.get("type", "energy").lower()
    return element.tag in ("energycalibration", "calibration") and kind == "energy"


def _calibration_of(spectrum: Element, calibrations: dict[str, Element]) -> Element | None:
    """The spectrum's own, else the one that it refers to, else the file's only one."""
    names = spectrum.get("energycalibrationreference") or spectrum.get("calibrationids") or ""
    candidates = [child for child in spectrum if _is_energy(child)]
    candidates += [calibrations[name] for name in (names, *names.split()) if name in calibrations]
    if len(calibrations) == 1:
        candidates += calibrations.values()
    return candidates[0] if candidates else None


def _words(stored: Element, *paths: str) -> list[str]:
    return limits.words(text_of(stored, *paths).replace(",", " "))


def _calibration(
    stored: Element | None, correction: Element | None, channels: int
) -> Calibration | None:
    if stored is None:
        return None
    equation = stored.find("equation")
    model = "polynomial" if equation is None else equation.get("model", "polynomial").lower()
    unit_kev = scales.KEV_PER_UNIT.get(stored.get("energyunits", "").lower(), 1.0)
    words = _words(stored, "coefficientvalues", "equation/coefficients")
    if not words or (model != "polynomial" and len(words) >= channels):
        edges = fields.numbers(words or _words(stored, "energyboundaryvalues", "channelenergies"))
        ours = scales.from_our_words(_remark(_remarks(stored), COEFFICIENTS))
        return scales.from_edges([unit_kev * e for e in edges], channels, [ours] if ours else [])
    if model == "fullrangefraction":
        scale = scales.from_full_range(fields.numbers(words), channels, unit_kev)
    elif model == "polynomial":
        scale = scales.from_polynomial(words, channels, scales.EDGE, unit_kev)
    else:
        doubts.unreadable("calibration", f"{model} {' '.join(words[:10])}")
        return None
    return scales.with_deviations(scale, _deviations(stored, correction), channels)


def _deviations(stored: Element, correction: Element | None) -> list[tuple[float, float]]:
    """The 2012 edition has two lists, and an extension of the 2006 one has pairs."""
    if correction is None:
        correction = stored.find("nonlinearitycorrection")
    if correction is None:
        energies, deviations = (
            _words(stored, "energyvalues"),
            _words(stored, "energydeviationvalues"),
        )
    else:
        words = limits.words(" ".join(each.text or "" for each in correction.iter("deviation")))
        energies, deviations = words[::2], words[1::2]
    pairs = list(zip(fields.numbers(energies), fields.numbers(deviations), strict=False))
    if deviations and not len(pairs) == len(energies) == len(deviations):
        doubts.unreadable("table of non-linearity", " ".join(deviations[:20]))
        return []
    return pairs
