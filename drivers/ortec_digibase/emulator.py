"""A digiBASE's side of its USB protocol."""

import random
from typing import Any, Literal

from ..emulation import EmulatedAnalyzer
from ..links.usb_loopback import UsbIdentity
from ..sim import SimOptions
from . import protocol
from .protocol import ACTIONS, HIGH_VOLTAGE, RUN, Block

_PACKET_BYTES = 64


class DigiBaseEmulatorOptions(SimOptions):
    model: Literal["digiBASE", "digiBASE-RH"] = "digiBASE-RH"
    """They start in different ways."""
    serial_number: str = "4321"
    """The USB serial-number string."""
    running: bool = True
    """Whether it has its firmware and its bias, and counts. Any file of the right size will do."""


class DigiBaseEmulator(EmulatedAnalyzer):
    links = ("usb",)
    options_model = DigiBaseEmulatorOptions
    options: DigiBaseEmulatorOptions
    channel_counts = (protocol.CHANNELS,)

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._model = next(m for m in protocol.MODELS.values() if m.name == self.options.model)
        self.power_cycle()
        self.clears, self.loaded = 0, self.options.running
        if self.loaded:
            first = Block(self._model.first_block).with_fine_gain(0.5)
            self._take(first.switched(on=RUN | HIGH_VOLTAGE))

    def usb_identity(self) -> UsbIdentity:
        endpoints = sorted({*self._model.boot_endpoints, *self._model.endpoints})
        return UsbIdentity(
            protocol.VENDOR, self._model.product, self.options.serial_number, endpoints
        )

    def connected(self) -> list[bytes]:
        self._bad_reads = 2 * self._model.is_rh
        return []

    def power_cycle(self) -> None:
        super().power_cycle()
        self.block, self.loaded, self.counting = Block(bytes(protocol.BLOCK_BYTES)), False, False
        self._image_bytes, self._bad_reads, self._unfinished = 0, 0, b""

    def count(self, real_s: float) -> None:
        if self._shown().preset_reached:
            return
        drawn = self.simulator.acquire(real_s)
        if self.block.high_voltage_v:
            drawn.counts[: self.block.lower_level] = 0
            self.add(drawn.counts)
        self.real_s += drawn.real_s
        self.live_s += drawn.live_s if self.block.high_voltage_v else drawn.real_s

    def receive(self, data: bytes) -> list[bytes]:
        self.catch_up()
        # A transfer that fills its last packet ends only with an empty one.
        if data and not len(data) % _PACKET_BYTES:
            self._unfinished = data
            return []
        data, self._unfinished = self._unfinished + data, b""
        code, done = data[0] if data else None, [self._model.acknowledgement]
        if data == bytes([protocol.BEGIN_IMAGE]) and self._model.is_rh:
            return done
        if code is not None and protocol.BEGIN_IMAGE <= code <= protocol.CHECK:
            return self._boot(code, len(data) - len(self._model.boot_request(code)))
        if not self.loaded:
            return []
        if data == protocol.READ_BLOCK:
            self._bad_reads -= 1
            return [self._shown().data[: 16 if self._bad_reads >= 0 else None]]
        if data == protocol.READ_SPECTRUM:
            return [self.histogram.astype("<u4").tobytes()]
        if data == protocol.CLEAR + bytes(protocol.SPECTRUM_BYTES):
            self.histogram[:] = 0
            self.clears += 1
            return done
        if data.startswith(protocol.WRITE_BLOCK) and len(data) == 1 + protocol.BLOCK_BYTES:
            self._take(Block(data[1:]))
            return done
        return []

    def spoil(self, message: bytes, dice: random.Random) -> list[bytes]:
        """USB changes no byte, but a reply may be lost or short, or a block may come first."""
        short = message[: dice.randrange(len(message) + 1) // 2]
        return dice.choice([[], [short], [self._shown().data, message]])

    def _boot(self, code: int, size: int) -> list[bytes]:
        if code == protocol.BEGIN_IMAGE:
            if self.loaded and self.block.high_voltage_v:
                self.harm.append("the firmware was sent again")
            self.loaded, self._image_bytes = False, 0
        elif code == protocol.IMAGE:
            self._image_bytes += size
            self.loaded = self._image_bytes == sum(self._model.pieces)
        elif code == protocol.CHECK:
            return [bytes(5) + b"\x03"]
        failed = code == protocol.IS_LOADED and not self.loaded
        return [(b"\x04\x80" if failed else bytes(2)) if self._model.is_rh else bytes([not failed])]

    def _take(self, block: Block) -> None:
        if not block.is_sound:
            self.harm.append("a damaged block was written")
        if self.block.high_voltage_v not in (0, block.high_voltage_v):
            self.harm.append(f"the bias went to {block.high_voltage_v:g} V")
        if block.data[ACTIONS] & protocol.ZERO_TIMERS:
            self.real_s = self.live_s = 0.0
        asked = int.from_bytes(block.data[16:20], "little")
        gain = asked & ~protocol.APPLY_GAIN
        in_use = gain if asked != gain else round(self.block.fine_gain * protocol.GAIN_ONE)
        self.block = block.with_number(12, 4, in_use).with_number(16, 4, gain)
        self.simulator.gain_factor = 2 * self.block.fine_gain or 1.0
        self.counting = block.has(RUN)

    def _shown(self) -> Block:
        live, real = (int(protocol.TICKS_A_SECOND * each) for each in (self.live_s, self.real_s))
        block = self.block.with_number(1, 1, 0x0A | self.counting)
        return block.with_number(28, 4, live).with_number(36, 4, real)
