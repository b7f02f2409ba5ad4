"""The XML of BecqMoni, which the RadiaCode and Atom Spectra programs write too."""

from xml.etree.ElementTree import Element

from daq.files import fields, limits
from daq.files.markup import text_of
from daq.files.text import one_line
from daq.spectrum import Spectrum


def read(root: Element) -> list[Spectrum]:
    return limits.collect(
        _spectrum(result, stored)
        for result in root.iter("resultdata")
        for tag in ("energyspectrum", "backgroundenergyspectrum")
        for stored in result.findall(tag)
        if stored.find("spectrum/datapoint") is not None
    )


def _spectrum(result: Element, stored: Element) -> Spectrum:
    counts = fields.parse_counts([point.text or "" for point in stored.iter("datapoint")])
    if declared := fields.number(text_of(stored, "numberofchannels")):
        fields.check_complete(len(counts), int(declared))
    terms = [term.text for term in stored.iterfind("energycalibration/coefficients/coefficient")]
    background = stored.tag != "energyspectrum"
    # A background has a start only where the file gives a second one.
    starts = [start.text or "" for start in result.findall("starttime")] + ["", ""]
    return Spectrum(
        counts,
        fields.seconds(text_of(stored, "livetime")),
        fields.seconds(text_of(stored, "measurementtime")),
        fields.parse_start(starts[background]),
        fields.stored_calibration(terms, len(counts)),
        one_line(text_of(stored, "spectrumname") or text_of(result, "sampleinfo/name")),
        background,
    )
