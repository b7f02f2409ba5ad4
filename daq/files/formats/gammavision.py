"""The text that ORTEC's GammaVision prints: a header, then rows of a channel and its counts."""

import re

from daq.errors import InputError
from daq.files import fields, limits, notes
from daq.files.file import File
from daq.spectrum import Spectrum

_COUNTS = re.compile(r"^SPECTRUM[ \t]*\n\s{0,200}(?=([0-9]{1,6}):)", re.MULTILINE)
_LABEL = re.compile(r"^[ \t]*+[0-9]++:", re.MULTILINE)
_MAX_HEADER = 65_536


def recognises(file: File) -> bool:
    head = file.text[:_MAX_HEADER]
    return head.lstrip().startswith("ACQUISITION INFORMATION") or bool(_COUNTS.search(head))


def read(file: File) -> list[Spectrum]:
    if (found := _COUNTS.search(file.text[:_MAX_HEADER])) is None:
        raise InputError("it is a report with no counts, or is cut off before them")
    body = file.text[found.end() :]
    limits.check_parts(body, ":", "rows")
    words = limits.words(_LABEL.sub("", body))
    noted = notes.read(file.text[: found.start()].split("\n"))
    fields.check_complete(len(words), noted.channels or len(words))
    if len(words) > 1 and "E" in words[-2] and len(words[-1]) < len(words[-2]):
        raise InputError("it is cut off in its last row")
    scale = noted.scale(len(words), int(found[1]))
    return [noted.applied_to(Spectrum(fields.parse_counts(words), calibration=scale))]
