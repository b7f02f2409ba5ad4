"""Frames, histogram sweeps and text replies of the Atom Spectra serial protocol."""

import re
import struct
import zlib
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from daq.spectrum import Calibration, Counts

CHANNELS = 8192
# Clients disagree on whether the top five bits belong to a count. Differences taken modulo this
# are right either way.
COUNT_WRAP = 1 << 27
SWEEP_BITS = 338_000
STATUS = struct.Struct("<IHI")
"""Seconds, processor load and rate. Newer firmware appends the rejected pulses, and more."""

_START, _END = b"\xfe", b"\xa5"
_ESCAPED = re.compile(rb"\xfd(.)", re.DOTALL)
_LONGEST_FRAME = 2 * (4 * CHANNELS + 8)
_REGISTERS = 40


class Kind(IntEnum):
    CHUNK = 1
    TEXT = 3
    STATUS = 4


class Frame(NamedTuple):
    kind: int
    payload: bytes

    def encode(self) -> bytes:
        body = bytes([self.kind]) + self.payload
        body += crc(body).to_bytes(2, "little")
        for byte in b"\xfd\xfe\xa5":
            body = body.replace(bytes([byte]), bytes([0xFD, byte ^ 0xFF]))
        return b"\xff" + _START + body + _END


def _crc_of_byte(value: int) -> int:
    for _ in range(8):
        value = value >> 1 ^ (0xA001 if value & 1 else 0)
    return value


_CRC_TABLE = tuple(map(_crc_of_byte, range(256)))


def crc(data: bytes) -> int:
    """CRC-16/MODBUS."""
    value = 0xFFFF
    for byte in data:
        value = value >> 8 ^ _CRC_TABLE[(value ^ byte) & 0xFF]
    return value


class FrameDecoder:
    """Yields the frames whose CRC holds, and forgets everything else."""

    def __init__(self) -> None:
        self.buffer = b""

    def feed(self, data: bytes) -> list[Frame]:
        frames, begun = [], (self.buffer + data).split(_START)[1:]
        for piece in begun:
            escaped, ended, _ = piece.partition(_END)
            if ended:
                body = _ESCAPED.sub(lambda match: bytes([match[1][0] ^ 0xFF]), escaped)
                if len(body) >= 3 and crc(body) == 0:
                    frames.append(Frame(body[0], body[1:-2]))
        unfinished = begun and _END not in begun[-1] and len(begun[-1]) <= _LONGEST_FRAME
        self.buffer = _START + begun[-1] if unfinished else b""
        return frames


class SweepAssembler:
    """Joins chunks into a histogram, but only those that follow one another without a hole."""

    def __init__(self) -> None:
        self.buffer = bytearray()

    def add(self, chunk: bytes) -> None:
        first, values = int.from_bytes(chunk[:2], "little"), chunk[2:]
        if first == 0:
            self.buffer.clear()
        if 4 * first == len(self.buffer) and first + len(values) / 4 <= CHANNELS:
            self.buffer += values
        else:
            self.buffer.clear()

    @property
    def complete(self) -> bool:
        return len(self.buffer) == 4 * CHANNELS

    def take(self) -> Counts | None:
        """The histogram, if it is complete. Either way the next one starts afresh."""
        data, complete = bytes(self.buffer), self.complete
        self.buffer.clear()
        return np.frombuffer(data, "<u4").astype(np.int64) % COUNT_WRAP if complete else None


def decode_status(payload: bytes) -> tuple[int, int] | None:
    """Seconds of acquisition and rejected pulses."""
    if len(payload) < STATUS.size:
        return None
    rejected = payload[STATUS.size : STATUS.size + 4]
    return STATUS.unpack_from(payload)[0], int.from_bytes(rejected, "little") * (len(rejected) == 4)


@dataclass(frozen=True, slots=True)
class Tuning:
    """What we need of the reply to `-inf`."""

    dead_time_s: float
    """For each pulse; 0 on a unit that has lost its tuning."""
    mode: int
    seconds: float | None
    temperature_c: float | None


def decode_tuning(text: bytes) -> Tuning | None:
    if not text.lstrip().startswith(b"VERSION"):
        return None
    pairs = re.findall(rb"(?<!\S)([A-Za-z]\w*)\s+(-?\d{1,12}(?:\.\d+)?)(?!\S)", text)
    values = {name.decode(): float(value) for name, value in pairs}
    samples, rate = values.get("RISE", 0) + values.get("FALL", 0), values.get("F", 0)
    return Tuning(
        dead_time_s=(samples + 1) / rate if 0 < samples < rate / 1000 else 0.0,
        mode=int(values.get("MODE", 0)),
        seconds=values.get("t"),
        temperature_c=next((values[name] for name in ("T1", "T2", "T3") if name in values), None),
    )


def decode_registers(text: bytes) -> tuple[Calibration | None, str | None] | None:
    """The calibration and serial number in a reply to `-cal`."""
    lines = text.split()
    if len(lines) != _REGISTERS or not all(re.fullmatch(rb"[0-9A-Fa-f]{8}", x) for x in lines):
        return None
    digits, serial_number = b"".join(lines[:10]), lines[-1].decode()
    terms = struct.unpack(">5d", bytes.fromhex(digits.decode()))
    calibration = Calibration(terms) if zlib.crc32(digits) == int(lines[10], 16) else None
    return calibration, None if serial_number.upper() in ("00000000", "FFFFFFFF") else serial_number


def decode_acknowledgement(text: bytes) -> bytes | None:
    text = text.strip()
    return text if text == b"ok" or text.endswith((b"-ok", b"-err")) else None
