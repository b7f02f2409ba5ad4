"""A RadiaCode's side of its USB protocol, with firmware 4.14."""

import random
import struct
from itertools import groupby
from typing import Any

from ..emulation import EmulatedAnalyzer
from ..links.usb_loopback import UsbIdentity
from ..sim import SimOptions
from . import protocol

_BEGIN, _SET_CLOCK, _VERSION, _STATUS, _HARDWARE_SERIAL, _SIGNATURE = 7, 0xA04, 10, 5, 11, 0x101
_WRITE_REGISTER, _READ_BLOCK, _WRITE_BLOCK = 0x825, 0x826, 0x827
_CONFIGURATION, _SERIAL, _RECORDS, _SPECTRUM, _CALIBRATION, _LONG_TERM = 2, 8, 256, 512, 514, 517
_TIME_REGISTER = 0x504
_OPENING_TIME = -12_800
_SUCCESS, _FAILURE = struct.pack("<I", 1), struct.pack("<I", 0)
_TOP_CPS = 125_000
_DATE = b"Jan 01 2025 12:00:00"


class RadiaCodeEmulatorOptions(SimOptions):
    serial_number: str = "RC-103-000070"
    """The USB serial-number string."""


class RadiaCodeEmulator(EmulatedAnalyzer):
    links = ("usb",)
    options_model = RadiaCodeEmulatorOptions
    options: RadiaCodeEmulatorOptions
    channel_counts = (protocol.CHANNELS,)
    not_energy = (protocol.CHANNELS - 1,)

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        known = self.simulator.calibration
        self.calibration = struct.pack("<3f", *(known.coefficients if known else (0, 0)), 0)
        self.has_temperature_register = True
        self._records = 0

    def count(self, real_s: float) -> None:
        """Beyond its top rate it counts nothing, and its clock runs on."""
        drawn = self.simulator.acquire(real_s)
        self.add(drawn.counts * (drawn.counts.sum() <= _TOP_CPS * drawn.real_s + 1000))
        self.real_s += drawn.real_s

    def usb_identity(self) -> UsbIdentity:
        return UsbIdentity(*protocol.USB_ID, self.options.serial_number, [0x81, 0x01])

    def receive(self, data: bytes) -> list[bytes]:
        message = data[protocol.LENGTH.size :]
        if len(message) < protocol.HEADER_SIZE or data != protocol.frame(message):
            return []
        header, arguments = message[: protocol.HEADER_SIZE], message[protocol.HEADER_SIZE :]
        self.catch_up()
        result = self._answer(int.from_bytes(header[:2], "little"), arguments)
        return [protocol.frame(header + result)]

    def spoil(self, message: bytes, dice: random.Random) -> list[bytes]:
        """USB has its own checksum, so bytes go missing or come unasked, but never change."""
        cut = message[: dice.randrange(len(message))]
        junk = dice.randbytes(dice.randint(1, 40))
        short = protocol.frame(cut[protocol.LENGTH.size :])
        return dice.choice([[], [cut], [short], [b"", message], [junk, message]])

    def _answer(self, command: int, arguments: bytes) -> bytes:
        target = int.from_bytes(arguments[:4], "little")
        if command == _READ_BLOCK:
            block = self._block(target)
            return _FAILURE + bytes(4) if block is None else _SUCCESS + protocol.frame(block)
        if command == _WRITE_BLOCK and target == _SPECTRUM:
            self.clear()
        elif command == _WRITE_BLOCK or (command == _WRITE_REGISTER and target != _TIME_REGISTER):
            self.harm.append(f"{target:#x} written")
            if target == _CALIBRATION and len(arguments[8:]) == len(self.calibration):
                self.calibration = arguments[8:]
        if command == protocol.READ_REGISTERS:
            return self._registers(arguments[4:])
        return {
            _BEGIN: b"",
            _SET_CLOCK: b"",
            _VERSION: b"\0\0\4\0" + _text(_DATE) + b"\x0e\0\4\0" + _text(_DATE + b"\0"),
            _STATUS: struct.pack("<I", 0x02040002),
            _HARDWARE_SERIAL: struct.pack("<4I", 12, 0x0035001C, 0x464B5009, 0x20393153),
            _SIGNATURE: bytes(4) + _text(b"rc-103.bin") + _text(b"RadiaCode RC-103"),
            _WRITE_REGISTER: _SUCCESS,
            _WRITE_BLOCK: _SUCCESS,
        }.get(command, _FAILURE)

    def _registers(self, ids: bytes) -> bytes:
        mask, values = 0, b""
        for bit, at in enumerate(range(0, min(len(ids), 4 * 32), 4)):
            is_temperature = ids[at : at + 4] == struct.pack("<I", protocol.TEMPERATURE_REGISTER)
            mask |= (known := is_temperature and self.has_temperature_register) << bit
            values += struct.pack("<f", self.simulator.temperature_c * known)
        return struct.pack("<I", mask) + values

    def _block(self, block: int) -> bytes | None:
        if block in (_SPECTRUM, _LONG_TERM):
            counts = (self.histogram if block == _SPECTRUM else self.total) % protocol.COUNT_WRAP
            seconds = int(self.real_s if block == _SPECTRUM else self.simulator.time_s)
            return struct.pack("<I", seconds) + self.calibration + compress(counts.tolist())
        if block == _RECORDS:
            rate = self.histogram.sum() / max(self.real_s, 1)
            hundredths = round(100 * min(max(self.simulator.temperature_c, -20), 600)) + 2000
            real_time = self._record(0) + struct.pack("<ffHHHB", rate, 1e-5, 49, 181, 64, 0)
            rare = struct.pack("<IfHHH", int(self.real_s), 0, hundredths, 8750, 0)
            return real_time + self._record(3) + rare
        return {
            _CONFIGURATION: b"SpecFormatVersion=1\n",
            _SERIAL: self.options.serial_number.encode(),
            _CALIBRATION: self.calibration,
        }.get(block)

    def _record(self, group: int) -> bytes:
        self._records += 1
        return struct.pack("<BBBi", (self._records - 1) % 256, 0, group, _OPENING_TIME)


def _text(text: bytes) -> bytes:
    return bytes([len(text)]) + text


def compress(counts: list[int]) -> bytes:
    """Spectrum format 1: runs of zeros, of bytes, and of differences of one to four bytes."""
    items = map(_item, counts, [0, *counts])
    runs = ((kind, [data for _, data in run]) for kind, run in groupby(items, lambda item: item[0]))
    return b"".join(struct.pack("<H", len(run) << 4 | kind) + b"".join(run) for kind, run in runs)


def _item(count: int, previous: int) -> tuple[int, bytes]:
    if count < 256:
        return (1, bytes([count])) if count else (0, b"")
    step = count - previous
    size = next((size for size in (1, 2, 3) if abs(step) < 1 << 8 * size - 1), 4)
    return size + 1, (step % (1 << 8 * size)).to_bytes(size, "little")
