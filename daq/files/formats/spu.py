"""Spectrum Techniques' SPU: the size, 32-bit counts, texts that begin with their length, and
settings that end with the times."""

import struct

import numpy as np

from daq.errors import InputError
from daq.files import dates, doubts, fields
from daq.files.file import File
from daq.files.text import one_line
from daq.spectrum import Spectrum

_SIZES = [2**power for power in range(8, 15)]
_TITLE, _START = 0, 5
# The last colour of the display, and then whole seconds and hundredths, live and real.
_TIMES = struct.Struct("<5I36x")
_MIN_SETTINGS = 200


def recognises(file: File) -> bool:
    channels = int.from_bytes(file.data[:4], "little")
    return channels in _SIZES and (
        file.suffix == ".spu"
        or bool(dates.CLOCK.search(_texts(file.data[4 + 4 * channels :])[_START]))
    )


def read(file: File) -> list[Spectrum]:
    channels = int.from_bytes(file.data[:4], "little")
    fields.check_complete(min(len(file.data) // 4 - 1, channels), channels)
    settings = file.data[4 + 4 * channels :]
    if len(settings) < _MIN_SETTINGS:
        raise InputError("it is cut off in its settings")
    _, live, live_part, real, real_part = _TIMES.unpack(settings[-_TIMES.size :])
    timed = max(live_part, real_part) < 100 and 0 < live <= real
    if b"\x03keV" in settings:
        doubts.note("its calibration is not read; export the spectrum as CSV to keep it")
    texts = _texts(settings)
    return [
        Spectrum(
            np.frombuffer(file.data, "<u4", channels, 4).astype(np.int64),
            fields.seconds(f"{live}.{live_part:02}") if timed else None,
            fields.seconds(f"{real}.{real_part:02}") if timed else None,
            dates.parse_start(texts[_START]),
            title=one_line(texts[_TITLE]),
        )
    ]


def _texts(data: bytes) -> list[str]:
    texts, at = [], 0
    for _ in range(_START + 1):
        stop = at + 1 + sum(data[at : at + 1])
        texts.append(data[at + 1 : stop].decode(errors="replace"))
        at = stop
    return texts
