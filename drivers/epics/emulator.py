"""A server's side of Channel Access, for one mca record that nothing else refreshes."""

import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from daq.spectrum import Counts

from ..emulation import EmulatedAnalyzer
from ..sim import SimOptions

_HEADER, _LONG_SIZES = struct.Struct(">4H2I"), struct.Struct(">2I")
_VERSION, _SUBSCRIBE, _WRITE, _SEARCH, _CLEAR, _READ, _CREATE = 0, 1, 4, 6, 12, 15, 18
_WRITE_AND_WAIT, _RIGHTS, _ECHO, _NO_SUCH_NAME = 19, 22, 23, 26
_MINOR_VERSION, _READ_AND_WRITE, _SUCCESS, _BAD_TYPE = 13, 3, 1, 114
_ENUM, _LONG, _DOUBLE = 3, 5, 6
_PLAIN = {1: ">i2", 2: ">f4", _ENUM: ">u2", _LONG: ">i4", _DOUBLE: ">f8"}
_STAMPED = {15: (1, 2), 16: (2, 0), 17: (_ENUM, 2), 19: (_LONG, 0), 20: (_DOUBLE, 4)}
"""Each with its plain type, and the padding after the time stamp."""
_BUTTONS = "READ", "STRT", "STOP", "ERAS", "ERST"
_FIELDS = (
    *("VAL", *_BUTTONS, "ACQG", "MODE", "NACK", "NMAX", "NUSE", "NORD"),
    *("ERTM", "ELTM", "RTIM", "CALO", "CALS", "CALQ"),
)
_SINCE_1990_S = 1e9


class RecordEmulatorOptions(SimOptions):
    record: str = "lab:mca1"
    """Its name."""


class RecordEmulator(EmulatedAnalyzer):
    links = ("tcp",)
    options_model = RecordEmulatorOptions
    options: RecordEmulatorOptions
    channel_counts = (1024, 256, 512, 2048, 4096, 8192, 16_384)

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._pending = bytearray()
        self._shown: Counts = np.zeros(1, np.int64)
        self._read_at_s = _SINCE_1990_S

    def tcp_address(self) -> str:
        return f"ca://{{}}/{self.options.record}"

    def connected(self) -> list[bytes]:
        self._pending.clear()
        return []

    def searched(self, datagram: bytes, port: int) -> bytes:
        found = [
            _message(_SEARCH, port, 0, 0xFFFFFFFF, tag, struct.pack(">H", _MINOR_VERSION))
            for command, _, _, _, tag, name in _requests(bytearray(datagram))
            if command == _SEARCH and self._field(name)
        ]
        return b"".join([_message(_VERSION, 0, _MINOR_VERSION), *found]) if found else b""

    def receive(self, data: bytes) -> list[bytes]:
        self.catch_up()
        self._pending += data
        reply = b"".join(self._answer(*request) for request in _requests(self._pending))
        return [reply] if reply else []

    def clear(self) -> None:
        super().clear()
        self._shown = np.zeros(1, np.int64)

    def _field(self, payload: bytes) -> str | None:
        record, _, field = payload.partition(b"\0")[0].decode("latin-1").partition(".")
        return field or "VAL" if record == self.options.record and field in ("", *_FIELDS) else None

    def _answer(
        self, command: int, kind: int, count: int, one: int, two: int, data: bytes
    ) -> bytes:
        if command == _VERSION:
            return _message(_VERSION, 0, _MINOR_VERSION)
        if command in (_ECHO, _CLEAR):
            return _message(command, 0, 0, one, two)
        if command == _CREATE:
            if (name := self._field(data)) is None:
                return _message(_NO_SUCH_NAME, 0, 0, one)
            native = _DOUBLE if self._value(name).dtype.kind == "f" else _LONG
            room = len(self.histogram) if name == "VAL" else 1
            rights = _message(_RIGHTS, 0, 0, one, _READ_AND_WRITE)
            return rights + _message(_CREATE, native, room, one, _FIELDS.index(name))
        if one >= len(_FIELDS):
            return b""
        if command in (_WRITE, _WRITE_AND_WAIT):
            self._press(_FIELDS[one])
            # Processing ends only when counting does.
            waits = command == _WRITE or self.counting
            return b"" if waits else _message(command, kind, count, _SUCCESS, two)
        if command in (_READ, _SUBSCRIBE):
            return self._reply(command, kind, count, self._value(_FIELDS[one]), two)
        return b""

    def _reply(self, command: int, kind: int, count: int, values: Any, tag: int) -> bytes:
        plain, padding = _STAMPED.get(kind, (kind, None))
        if plain not in _PLAIN or count > len(self.histogram):
            return _message(command, kind, 0, _BAD_TYPE, tag)
        values = np.pad(values, (0, count))[: count or len(values)]
        data = values.astype(_PLAIN[plain]).tobytes()
        if padding is not None:
            seconds, fraction = divmod(self._read_at_s, 1)
            data = struct.pack(">4xII", int(seconds), int(1e9 * fraction)) + bytes(padding) + data
        return _message(command, kind, len(values), _SUCCESS, tag, data)

    def _press(self, field: str) -> None:
        if field != "READ":
            self.harm.append(f"{field} written")
        if field in ("ERAS", "ERST"):
            self.clear()
        if field in ("STRT", "STOP", "ERST"):
            self.counting = field != "STOP"
        if field in ("READ", "STOP"):
            self._shown = self.histogram.copy()
            self._read_at_s += 1e-3

    def _value(self, field: str) -> Any:
        if field == "VAL":
            return self._shown
        known, channels = self.simulator.calibration, len(self.histogram)
        offset, slope = known.coefficients if known else (0.0, 1.0)
        values = {"ACQG": int(self.counting), "NMAX": channels, "NUSE": channels}
        values["NORD"] = len(self._shown)
        reals = {"ERTM": self.real_s, "ELTM": self.live_s, "RTIM": self._read_at_s}
        reals |= {"CALO": offset, "CALS": slope, "CALQ": 0.0}
        return np.array([float(reals[field]) if field in reals else values.get(field, 0)])


def _requests(buffer: bytearray) -> Iterator[tuple[int, int, int, int, int, bytes]]:
    while len(buffer) >= _HEADER.size:
        command, size, kind, count, one, two = _HEADER.unpack_from(buffer)
        if len(buffer) < (end := _HEADER.size + size):
            return
        payload = bytes(buffer[_HEADER.size : end])
        del buffer[:end]
        yield command, kind, count, one, two, payload


def _message(
    command: int, kind: int, count: int, one: int = 0, two: int = 0, payload: bytes = b""
) -> bytes:
    payload += bytes(-len(payload) % 8)
    if len(payload) < 0x4000:
        return _HEADER.pack(command, len(payload), kind, count, one, two) + payload
    header = _HEADER.pack(command, 0xFFFF, kind, 0, one, two)
    return header + _LONG_SIZES.pack(len(payload), count) + payload
