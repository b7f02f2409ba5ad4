"""The IEC 61455 interchange format: numbered records, each a line that begins with A004."""

import re

from daq.errors import InputError
from daq.files import fields, limits
from daq.files.text import one_line
from daq.spectrum import MAX_CHANNELS, Spectrum

_PREFIX = "A004"
_TIMES, _START, _ENERGY, _DESCRIPTION, _COUNTS = 1, 2, 3, 5, 58
_CHANNEL_WIDTH, _COUNT_WIDTH, _COUNTS_A_RECORD = 6, 10, 5
_MAX_LENGTH = 32 * MAX_CHANNELS
# Fields may touch, so a number ends with the second digit of its exponent.
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[Ee][-+]\d\d(?:\d(?![.\d]))?)?")


def recognises(text: str) -> bool:
    return text.lstrip().startswith(_PREFIX) and f"\n{_PREFIX}" in text[:400]


def read(text: str) -> list[Spectrum]:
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
    start = re.match(r"\s*(\d+/ ?\d+/ ?\d+) +(\d+: ?\d+: ?\d\d?)", records[_START])
    stamp = " ".join(part.replace(" ", "0") for part in start.groups()) if start else ""
    return [
        Spectrum(
            fields.parse_counts(words[:channels]),
            fields.seconds(header[0]),
            fields.seconds(header[1]),
            fields.parse_start(stamp, day_first=True),
            fields.stored_calibration(_NUMBER.findall(records[_ENERGY]), channels),
            one_line(records[_DESCRIPTION]),
        )
    ]


def _counts(record: str) -> list[str]:
    """The counts that follow a record's channel number."""
    words = record.split()
    if all(len(word) <= _COUNT_WIDTH for word in words):
        return words[1:]
    starts = range(_CHANNEL_WIDTH, len(record.rstrip()), _COUNT_WIDTH)
    return [record[at : at + _COUNT_WIDTH].strip() for at in starts]
