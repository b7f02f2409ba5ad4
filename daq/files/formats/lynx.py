"""The XML of Canberra's Lynx and Osprey, saved as AVA."""

from collections.abc import Iterator

from daq.files import dates, fields, limits, scales
from daq.files.file import File
from daq.spectrum import Spectrum

_TERMS = "Energy cal. Offset", "Energy cal. Slope", "Energy cal. Quadratic"
_FIRST_CHANNEL = 1


def recognises(file: File) -> bool:
    return file.root.tag == "mcadata"


def read(file: File) -> Iterator[Spectrum]:
    parameters = {each.get("name"): each.get("value") for each in file.root.iter("parameter")}
    terms = [parameters.get(name, 0) for name in _TERMS]
    for stored in file.root.iter("spectrum"):
        counts = fields.parse_counts(limits.words((stored.text or "").replace(",", " ")))
        yield Spectrum(
            counts,
            fields.seconds(stored.get("elapsed_live")),
            fields.seconds(stored.get("elapsed_real")),
            dates.after(dates.NO_START, (fields.number(stored.get("start_time_ms")) or 0) / 1000)
            or dates.parse_start(stored.get("start", "")),
            scales.from_polynomial(terms, len(counts), _FIRST_CHANNEL),
        )
