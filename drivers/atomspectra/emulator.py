"""An Atom Spectra's side of the protocol."""

import struct
import zlib
from typing import Any

from pydantic import Field

from ..emulation import EmulatedAnalyzer
from ..sim import SimOptions
from . import protocol
from .protocol import Frame, Kind

_CHUNK = 64
_OK = "-ok\r\n"
_TOO_SLOW = "Warning: silent mode forced due to low interface speed-ok"


class AtomSpectraEmulatorOptions(SimOptions):
    push_s: float = Field(1.0, ge=0.001)
    """The time between histograms."""
    slow_line: bool = False
    """Refuse to push, as the device does at 115,200 baud or less."""


class AtomSpectraEmulator(EmulatedAnalyzer):
    options_model = AtomSpectraEmulatorOptions
    options: AtomSpectraEmulatorOptions
    channel_counts = (protocol.CHANNELS,)
    not_energy = (protocol.CHANNELS - 1,)

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.tick_s = min(self.tick_s, self.options.push_s)
        self.counting = self._pushes = False
        self._frames = protocol.FrameDecoder()
        self._stop_at_s = float("inf")
        self._push_at_s = 0.0
        self._mode = 0

    def receive(self, data: bytes) -> list[bytes]:
        frames = self._frames.feed(data)
        self.harm += [f"frame {kind:02X}" for kind, _ in frames if kind != Kind.TEXT]
        texts = (payload.decode("latin-1") for kind, payload in frames if kind == Kind.TEXT)
        return [self._answer(text) for text in texts]

    def tick(self, now_s: float) -> list[bytes]:
        super().tick(now_s)
        if not (self._pushes and self.counting and self.heard) or now_s < self._push_at_s:
            return []
        self._push_at_s = max(
            self._push_at_s + self.options.push_s, now_s + self.options.push_s / 2
        )
        self.catch_up()
        pulses = int(self.histogram.sum())
        status = protocol.STATUS.pack(int(self.real_s), 7, int(pulses / max(self.real_s, 1)))
        status += struct.pack("<II", 0, 21 * pulses % (1 << 32))
        return [self._sweep() + Frame(Kind.STATUS, status).encode()]

    def count(self, real_s: float) -> None:
        left_s = max(self._stop_at_s - self.real_s, 0.0)
        super().count(min(real_s, left_s))
        self.counting = real_s < left_s

    def power_cycle(self) -> None:
        super().power_cycle()
        self.counting = False

    def _answer(self, command: str) -> bytes:
        self.catch_up()
        text = _OK
        match command.split():
            case ["-sta", *flags]:
                if "-r" in flags:
                    self.clear()
                seconds = next((float(flag) for flag in flags if flag.isdecimal()), float("inf"))
                self.counting, self._stop_at_s = True, self.real_s + seconds
                self._pushes = "-s" not in flags and not self.options.slow_line
                text = _TOO_SLOW if self.options.slow_line else _OK
            case ["-sto"]:
                self.counting = False
            case ["-rst"]:
                self.clear()
            case ["-sho"]:
                return self._sweep()
            case ["-stt"]:
                text = "collecting" if self.counting else "stopped"
            case ["-mode", "0" | "1" | "2" as mode]:
                self._mode = int(mode)
            case ["-inf"]:
                text = self._tuning()
            case ["-cal"]:
                text = self._registers()
            case _:
                self.harm.append(command)
                text = "-err\r\n"
        return Frame(Kind.TEXT, text.encode()).encode()

    def _sweep(self) -> bytes:
        values = self.histogram.astype("<u4")
        return b"".join(
            Frame(Kind.CHUNK, struct.pack("<H", at) + values[at : at + _CHUNK].tobytes()).encode()
            for at in range(0, protocol.CHANNELS, _CHUNK)
        )

    def _tuning(self) -> str:
        return (
            f"VERSION 13 RISE 8 FALL 12 NOISE 15 F 3000000.00 MAX 30000 HYST 1 MODE {self._mode} "
            f"STEP 1 t {int(self.real_s)} POT 102 POT2 26 T1 {self.simulator.temperature_c:.1f} "
            "T2 OFF T3 OFF OUT 0..0/1 Prise 0 Srise 0 Pfall 0 Sfall 0 TC OFF TCpot OFF "
            f"Tco [{' '.join('0' * 40)}] TP 1000 PileUp [] PileUpThr 8192"
        )

    def _registers(self) -> str:
        calibration = self.simulator.calibration
        terms = [*(calibration.coefficients if calibration else ()), *[0.0] * 5][:5]
        digits = struct.pack(">5d", *terms).hex().upper()
        lines = [digits[at : at + 8] for at in range(0, len(digits), 8)]
        lines += [f"{zlib.crc32(digits.encode()):08X}", *["FFFFFFFF"] * 28, "00001234"]
        return "".join(f"{line}\r\n" for line in lines)
