"""Packets, spectra and the status block of firmware 6, after Amptek's Programmer's Guide."""

import struct
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from daq.spectrum import Counts

USB_ID = (0x10C4, 0x842A)
UDP_PORT = 10_001
SYNC = b"\xf5\xfa"
HEADER = struct.Struct(">2sHH")
OVERHEAD = HEADER.size + 2
MAX_REQUEST = 512
STATUS_SIZE = 64
CHANNEL_COUNTS = (256, 512, 1024, 2048, 4096, 8192)
CHANNEL_WRAP = 1 << 24
COUNTER_WRAP = 1 << 32
ACCUMULATION_WRAP_MS = 100 << 24
MODELS = ("DP5", "PX5", "DP5G", "MCA8000D", "TB-5", "DP5-X")

_ZERO_C_K = 273.15
_LONGEST_TEXT = 4096


class Request(IntEnum):
    """PID1 and PID2 as one number."""

    STATUS = 0x0101
    SPECTRUM = 0x0201
    SPECTRUM_CLEAR = 0x0202
    SPECTRUM_STATUS = 0x0203
    SPECTRUM_STATUS_CLEAR = 0x0204
    STORE = 0x0205
    STORE_CLEAR = 0x0206
    FETCH = 0x0207
    DIAGNOSTICS = 0x0305
    DISCOVERY = 0x0307
    CONFIGURE_FLASH = 0x2002
    READ_BACK = 0x2003
    CONFIGURE = 0x2004
    CLEAR = 0xF001
    ENABLE = 0xF002
    DISABLE = 0xF003
    KEEP_SHARED = 0xF020
    KEEP_EXCLUSIVE = 0xF021
    KEEP_LOCKED = 0xF022
    ECHO = 0xF17F


class Reply(IntEnum):
    STATUS = 0x8001
    TUBE_STATUS = 0x8002
    SPECTRUM = 0x8100
    """Plus 1 to 12, for the number of channels and whether a status follows."""
    DIAGNOSTICS = 0x8205
    READ_BACK = 0x8207
    DISCOVERY = 0x8208
    ECHO = 0x8F7F
    OK = 0xFF00
    BAD_SYNC = 0xFF01
    BAD_PID = 0xFF02
    BAD_LENGTH = 0xFF03
    BAD_CHECKSUM = 0xFF04
    BAD_PARAMETER = 0xFF05
    BAD_COMMAND = 0xFF07
    NO_FPGA = 0xFF08
    NO_SUPPLY_BOARD = 0xFF0B
    OK_BUT_WANTED = 0xFF0C
    BUSY = 0xFF0D


ACKS = (Reply.OK, Reply.OK_BUT_WANTED)
SPECTRA_WITH_STATUS = range(Reply.SPECTRUM + 2, Reply.SPECTRUM + 13, 2)
REFUSALS: dict[int, str] = {
    Reply.BAD_SYNC: "the request arrived damaged",
    Reply.BAD_PID: "it does not know the request",
    Reply.BAD_LENGTH: "the request has the wrong length",
    Reply.BAD_CHECKSUM: "the request arrived damaged",
    Reply.BAD_PARAMETER: "bad value",
    Reply.BAD_COMMAND: "unknown setting",
    Reply.NO_FPGA: "its FPGA did not start; switch it off and on",
    Reply.NO_SUPPLY_BOARD: "it has no PC5 supply board for",
    Reply.BUSY: "it is busy with another link; close the program that uses it",
}


@dataclass(frozen=True, slots=True)
class Packet:
    pid: int
    data: bytes = b""

    def encode(self) -> bytes:
        body = HEADER.pack(SYNC, self.pid, len(self.data)) + self.data
        return body + checksum(body)

    @property
    def is_refusal(self) -> bool:
        return self.pid > Reply.OK and self.pid not in ACKS


def checksum(body: bytes) -> bytes:
    return (-int(np.frombuffer(body, np.uint8).sum()) % 65_536).to_bytes(2, "big")


class ReplyDecoder:
    """Finds replies among junk. It never holds more than one packet's worth."""

    def __init__(self) -> None:
        self.buffer = bytearray()
        self.bad_checksums = 0

    def feed(self, data: bytes) -> list[Packet]:
        buffer, packets = self.buffer, list[Packet]()
        buffer += data
        while (start := buffer.find(SYNC)) >= 0:
            del buffer[:start]
            if len(buffer) < HEADER.size:
                return packets
            _, pid, length = HEADER.unpack_from(buffer)
            # Nothing is escaped, so only a header that makes sense is worth waiting on.
            if _is_reply(pid, length):
                if len(buffer) < length + OVERHEAD:
                    return packets
                end = HEADER.size + length
                body = bytes(buffer[:end])
                if checksum(body) == buffer[end : end + 2]:
                    packets.append(Packet(pid, body[HEADER.size :]))
                    del buffer[: end + 2]
                    continue
                self.bad_checksums += 1
            del buffer[: len(SYNC)]
        del buffer[:-1]
        return packets


def _is_reply(pid: int, length: int) -> bool:
    if 1 <= (number := pid - Reply.SPECTRUM) <= 2 * len(CHANNEL_COUNTS):
        return length == 3 * CHANNEL_COUNTS[(number - 1) // 2] + (0 if number % 2 else STATUS_SIZE)
    if pid == Reply.STATUS:
        return length == STATUS_SIZE
    return pid >> 8 in (0x80, 0x82, 0x8F, 0xFF) and length <= _LONGEST_TEXT


def decode_counts(data: bytes) -> Counts:
    octets = np.frombuffer(data, np.uint8).reshape(-1, 3).astype(np.int64)
    return octets[:, 0] | octets[:, 1] << 8 | octets[:, 2] << 16


@dataclass(frozen=True, slots=True)
class Status:
    fast_count: int
    slow_count: int
    accumulation_s: float
    live_s: float | None
    """Only the MCA8000D has a live clock."""
    real_s: float
    firmware: tuple[int, int, int]
    serial_number: str | None
    model: str
    high_voltage_v: float | None
    temperature_c: float
    """The detector's where the model measures it, else the board's."""
    enabled: bool
    preset_reached: str | None
    """The setting whose preset has stopped the run."""
    rebooted: bool
    configured: bool
    """Until it is, its bias, cooler and preamplifier are off."""
    is_hpge: bool


def decode_status(block: bytes) -> Status:
    fast, slow, _, accumulation, live_ms, real_ms, version, _, serial = struct.unpack_from(
        "<6IBBI", block
    )
    half_volts, tenth_kelvins, board_c, run, more, build, _, code = struct.unpack_from(
        ">hHb5B", block, 30
    )
    model = MODELS[code] if code < len(MODELS) else f"DP5 family, type {code}"
    has_supplies = model in ("DP5", "PX5", "DP5-X")
    has_sensor = has_supplies or model == "TB-5"
    detector_k = (tenth_kelvins & 0x0FFF) / 10
    presets = {"PRER": run & 0x80, "PREL": run & 0x40 and model == "MCA8000D", "PREC": run & 0x10}
    return Status(
        fast_count=fast,
        slow_count=slow,
        accumulation_s=((accumulation & 0xFF) + 100 * (accumulation >> 8)) / 1000,
        live_s=live_ms / 1000 if model == "MCA8000D" and version >= 0x67 else None,
        real_s=real_ms / 1000,
        firmware=(version >> 4, version & 0x0F, build & 0x0F),
        serial_number=str(serial) if serial < 1 << 31 else None,
        model=model,
        # Whether a TB-5 measures its supply is not documented, so its zero means nothing.
        high_voltage_v=half_volts / 2 if has_supplies or (model == "TB-5" and half_volts) else None,
        temperature_c=(
            round(detector_k - _ZERO_C_K, 2) if has_sensor and 0 < detector_k < 400 else board_c
        ),
        enabled=bool(run & 0x20),
        preset_reached=next((name for name, reached in presets.items() if reached), None),
        rebooted=bool(more & 0x20),
        configured=bool(run & 0x02) or not has_supplies,
        is_hpge=model == "PX5" and block[42] & 0x0F == 1,
    )
