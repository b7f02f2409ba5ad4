"""ANSI N42.42: both the 2006 and the 2012 edition are read, and the 2012 one is written.

Its calibrations give a channel's lower edge, where ours give the centre.
"""

import re
import uuid
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from daq.errors import InputError
from daq.files import fields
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
# Runs of zeros let a small file unpack into a great deal of memory.
_MAX_TOTAL_CHANNELS = 512 * MAX_CHANNELS


def read(root: Element) -> list[Spectrum]:
    parents = {child: parent for parent in root.iter() for child in parent}
    calibrations = _energy_calibrations(root)
    measured: list[Spectrum] = []
    derived: list[Spectrum] = []
    total = 0
    for data in root.iter("channeldata"):
        lineage = [data]
        while lineage[-1] in parents:
            lineage.append(parents[lineage[-1]])
        if len(lineage) < 2 or not (data.text or text_of(data, "data")).strip():
            continue
        spectrum = _spectrum(data, lineage[1:], calibrations)
        total += len(spectrum.counts)
        if total > _MAX_TOTAL_CHANNELS:
            raise InputError(f"its spectra pass the limit of {_MAX_TOTAL_CHANNELS:,} channels")
        is_derived = any(element.tag in ("deriveddata", "analysisresults") for element in lineage)
        (derived if is_derived else measured).append(spectrum)
    # Neutron counters are stored as spectra of a channel or a few.
    spectra = measured or derived
    return [spectrum for spectrum in spectra if len(spectrum.counts) > 4] or spectra


def _spectrum(data: Element, lineage: list[Element], calibrations: dict[str, Element]) -> Spectrum:
    def inherited(*paths: str) -> str:
        return next(filter(None, (text_of(element, *paths) for element in lineage[:4])), "")

    counts = _counts(data)
    remarks = (remark.text or "" for element in lineage[:2] for remark in element.findall("remark"))
    titles = (remark.removeprefix(_TITLE) for remark in remarks if remark.startswith(_TITLE))
    return Spectrum(
        counts,
        _duration_s(inherited("livetimeduration", "livetime")),
        _duration_s(inherited("realtimeduration", "realtime", "samplerealtime")),
        fields.parse_start(inherited("startdatetime", "starttime")),
        _calibration(_calibration_of(lineage[0], calibrations), len(counts)),
        one_line(next(titles, "")),
        inherited("measurementclasscode", "sourcetype").lower() in _NOT_THE_ITEM,
    )


def _counts(data: Element) -> Counts:
    words = ((data.text or "").strip() or text_of(data, "data")).replace(",", " ").split()
    compression = data.get("compressioncode") or data.get("compression") or ""
    if compression.lower().startswith("counted"):
        words = _with_zeros(words)
    try:
        return fields.parse_counts(words)
    except InputError:
        values = [fields.number(word) for word in words]
        if None in values or min(value or 0 for value in values) < 0:
            raise
        return fields.round_counts(np.array(values))


def _with_zeros(words: list[str]) -> list[str]:
    """Undo CountedZeroes, in which each zero is followed by the length of its run."""
    expanded: list[str] = []
    remaining = iter(words)
    for word in remaining:
        if fields.number(word) != 0:
            expanded.append(word)
            continue
        run = fields.number(next(remaining, "1"))
        if run is None or run < 0:
            raise InputError(f"the run of zeros at channel {len(expanded)} has no valid length")
        fields.check_channels(max(len(expanded) + int(run), 1))
        expanded += ["0"] * int(run)
    return expanded


def _duration_s(text: str) -> float | None:
    match = _DURATION.fullmatch(text.upper())
    if match is None:
        return fields.seconds(text)
    parts = zip(match.groups(), _UNITS_S, strict=True)
    return fields.seconds(sum((fields.number(part) or 0) * unit_s for part, unit_s in parts))


def _is_energy(element: Element) -> bool:
    kind = element.get("type", "energy").lower()
    return element.tag in ("energycalibration", "calibration") and kind == "energy"


def _energy_calibrations(root: Element) -> dict[str, Element]:
    return {element.get("id", ""): element for element in root.iter() if _is_energy(element)}


def _calibration_of(spectrum: Element, calibrations: dict[str, Element]) -> Element | None:
    """The spectrum's own, else the one that it refers to, else the file's only one."""
    names = spectrum.get("energycalibrationreference") or spectrum.get("calibrationids") or ""
    candidates = [child for child in spectrum if _is_energy(child)]
    candidates += [calibrations[name] for name in (names, *names.split()) if name in calibrations]
    if len(calibrations) == 1:
        candidates += calibrations.values()
    return candidates[0] if candidates else None


def _calibration(stored: Element | None, channels: int) -> Calibration | None:
    if stored is None:
        return None
    equation = stored.find("equation")
    model = "polynomial" if equation is None else equation.get("model", "polynomial").lower()
    words = text_of(stored, "coefficientvalues", "equation/coefficients").replace(",", " ").split()
    terms = [fields.number(word) or 0.0 for word in words]
    edges = [fields.number(word) or 0.0 for word in text_of(stored, "energyboundaryvalues").split()]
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
    _add(root, RadInstrumentDataCreatorName="mca-daq")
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
        RadInstrumentComponentVersion="mca-daq",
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
    if spectrum.start:
        _add(measurement, StartDateTime=spectrum.start.isoformat().replace("+00:00", "Z"))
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
