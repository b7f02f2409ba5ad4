"""The IEC 61455 interchange format: numbered records, each a line that begins with A004."""

import re

from daq.errors import InputError
from daq.files import dates, fields, limits, scales
from daq.files.file import File
from daq.files.text import one_line
from daq.spectrum import MAX_CHANNELS, Calibration, Spectrum

_PREFIX = "A004"
_TIMES, _START, _ENERGY, _DESCRIPTION, _COUNTS = 1, 2, 3, 5, 58
_PAIRS = range(10, 22)
"""Of energy and channel."""
_STAMP = re.compile(r"(\d+/ ?\d+/ ?\d+) +(\d+: ?\d+: ?\d\d?)")
_CHANNEL_WIDTH, _COUNT_WIDTH, _COUNTS_A_RECORD = 6, 10, 5
_MAX_LENGTH = 32 * MAX_CHANNELS
# Fields may touch, so a number ends with the second digit of its exponent.
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[Ee][-+]\d\d(?:\d(?![.\d]))?)?")


def recognises(file: File) -> bool:
    return file.text.lstrip().startswith(_PREFIX) and f"\n{_PREFIX}" in file.text[:400]


def read(file: File) -> list[Spectrum]:
    text = file.text
    if len(text) > _MAX_LENGTH:
        raise InputError(limits.TOO_MANY_CHANNELS)
    lines = [line.lstrip() for line in text.split("\n")]
    records = [line.removeprefix(_PREFIX) for line in lines if line.startswith(_PREFIX)]
    if len(records) <= _COUNTS:
        raise InputError("it is cut off before its counts")
    header = _NUMBER.findall(records[_TIMES])
    if len(header) != 3 or not header[2].isdigit():
        raise InputError("record 2 should hold the live time, real time and number of channels")
    channels = int(header[2][:12])
    limits.check_channels(channels)
    words = [word for record in records[_COUNTS:] for word in _counts(record)]
    # The last record may be filled up with zeros.
    filled = 0 <= len(words) - channels < _COUNTS_A_RECORD
    fields.check_complete(channels if filled else len(words), channels)
    widths = [len(record.rstrip()) - _CHANNEL_WIDTH for record in records[_COUNTS:]]
    if widths[-1] % _COUNT_WIDTH and not any(width % _COUNT_WIDTH for width in widths[:-1]):
        raise InputError("it is cut off in its last record")
    # The second date is the sample's. It may show that a program puts the month first.
    stamps = [
        " ".join(part.replace(" ", "0") for part in stamp)
        for stamp in _STAMP.findall(records[_START][:80])
    ]
    start = stamps[0] if stamps and records[_START][:8].strip() else records[_START][:18]
    return [
        Spectrum(
            fields.parse_counts(words[:channels]),
            fields.seconds(header[0]),
            fields.seconds(header[1]),
            dates.parse_start(start, day_first=True, header=" ".join(stamps)),
            _calibration(records, channels),
            one_line(records[_DESCRIPTION]),
        )
    ]


def _calibration(records: list[str], channels: int) -> Calibration | None:
    if stated := scales.from_polynomial(_NUMBER.findall(records[_ENERGY]), channels):
        return stated
    values = fields.numbers([word for at in _PAIRS for word in _NUMBER.findall(records[at])[:4]])
    points = list(zip(values[1::2], values[::2], strict=False))
    return scales.from_points(points, channels, most_degree=2)


def _counts(record: str) -> list[str]:
    """The counts that follow a record's channel number."""
    words = record.split()
    if all(len(word) <= _COUNT_WIDTH for word in words):
        return words[1:]
    starts = range(_CHANNEL_WIDTH, len(record.rstrip()), _COUNT_WIDTH)
    return [record[at : at + _COUNT_WIDTH].strip() for at in starts]
