"""Requests of the three generations of MCPHA, which give the same codes to different things."""

import struct
from dataclasses import dataclass

PORT = 1001
CLOCK_HZ = 125e6
LONGEST_LIMIT = 2**52 - 1
FULL_CHANNEL = 2**32 - 1
REQUEST = struct.Struct("<Q")
PROBE = 13
"""Generation A answers with its timer. The others choose their oscilloscope's trigger source."""


@dataclass(frozen=True, slots=True)
class Generation:
    name: str
    channels: int
    status_bytes: int
    codes: dict[str, int]


_LATER_CODES = {
    "clear_histogram": 0,
    "clear_timer": 1,
    "decimation": 4,
    "invert": 5,
    "hold_off": 6,
    "lower": 7,
    "upper": 8,
    "limit": 9,
    "run": 10,
    "status": 11,
    "histogram": 12,
}
_FIRST_CODES = {
    "clear_timer": 0,
    "clear_histogram": 1,
    "decimation": 4,
    "invert": 5,
    "hold_off": 8,
    "lower": 9,
    "upper": 10,
    "limit": 11,
    "run": 12,
    "status": 13,
    "histogram": 14,
}
A = Generation("A", 16_384, 8, _FIRST_CODES)
B = Generation("B", 16_384, 36, _LATER_CODES)
C = Generation("C", 4096, 36, _LATER_CODES)


def request(code: int, index: int = 0, value: int = 0) -> bytes:
    """`index` is 0 for the input IN1, and 1 for IN2."""
    return REQUEST.pack(code << 56 | index << 52 | value)


def parse_request(data: bytes | bytearray) -> tuple[int, int, int]:
    (word,) = REQUEST.unpack(data)
    return word >> 56, word >> 52 & 0xF, word & LONGEST_LIMIT


def timer_ticks(status: bytes, index: int) -> int:
    """Generation A sends only the timer that was asked for."""
    return int.from_bytes(status[8 * index if len(status) > 8 else 0 :][:8], "little")
