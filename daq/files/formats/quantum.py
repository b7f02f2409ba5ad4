"""The binary ANS of QuantumMCA, from Oxford Instruments and PGT."""

import struct
from datetime import datetime

import numpy as np

from daq.errors import InputError
from daq.files import dates, fields, limits, scales
from daq.files.file import File
from daq.files.text import one_line
from daq.spectrum import Spectrum

# Title, start in days, real and live time, calibration with its unit, and the last channel.
_HEADER = struct.Struct("<2x72s6xd8xdd312x3f4x3s579xH524x")
_EPOCH = datetime(1899, 12, 30)
_REGION_BYTES = 50


def recognises(file: File) -> bool:
    title = file.data[2:74]
    return file.data[:2] == b"\x04\x00" and (file.suffix == ".ans" or min(title, default=0) >= 32)


def read(file: File) -> list[Spectrum]:
    held = (len(file.data) - _HEADER.size) // 4
    if held < 1:
        raise InputError("it is cut off in its header")
    title, days, real, live, *terms, unit, last = _HEADER.unpack_from(file.data)
    channels = last + 1 if last else 1 << (held.bit_length() - 1)
    limits.check_channels(channels)
    fields.check_complete(min(held, channels), channels)
    if not last and (len(file.data) - _HEADER.size - 4 * channels) % _REGION_BYTES:
        raise InputError("it is cut off in its counts")
    unit_kev = scales.KEV_PER_UNIT.get(unit.decode("latin-1").strip(" \0").lower() or "kev")
    return [
        Spectrum(
            np.frombuffer(file.data, "<u4", channels, _HEADER.size).astype(np.int64),
            fields.seconds(live),
            fields.seconds(real),
            dates.after(_EPOCH, round(86_400 * days, 2) if abs(days) < 1e6 else None),
            scales.from_polynomial(terms, channels, 0, unit_kev) if unit_kev else None,
            one_line(title.decode("cp1252", errors="replace")),
        )
    ]
