"""ORTEC's binary CHN format: a header, 32-bit counts, and an optional trailer."""

import re
import struct

import numpy as np

from daq.errors import InputError
from daq.files import dates, fields, limits, scales
from daq.files.file import File
from daq.files.text import one_line
from daq.spectrum import Spectrum

_MAGIC = b"\xff\xff"
_HEADER = struct.Struct("<6x2sII8s4sHH")
_DATE = re.compile(rb"[ 0-9][0-9][A-Za-z\xc0-\xff]{3}[ 0-9][0-9]")
_TICKS_PER_S = 50
_TRAILER_BYTES = 512
_CALIBRATION_TERMS = {b"\x9b\xff": 2, b"\x9a\xff": 3}  # by trailer type, -101 or -102
_TITLE_AT = 320


def recognises(file: File) -> bool:
    """Firmware begins with the same two bytes, so the date or the size has to fit as well."""
    data = file.data
    if not data.startswith(_MAGIC) or len(data) < _HEADER.size:
        return data.startswith(_MAGIC) and file.suffix == ".chn"
    *_, date, _, _, channels = _HEADER.unpack_from(data)
    spare = len(data) - _HEADER.size - 4 * channels
    if not date.strip(b"\0 0") and file.suffix == ".chn":
        return True
    return bool(_DATE.match(date)) or spare in (0, _TRAILER_BYTES)


def read(file: File) -> list[Spectrum]:
    data = file.data
    if len(data) < _HEADER.size:
        raise InputError("it is cut off in its header")
    second, real, live, date, clock, first, channels = _HEADER.unpack_from(data)
    held = (len(data) - _HEADER.size) // 4
    if channels == 0:  # left out by some programs, and 65,536 does not fit
        channels = held - _TRAILER_BYTES // 4
        if channels < 1 or channels.bit_count() != 1:
            raise InputError("it is cut off, or not a CHN file: it declares no channels")
    limits.check_channels(channels)
    fields.check_complete(min(held, channels), channels)
    counts = np.frombuffer(data, "<u4", channels, _HEADER.size).astype(np.int64)
    trailer = data[_HEADER.size + 4 * channels :]
    terms = _CALIBRATION_TERMS.get(trailer[:2], 0)
    if terms and len(trailer) < _TRAILER_BYTES:
        raise InputError("it is cut off in its trailer")
    coefficients = struct.unpack_from(f"<{terms}f", trailer, 4) if terms else ()
    title = trailer[_TITLE_AT + 1 :][: min(trailer[_TITLE_AT], 63)] if terms else b""
    spectrum = Spectrum(
        counts,
        fields.seconds(live / _TICKS_PER_S),
        fields.seconds(real / _TICKS_PER_S),
        dates.parse_start(_start((date + clock + second).decode("latin-1"))),
        scales.from_polynomial(coefficients, channels, first),
        one_line(title.decode("cp1252", errors="replace")),
    )
    return [fields.without_stored_times(spectrum)]


def _start(stamp: str) -> str:
    """Spell out DDMMMYYcHHMMSS, where c is 1 from the year 2000 on."""
    stamp = stamp.replace("\0", " ")
    if not stamp[2:5].strip(" 0"):
        return ""
    century = "20" if stamp[7] == "1" or stamp[5:7] < "70" else "19"
    clock = ":".join(stamp[at : at + 2].replace(" ", "0") for at in (8, 10, 12))
    return f"{stamp[:2]}-{stamp[2:5]}-{century}{stamp[5:7]} {clock}"
