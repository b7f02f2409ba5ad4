"""A DP5's side of the protocol."""

import struct
from typing import Any, Literal

import numpy as np
from pydantic import Field

from daq.spectrum import Counts

from ..emulation import EmulatedAnalyzer
from ..links.usb_loopback import UsbIdentity
from ..sim import SimOptions, Simulator
from . import protocol, settings
from .protocol import Packet, Reply, Request

_REQUEST_GAP_S = 0.1
_PROVOKE_ACK = 0xF100
_SLOT_REQUESTS = (Request.STORE, Request.STORE_CLEAR, Request.FETCH)
_SLOT_CHANNELS = 131_072
_WITH_TEXT = (Request.CONFIGURE, Request.CONFIGURE_FLASH, Request.READ_BACK, Request.ECHO)
_DEFAULTS = settings.unpack(
    b"CLCK=20;TPEA=2.400;TFLA=0.200;TPFA=400;GAIN=3.998;GAIA=3;GAIF=1.0000;MCAE=ON;MCAS=NORM;"
    b"AINP=NEG;THSL=0.500;THFA=5.00;TLLD=OFF;SOFF=OFF;PURE=OFF;SCTC=OFF;PAPZ=OFF;HVSE=800;"
    b"PAPS=ON;TECS=OFF;BOOT=ON;PRET=OFF;PRER=OFF;PREL=OFF;PREC=OFF;PRCL=0;PRCH=8191;INOF=DEF;"
    b"RESL=OFF;RTDE=OFF;RTDS=0;RTDT=0;"
    b"RTDD=0;RTDW=0;BLRM=OFF;BLRD=0;BLRU=0;CUSP=0;PDMD=NORM;GATE=OFF;"
    b"MCSL=0;MCSH=8191;MCST=1.00;GPMC=ON;GPED=RI;GPIN=AUX1;GPME=ON;GPGA=ON;AUO1=ICR;AUO2=ICR;"
    b"CON1=DAC;CON2=AUXOUT2;DACO=OFF;DACF=0;SCOE=RI;SCOT=50;SCOG=1;SCAW=100;SCAI=1;VOLU=OFF;"
)
_RANGES = {
    "GAIN": (0.75, 500),
    "GAIA": (1, 28),
    "GAIF": (0.5, 1.9999),
    "TPEA": (0.05, 102.4),
    "TFLA": (0, 51.2),
    "THSL": (0, 24.9),
    "THFA": (0, 511.93),
    "TLLD": (0, 8191),
    "HVSE": (0, 5000),  # the emulated supply is positive
    "TECS": (0, 299),
    "PRET": (0, 99_999_999.9),
    "PRER": (0, 4_294_967.29),
    "PREL": (0, 4_294_967.29),
    "PRCL": (0, 8191),
    "PRCH": (0, 8191),
}
_BOARD_WARMER_K = 3
_PRESET_BITS = {"PRER": 0x80, "PREL": 0x40, "PREC": 0x10}


class Dp5EmulatorOptions(SimOptions):
    model: Literal["DP5", "PX5", "PX5-HPGe", "DP5G", "MCA8000D", "TB-5", "DP5-X", "Mini-X2"] = (
        "TB-5"
    )
    """The Mini-X2 is the X-ray tube controller that shares the analyzers' USB ids."""
    serial_number: int = Field(1234, ge=0, lt=1 << 31)
    """What the unit reports."""
    overflow: Literal["wrap", "stick"] = "wrap"
    """What a full channel does; Amptek does not say."""


class Dp5Emulator(EmulatedAnalyzer):
    links = ("serial", "udp", "usb")
    options_model = Dp5EmulatorOptions
    options: Dp5EmulatorOptions
    channel_counts = (1024, 256, 512, 2048, 4096, 8192)

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.flash = {**_DEFAULTS, "MCAC": str(len(self.histogram))}
        self.settings = dict(self.flash)
        self.firmware = 0x69
        self.configured = True
        self._rebooted, self._passed_pret = True, False
        self._preset_reached: str | None = None
        self._fast_count = 0.0
        self._slots: dict[int, Packet] = {}
        self._pending = bytearray()
        self._heard_s = 0.0

    def usb_identity(self) -> UsbIdentity:
        return UsbIdentity(*protocol.USB_ID, None, [0x81, 0x02])

    def receive(self, data: bytes) -> list[bytes]:
        now_s, pending, replies = self._now_s or 0.0, self._pending, []
        if self.link == "udp" or now_s - self._heard_s > _REQUEST_GAP_S:
            pending.clear()
        self._heard_s = now_s
        pending += data
        while len(pending) >= 2:
            if not pending.startswith(protocol.SYNC):
                if self.link != "serial":
                    pending.clear()
                    replies.append(Packet(Reply.BAD_SYNC))
                del pending[:1]
                continue
            if len(pending) < protocol.HEADER.size:
                break
            _, pid, length = protocol.HEADER.unpack_from(pending)
            if length > protocol.MAX_REQUEST:
                pending.clear()
                replies.append(Packet(Reply.BAD_LENGTH))
            elif len(pending) >= (size := length + protocol.OVERHEAD):
                request = Packet(pid, bytes(pending[protocol.HEADER.size : size - 2]))
                sound = request.encode() == pending[:size]
                del pending[:size]
                replies.append(self._answer(request) if sound else Packet(Reply.BAD_CHECKSUM))
            else:
                break
        return [reply.encode() for reply in replies]

    def count(self, real_s: float) -> None:
        if not self.configured:
            self.real_s += real_s
            return
        live_share = self.live_s / self.real_s if self.real_s else 1.0
        left_s = {"PRET": self._preset("PRET") - self.real_s}
        left_s["PRER"] = self._preset("PRER") - self.real_s
        if self.options.model == "MCA8000D":
            left_s["PREL"] = (self._preset("PREL") - self.live_s) / live_share
        first = min(left_s, key=left_s.__getitem__)
        drawn = self.simulator.acquire(max(min(real_s, left_s[first]), 0.0))
        self.add(drawn.counts)
        self.real_s += drawn.real_s
        self.live_s += drawn.live_s
        if drawn.live_s:
            self._fast_count += int(drawn.counts.sum()) * (drawn.real_s / drawn.live_s - 1)
        low, high = (int(settings.number(self.settings[name]) or 0) for name in ("PRCL", "PRCH"))
        if left_s[first] <= real_s:
            self.counting, self._preset_reached = False, None if first == "PRET" else first
            if first == "PRET":
                self._passed_pret = True
        elif self.histogram[low + 1 : high].sum() >= self._preset("PREC"):
            self.counting, self._preset_reached = False, "PREC"

    def add(self, counts: Counts) -> None:
        super().add(counts)
        self._fast_count += int(counts.sum())

    def clear(self) -> None:
        super().clear()
        self._fast_count, self._preset_reached, self._passed_pret = 0.0, None, False

    def power_cycle(self) -> None:
        super().power_cycle()
        self.settings, self._rebooted = dict(self.flash), True
        self.counting = self.settings["MCAE"] == "ON"
        model = self.options.model
        boots = model not in ("DP5", "DP5-X") or self.flash["BOOT"] == "ON"
        self.configured = boots and not model.startswith("PX5")
        if model == "PX5-HPGe":
            self.settings["HVSE"] = "OFF"
        self._follow_settings()

    def _preset(self, name: str) -> float:
        if name == "PRET" and self._passed_pret:
            return np.inf
        return settings.number(self.settings[name]) or np.inf

    def _answer(self, request: Packet) -> Packet:
        self.catch_up()
        pid = request.pid
        if 0 <= pid - _PROVOKE_ACK <= 15:
            return Packet(Reply.OK + pid - _PROVOKE_ACK)
        if pid not in list(Request):
            if pid >> 8 in (0x30, 0xF0):
                self.harm.append(f"request {pid:04X}")
            return Packet(Reply.BAD_PID)
        if pid not in _WITH_TEXT and len(request.data) != (2 if pid in _SLOT_REQUESTS else 0):
            return Packet(Reply.BAD_LENGTH)
        if self.options.model == "Mini-X2":
            if pid == Request.STATUS:
                return Packet(Reply.TUBE_STATUS, bytes(protocol.STATUS_SIZE))
            self.harm.append(f"request {pid:04X} to an X-ray tube")
            return Packet(Reply.BAD_PID)
        if Request.SPECTRUM <= pid <= Request.SPECTRUM_STATUS_CLEAR:
            reply = self._spectrum(with_status=pid >= Request.SPECTRUM_STATUS)
            if pid in (Request.SPECTRUM_CLEAR, Request.SPECTRUM_STATUS_CLEAR):
                self.clear()
            return reply
        if pid in _SLOT_REQUESTS:
            return self._use_slot(pid, int.from_bytes(request.data, "big"))
        match pid:
            case Request.STATUS:
                return Packet(Reply.STATUS, self._status())
            case Request.CONFIGURE if self.firmware < 0x68:
                return Packet(Reply.BAD_PID)
            case Request.CONFIGURE | Request.CONFIGURE_FLASH:
                return self._configure(request)
            case Request.READ_BACK:
                known = {**self.settings, "RESC": "?"}
                names = (item.partition("=")[0] for item in _items(request.data))
                text = "".join(f"{name}={known.get(name, '??')};" for name in names)
                return Packet(Reply.READ_BACK, text.encode("latin-1"))
            case Request.ECHO:
                return Packet(Reply.ECHO, request.data)
            case Request.DIAGNOSTICS:
                return Packet(Reply.DIAGNOSTICS, bytes(256))
            case Request.DISCOVERY:
                name = f"Amptek {self.options.model} - S/N {self.options.serial_number}"
                record = b"\x01" + bytes(19) + bytes([127, 0, 0, 1, 255, 0, 0, 0, 0, 0, 0, 0])
                return Packet(Reply.DISCOVERY, record + name.encode() + bytes(4))
            case Request.CLEAR:
                self.clear()
            case Request.ENABLE | Request.DISABLE:
                self.counting = pid == Request.ENABLE and self._preset_reached is None
        return Packet(Reply.OK)

    def _use_slot(self, pid: int, slot: int) -> Packet:
        if slot >= _SLOT_CHANNELS // len(self.histogram):
            return Packet(Reply.BAD_PARAMETER)
        if pid == Request.FETCH:
            return self._slots.get(slot, Packet(Reply.BAD_PARAMETER))
        self._slots[slot] = self._spectrum(with_status=True)
        if pid == Request.STORE_CLEAR:
            self.clear()
        return Packet(Reply.OK)

    def _spectrum(self, with_status: bool) -> Packet:
        shown = self.histogram
        if self.options.overflow == "stick":
            shown = np.minimum(shown, protocol.CHANNEL_WRAP - 1)
        data = shown.astype("<u4").view(np.uint8).reshape(-1, 4)[:, :3].tobytes()
        pid = Reply.SPECTRUM + 1 + 2 * protocol.CHANNEL_COUNTS.index(len(shown))
        return Packet(pid + 1, data + self._status()) if with_status else Packet(pid, data)

    def _status(self) -> bytes:
        model, block = self.options.model, bytearray(protocol.STATUS_SIZE)
        real_ms = round(1000 * self.real_s)
        tenths, milliseconds = divmod(real_ms % protocol.ACCUMULATION_WRAP_MS, 100)
        live_ms = round(1000 * self.live_s) if model == "MCA8000D" else 0
        counters = (round(self._fast_count), int(self.histogram.sum()), 0)
        counters_and_clocks = (*counters, tenths << 8 | milliseconds, live_ms, real_ms)
        struct.pack_into("<6I", block, 0, *(n % protocol.COUNTER_WRAP for n in counters_and_clocks))
        struct.pack_into("<BBI", block, 24, self.firmware, 0x71, self.options.serial_number)
        celsius = self.simulator.temperature_c
        if model not in ("DP5G", "MCA8000D"):
            volts = self.configured * (settings.number(self.settings["HVSE"]) or 0.0)
            struct.pack_into(">hH", block, 30, round(2 * volts), round(10 * (celsius + 273.15)))
        struct.pack_into("b", block, 34, round(min(max(celsius + _BOARD_WARMER_K, -128), 127)))
        block[35] = 0x08 | 0x02 * self.configured | 0x20 * self.counting
        block[35] |= _PRESET_BITS.get(self._preset_reached or "", 0)
        block[36] = 0x20 * self._rebooted | 0x02 * (self.settings["CLCK"] == "80")
        block[37:40] = 7, 0xC0, protocol.MODELS.index(model.removesuffix("-HPGe"))
        block[42] = 0x21 * (model == "PX5-HPGe")
        block[48] = 0x7F
        self._rebooted = False
        return bytes(block)

    def _configure(self, request: Packet) -> Packet:
        reply, self.configured = Packet(Reply.OK), True
        for item in _items(request.data):
            self.harm.append(item)
            if (refusal := self._set(*item.partition("=")[::2])) is not None:
                reply = Packet(refusal, f"{item};".encode("latin-1"))
        if request.pid == Request.CONFIGURE_FLASH:
            self.harm.append("flash written")
            self.flash = dict(self.settings)
        self._follow_settings()
        return reply

    def _set(self, name: str, value: str) -> Reply | None:
        if name == "RESC":
            off = dict.fromkeys(("HVSE", "PAPS", "TECS", "MCAE"), "OFF")
            self.settings, self.counting = {**_DEFAULTS, **off, "MCAC": "1024"}, False
            return None
        if name not in self.settings:
            return Reply.BAD_COMMAND
        number = settings.number(value)
        if name == "MCAC":
            valid = number in protocol.CHANNEL_COUNTS
            self.settings[name] = f"{number if valid else 1024:.0f}"
            return None if valid else Reply.BAD_PARAMETER
        low, high = _RANGES.get(name, (None, 0))
        in_range = low is None or (number is not None and low <= number <= high)
        if not (in_range and 1 <= len(value) <= 10):
            return Reply.BAD_PARAMETER
        if name in ("RTDD", "RTDW") and self.settings["RTDE"] == "OFF":
            return None  # it is taken, and has no effect
        if name == "MCAE":
            self.counting = value == "ON"
        self.settings[name] = f"{number:.3f}" if name in ("GAIN", "TPEA", "TFLA", "THSL") else value
        return None

    def _follow_settings(self) -> None:
        channels = int(self.settings["MCAC"])
        if channels != len(self.histogram):
            changes = {"channels": channels, "pulser_channel": None}
            self.simulator = Simulator(self.simulator.options.model_copy(update=changes))
            self.histogram, self.total = np.zeros((2, channels), np.int64)
            self.clear()
        self.simulator.gain_factor = float(self.settings["GAIN"]) / float(_DEFAULTS["GAIN"])


def _items(data: bytes) -> list[str]:
    return [item for item in data.decode("latin-1").split(";") if item]
