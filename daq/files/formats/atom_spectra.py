"""The text of the Atom Spectra app, format 3: one value a line."""

from daq.errors import InputError
from daq.files import dates, doubts, fields, limits, scales
from daq.files.file import File
from daq.files.text import one_line
from daq.spectrum import Spectrum

_SAVED, _TITLE, _SECONDS, _CHANNELS, _DEGREE, _REST = 2, 6, 8, 9, 10, 11


def recognises(file: File) -> bool:
    return file.text[:40].split()[:2] == ["FORMAT:", "3"]


def read(file: File) -> list[Spectrum]:
    lines = file.text.split("\n", _REST)
    if len(lines) <= _REST:
        raise InputError("it is cut off before its counts")
    channels, degree = (int(fields.number(lines[at]) or 0) for at in (_CHANNELS, _DEGREE))
    limits.check_channels(channels)
    if not 0 < degree < scales.MAX_TERMS:
        raise InputError(f"line {_DEGREE + 1} should hold the degree of its calibration")
    words = lines[_REST].split(maxsplit=degree + 1 + channels)
    terms, words = words[: degree + 1], words[degree + 1 :]
    if words[channels:]:
        doubts.note("what follows its first spectrum is left out")
    fields.check_complete(len(words[:channels]), channels)
    real_s, saved_ms = fields.seconds(lines[_SECONDS]), fields.number(lines[_SAVED])
    return [
        Spectrum(
            fields.parse_counts(words[:channels]),
            real_s=real_s,
            start=dates.after(dates.NO_START, saved_ms and saved_ms / 1000 - (real_s or 0)),
            calibration=scales.from_polynomial(terms, channels),
            title=one_line(lines[_TITLE]),
        )
    ]
