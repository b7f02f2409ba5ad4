"""ANSI N42.42: both the 2006 and the 2012 edition are read, and the 2012 one is written.

Its calibrations give a channel's lower edge, where ours give the centre.
"""

import re
import uuid
from collections.abc import Iterator
from functools import cache
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from daq.errors import InputError
from daq.files import fields, limits
from daq.files.markup import text_of
from daq.files.text import one_line
from daq.spectrum import MAX_CHANNELS, Calibration, Counts, Spectrum

_NAMESPACE = "http://physics.nist.gov/N42/2011/N42"
_CENTRE = 0.5
_DURATION = re.compile(
    r"P(?:0+Y)?(?:0+M)?(?:([\d.]+)D)?T?(?:([\d.]+)H)?(?:([\d.]+)M)?(?:([\d.,]+(?:E[-+]?\d+)?)S?)?"
)
_UNITS_S = (86_400, 3600, 60, 1)
_NOT_THE_ITEM = ("background", "calibration", "intrinsicactivity", "stabilization")
_TITLE = "Title:"
_CREATOR = "mca-daq"
_INHERITED_LEVELS = 4


def read(root: Element) -> list[Spectrum]:
    stored = [data for data in root.iter("channeldata") if data is not root and _text(data)]
    limits.check_spectra(len(stored))
    document = _Document(root)
    measured = [data for data in stored if not document.is_derived(data)]
    spectra = limits.collect(map(document.spectrum, measured or stored))
    if text_of(root, "radinstrumentdatacreatorname") != _CREATOR:
        spectra = [fields.without_stored_times(spectrum) for spectrum in spectra]
    # Neutron counters are stored as spectra of a channel or a few.
    return [spectrum for spectrum in spectra if len(spectrum.counts) > 4] or spectra


class _Document:
    """Looks up what spectra inherit and refer to, once for all that share it."""

    def __init__(self, root: Element) -> None:
        self._parents = {child: parent for parent in root.iter() for child in parent}
        self._calibrations = {e.get("id", ""): e for e in root.iter() if _is_energy(e)}
        self._text_of = cache(text_of)
        self._title_of = cache(_title)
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
        start = fields.parse_start(inherited("startdatetime", "starttime"))
        return Spectrum(
            counts,
            _duration_s(inherited("livetimeduration", "livetime")),
            _duration_s(inherited("realtimeduration", "realtime", "samplerealtime")),
            None if start == fields.NO_START else start,
            self._calibration(_calibration_of(lineage[0], self._calibrations), len(counts)),
            next(filter(None, map(self._title_of, lineage[:2])), ""),
            inherited("measurementclasscode", "sourcetype").lower() in _NOT_THE_ITEM,
        )


def _title(element: Element) -> str:
    remarks = (remark.text or "" for remark in element.findall("remark"))
    titles = (remark.removeprefix(_TITLE) for remark in remarks if remark.startswith(_TITLE))
    return one_line(next(titles, ""))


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


def _numbers(text: str) -> list[float]:
    return [fields.number(word) or 0.0 for word in limits.words(text.replace(",", " "))]


def _calibration(stored: Element | None, channels: int) -> Calibration | None:
    if stored is None:
        return None
    equation = stored.find("equation")
    model = "polynomial" if equation is None else equation.get("model", "polynomial").lower()
    terms = _numbers(text_of(stored, "coefficientvalues", "equation/coefficients"))
    edges = _numbers(text_of(stored, "energyboundaryvalues"))
    if model == "fullrangefraction":
        terms = [term / channels**power for power, term in enumerate(terms[:4])]
    elif model != "polynomial":
        terms, edges = [], terms if len(terms) >= channels else []
    if not terms:
        edges = edges[:channels]
        terms = fields.fitted_calibration(range(len(edges)), edges, 3)
    unit_kev = fields.KEV_PER_UNIT.get(stored.get("energyunits", "").lower(), 1.0)
    return fields.stored_calibration(terms, channels, _CENTRE, unit_kev)


def write(spectrum: Spectrum) -> bytes:
    root = Element("RadInstrumentData", xmlns=_NAMESPACE, n42DocUUID=str(uuid.uuid4()))
    _add(root, RadInstrumentDataCreatorName=_CREATOR)
    instrument = SubElement(root, "RadInstrumentInformation", id="instrument")
    _add(
        instrument,
        RadInstrumentManufacturerName="unknown",
        RadInstrumentModelName="unknown",
        RadInstrumentClassCode="Other",
    )
    _add(
        SubElement(instrument, "RadInstrumentVersion"),
        RadInstrumentComponentName="Software",
        RadInstrumentComponentVersion=_CREATOR,
    )
    detector = SubElement(root, "RadDetectorInformation", id="detector")
    _add(detector, RadDetectorCategoryCode="Gamma", RadDetectorKindCode="Other")
    # The schema demands a calibration; all zeros is the usual way to say that there is none.
    known = spectrum.calibration
    terms = [*fields.shifted(known.coefficients, -_CENTRE)] if known else []
    calibration = SubElement(root, "EnergyCalibration", id="energy")
    if len(terms) > 3:  # the schema allows three coefficients at most
        edges = np.polynomial.polynomial.polyval(np.arange(len(spectrum.counts) + 1), terms)
        _add(calibration, EnergyBoundaryValues=" ".join(map(repr, edges.tolist())))
    else:
        _add(calibration, CoefficientValues=" ".join(map(repr, [*terms, 0.0, 0.0, 0.0][:3])))
    _add_measurement(root, spectrum)
    indent(root)
    document: bytes = tostring(root, encoding="UTF-8", xml_declaration=True)
    return document + b"\n"


def _add_measurement(root: Element, spectrum: Spectrum) -> None:
    measurement = SubElement(root, "RadMeasurement", id="measurement")
    if title := one_line(spectrum.title):
        _add(measurement, Remark=f"{_TITLE} {title}")
    _add(measurement, MeasurementClassCode="Background" if spectrum.background else "Foreground")
    start = spectrum.start or fields.NO_START
    _add(measurement, StartDateTime=start.isoformat().replace("+00:00", "Z"))
    _add(measurement, RealTimeDuration=f"PT{fields.decimal(spectrum.real_s or 0)}S")
    stored = SubElement(
        measurement,
        "Spectrum",
        id="spectrum",
        radDetectorInformationReference="detector",
        energyCalibrationReference="energy",
    )
    _add(stored, LiveTimeDuration=f"PT{fields.decimal(spectrum.live_s or 0)}S")
    data = SubElement(stored, "ChannelData", compressionCode="None")
    data.text = " ".join(map(str, spectrum.counts.tolist()))


def _add(parent: Element, **children: str) -> None:
    for tag, text in children.items():
        SubElement(parent, tag).text = text
