"""The models, and their reports of up to 31 events."""

import struct
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

CHANNELS = 4096
SLOTS = 31
REPORTS_PER_S = 1000

_EVENTS_ID = 4
_REPORT = struct.Struct(f">B{SLOTS}H")


class Model(NamedTuple):
    name: str
    dead_time_us: float


MODELS = {
    (0x04D8, 0x0011): Model("K102", 10.0),
    (0x04D8, 0x0000): Model("GR1", 10.0),
    (0x04D8, 0x0101): Model("GR1A", 10.0),
    (0x04D8, 0x0100): Model("RadAngel", 10.0),
    (0x2A5A, 0x0050): Model("GR05", 10.0),
    (0x04D8, 0x0022): Model("SIGMA25", 58.13),
    (0x04D8, 0x0023): Model("SIGMA50", 58.13),
    (0x04D8, 0x0030): Model("TN15", 58.13),
}


def decode(report: bytes) -> list[int] | None:
    """The channel of each event, or None if this is no sound event report."""
    if len(report) != _REPORT.size or report[0] != _EVENTS_ID:
        return None
    return [slot >> 4 for slot in takewhile(lambda slot: slot & 1, _REPORT.unpack(report)[1:])]


def encode(channels: Sequence[int]) -> bytes:
    slots = [channel << 4 | 1 for channel in channels]
    return _REPORT.pack(_EVENTS_ID, *slots, *[0] * (SLOTS - len(slots)))
