"""The block of registers, and what differs between the two models. No maker's document exists."""

import struct
from dataclasses import dataclass

VENDOR = 0x0A2D
CHANNELS = 1024
BLOCK_BYTES, SPECTRUM_BYTES = 80, 4 * CHANNELS
TICKS_A_SECOND = 50
VOLTS_A_STEP, MOST_VOLTS = 1.25, 1200

WRITE_BLOCK, READ_BLOCK, CLEAR, READ_SPECTRUM = b"\x00", b"\x01", b"\x02", b"\x80"
BEGIN_IMAGE, IMAGE, IS_LOADED, END_IMAGE, CHECK = 0x04, 0x05, 0x06, 0x11, 0x12

# The bits of byte 0.
HISTOGRAM, RUN, LIVE_PRESET, REAL_PRESET = 0x01, 0x02, 0x04, 0x08
STABILIZERS, HIGH_VOLTAGE, PULSE = 0x30, 0x40, 0x80
# Byte 76, and its bits.
ACTIONS, ZERO_TIMERS, MEASURE_VOLTS, FIRST_WRITE = 76, 0x01, 0x04, 0x10

GAIN_ONE, APPLY_GAIN = 2**22, 2**23
_LEVEL_SHIFT, _LEVEL_MASK = 10, 0x3F
"""Higher bits may be shared with the upper level."""
_SETTINGS = 0, 2, 7, *range(16, 28), *range(32, 36), *range(40, 44)
"""Bytes that only a write changes."""


@dataclass(frozen=True, slots=True)
class Model:
    name: str
    product: int
    boot_endpoints: tuple[int, int]
    endpoints: tuple[int, int]
    """Out and in."""
    firmware: str
    pieces: tuple[int, ...]
    md5: str
    first_block: bytes

    @property
    def is_rh(self) -> bool:
        return self.boot_endpoints != self.endpoints

    @property
    def acknowledgement(self) -> bytes:
        return b"" if self.is_rh else b"\x01"

    def boot_request(self, code: int, reply_bytes: int = 2) -> bytes:
        return struct.pack("<HH", code, reply_bytes) if self.is_rh else bytes([code])


def _first_block(status: int, level: int, steps: int, windows: list[int], tail: bytes) -> bytes:
    """Histogram mode, stopped, with no bias, 0.75 µs of shaping, and a fine gain of 0.5."""
    head = bytes([HISTOGRAM, 0, 12, status, 0, 0x30, 0x20, 3])
    middle = struct.pack("<4x3I16x2H12x", 10, GAIN_ONE // 2, level, CHANNELS - 1, steps)
    return head + middle + struct.pack("<3H4x3HI", *windows, 0x40) + b"\0" + tail


ORIGINAL = Model(
    "digiBASE",
    0x000F,
    (0x02, 0x82),
    (0x02, 0x82),
    "digiBase.rbf",
    (61_438, 61_439, 44_088),
    "f1846928a2c233c318e725658e638d6e",
    _first_block(0, 0x1EB0, 600, [506, 469, 432] * 2, b"\x00\x2e\x0b"),
)
RH = Model(
    "digiBASE-RH",
    0x001F,
    (0x01, 0x81),
    (0x08, 0x82),
    "digiBaseRH.rbf",
    (61_424, 14_039),
    "8ef9cdf4eb72d234a8add7afee4963ba",
    _first_block(0x20, 0x2800, 640, [350, 300, 250, 158, 133, 108], b"\x0c\x24\x00"),
)
MODELS = {model.product: model for model in (ORIGINAL, RH)}


@dataclass(frozen=True, slots=True)
class Block:
    data: bytes

    @property
    def is_sound(self) -> bool:
        return (
            len(self.data) == BLOCK_BYTES
            and self._number(40, 2) == CHANNELS - 1
            and self.set_point_v <= MOST_VOLTS
        )

    @property
    def settings(self) -> bytes:
        return bytes(self.data[at] for at in _SETTINGS)

    def has(self, bits: int) -> bool:
        return bool(self.data[0] & bits)

    @property
    def set_point_v(self) -> float:
        return VOLTS_A_STEP * self._number(42, 2)

    @property
    def high_voltage_v(self) -> float:
        return self.set_point_v * self.has(HIGH_VOLTAGE)

    @property
    def fine_gain(self) -> float:
        return self._number(12, 4) / GAIN_ONE

    @property
    def lower_level(self) -> int:
        return self._number(20, 4) >> _LEVEL_SHIFT & _LEVEL_MASK

    @property
    def live_ticks(self) -> int:
        return self._number(28, 4)

    @property
    def real_ticks(self) -> int:
        return self._number(36, 4)

    @property
    def preset_reached(self) -> bool:
        live = self.has(LIVE_PRESET) and self.live_ticks >= self._number(24, 4)
        return live or (self.has(REAL_PRESET) and self.real_ticks >= self._number(32, 4))

    def with_number(self, at: int, size: int, value: int) -> "Block":
        return Block(self.data[:at] + value.to_bytes(size, "little") + self.data[at + size :])

    def switched(self, on: int = 0, off: int = 0, at: int = 0) -> "Block":
        return self.with_number(at, 1, self.data[at] & ~off | on)

    def with_high_voltage(self, volts: float) -> "Block":
        if not volts:
            return self.switched(off=HIGH_VOLTAGE)
        return self.with_number(42, 2, round(volts / VOLTS_A_STEP)).switched(on=HIGH_VOLTAGE)

    def with_fine_gain(self, gain: float) -> "Block":
        return self.with_number(16, 4, round(gain * GAIN_ONE) | APPLY_GAIN)

    def with_lower_level(self, level: int) -> "Block":
        others = self._number(20, 4) & ~(_LEVEL_MASK << _LEVEL_SHIFT)
        return self.with_number(20, 4, others | level << _LEVEL_SHIFT)

    def _number(self, at: int, size: int) -> int:
        return int.from_bytes(self.data[at : at + size], "little")
