"""ANSI N42.42-2012, written so that it passes NIST's schema."""

import uuid
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from daq.files import dates, fields, scales
from daq.files.formats.n42 import COEFFICIENTS, TITLE
from daq.files.text import one_line
from daq.spectrum import Calibration, Spectrum

_NAMESPACE = "http://physics.nist.gov/N42/2011/N42"
_TERMS = 3
"""The schema allows no other number of coefficients."""


def write(spectrum: Spectrum) -> bytes:
    root = Element("RadInstrumentData", xmlns=_NAMESPACE, n42DocUUID=str(uuid.uuid4()))
    _add(root, RadInstrumentDataCreatorName=fields.SIGNATURE)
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
        RadInstrumentComponentVersion=fields.SIGNATURE,
    )
    detector = SubElement(root, "RadDetectorInformation", id="detector")
    _add(detector, RadDetectorCategoryCode="Gamma", RadDetectorKindCode="Other")
    _add_calibration(root, spectrum.calibration, len(spectrum.counts))
    _add_measurement(root, spectrum)
    indent(root)
    document: bytes = tostring(root, encoding="UTF-8", xml_declaration=True)
    return document + b"\n"


def _add_calibration(root: Element, scale: Calibration | None, channels: int) -> None:
    stored = SubElement(root, "EnergyCalibration", id="energy")
    # The schema demands a calibration; all zeros is the usual way to say that there is none.
    terms = [*scales.shifted(scale.coefficients, -scales.EDGE)] if scale else []
    if scale and (len(terms) > _TERMS or isinstance(scale, scales.TabulatedCalibration)):
        lower = np.arange(channels + 1, dtype=np.float64) - scales.EDGE
        edges = scales.energies_kev(scale, lower)
        # A table ends at the centres of its outer channels.
        if isinstance(scale, scales.TabulatedCalibration):
            edges[0] = 2 * scale.energy_kev(0) - edges[1]
            edges[-1] = 2 * scale.energy_kev(channels - 1) - edges[-2]
        edges = edges.clip(min=0)  # as the schema demands
        _add(stored, Remark=f"{COEFFICIENTS} {scales.our_words(scale)}")
        _add(stored, EnergyBoundaryValues=" ".join(map(repr, edges.tolist())))
    else:
        terms += [0.0] * _TERMS
        _add(stored, CoefficientValues=" ".join(repr(float(term)) for term in terms[:_TERMS]))


def _add_measurement(root: Element, spectrum: Spectrum) -> None:
    measurement = SubElement(root, "RadMeasurement", id="measurement")
    if not spectrum.real_s:
        _add(measurement, Remark=fields.UNKNOWN_REAL)
    _add(measurement, MeasurementClassCode="Background" if spectrum.background else "Foreground")
    start = spectrum.start or dates.NO_START
    _add(measurement, StartDateTime=start.isoformat().replace("+00:00", "Z"))
    real_s = spectrum.real_s or spectrum.live_s or fields.STAND_IN_S
    _add(measurement, RealTimeDuration=f"PT{fields.decimal(real_s)}S")
    stored = SubElement(
        measurement,
        "Spectrum",
        id="spectrum",
        radDetectorInformationReference="detector",
        energyCalibrationReference="energy",
    )
    if title := one_line(spectrum.title):
        _add(stored, Remark=f"{TITLE} {title}")
    _add(stored, LiveTimeDuration=f"PT{fields.decimal(spectrum.live_s or 0)}S")
    data = SubElement(stored, "ChannelData", compressionCode="None")
    data.text = " ".join(map(str, spectrum.counts.tolist()))


def _add(parent: Element, **children: str) -> None:
    for tag, text in children.items():
        SubElement(parent, tag).text = text
