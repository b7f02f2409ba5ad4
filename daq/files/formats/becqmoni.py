"""The XML of BecqMoni, which the RadiaCode and Atom Spectra programs write too."""

from xml.etree.ElementTree import Element

from daq.files import dates, fields, limits, scales
from daq.files.file import File
from daq.files.markup import text_of
from daq.files.text import one_line
from daq.spectrum import Spectrum


def recognises(file: File) -> bool:
    return file.root.find(".//resultdata//datapoint") is not None


def read(file: File) -> list[Spectrum]:
    return limits.collect(
        _spectrum(result, stored)
        for result in file.root.iter("resultdata")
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
        dates.parse_start(starts[background]),
        scales.from_polynomial(terms, len(counts)),
        one_line(text_of(stored, "spectrumname") or text_of(result, "sampleinfo/name")),
        background,
    )
