"""RadiaCode's spectrogram: a row for each interval, of its end, its seconds and its counts."""

import struct
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np

from daq.errors import InputError
from daq.files import dates, doubts, fields, limits, scales
from daq.files.file import File
from daq.files.text import one_line
from daq.spectrum import Calibration, Spectrum

_TOTAL = "Spectrum:"
_SCALE = struct.Struct("<4x3f")
_FILETIME_EPOCH, _FILETIME_PER_S = datetime(1601, 1, 1, tzinfo=UTC), 1e7


def recognises(file: File) -> bool:
    return file.text.startswith("Spectrogram:")


def read(file: File) -> Iterator[Spectrum]:
    limits.check_spectra(file.text.count("\n") - 2)
    first, *rows = file.text.split("\n")
    entries = (cell.partition(":") for cell in first[:4096].split("\t"))
    header = {key: value.strip() for key, _, value in entries}
    channels = int(fields.number(header.get("Channels")) or 0)
    limits.check_channels(channels)
    # The analyzer's own total is from before the recording, and serves only for its scale.
    calibration = _calibration(rows.pop(0), channels) if rows and _TOTAL in rows[0] else None
    if rows and rows[-1]:
        doubts.note("its last row has no end, so it may be cut off")
    for row in filter(str.strip, rows):
        words = row.split(maxsplit=channels + 2)
        if not 2 <= len(words) <= channels + 2:
            raise InputError(f"a row should hold its time, its seconds and up to {channels} counts")
        # Trailing zeros are left off.
        counts = fields.parse_counts(words[2:] or ["0"])
        real_s, end = fields.seconds(words[1]), fields.number(words[0]) or 0.0
        yield Spectrum(
            np.pad(counts, (0, channels - len(counts))),
            real_s=real_s,
            start=dates.after(_FILETIME_EPOCH, end / _FILETIME_PER_S - (real_s or 0)),
            calibration=calibration,
            title=one_line(header["Spectrogram"]),
        )


def _calibration(row: str, channels: int) -> Calibration | None:
    digits = row.removeprefix(_TOTAL)[: 3 * _SCALE.size]
    try:
        return scales.from_polynomial(_SCALE.unpack(bytes.fromhex(digits)), channels)
    except (ValueError, struct.error):
        doubts.unreadable("calibration", digits)
        return None
