"""Listens to the histogram that the device pushes each second. It is never cleared."""

import time
from collections.abc import Callable
from typing import Literal, TypeVar

from pydantic import Field

from daq.driver import DeviceError, DeviceInfo, Options, Readout
from daq.spectrum import Calibration

from ..links.streaming import LISTEN_S, StreamingDriver
from . import protocol
from .protocol import Frame, Kind

_TRIES = 3
_TEMPERATURE_EVERY_S = 30.0

T = TypeVar("T")


class AtomSpectraOptions(Options):
    baud: Literal[38_400, 115_200, 460_800, 600_000, 921_600] = 600_000
    """The rate that the device is set to."""
    reply_timeout_s: float = Field(2.0, ge=0.001, le=60)
    """After this long, a command is sent again."""


class AtomSpectraDriver(StreamingDriver[AtomSpectraOptions]):
    options_model = AtomSpectraOptions
    emulator = "daq_drivers.atomspectra.emulator:AtomSpectraEmulator"

    def __init__(self, address: str | None, options: AtomSpectraOptions) -> None:
        super().__init__(address, options, options.baud)
        self._frames, self._sweep = protocol.FrameDecoder(), protocol.SweepAssembler()
        self._tuning = protocol.Tuning(0.0, 0, None, None)
        self._calibration: Calibration | None = None
        self._sweep_s = protocol.SWEEP_BITS / options.baud
        self._pushes = True
        self._ask_at_s = 0.0

    def identify(self) -> DeviceInfo:
        self._frames, self._sweep = protocol.FrameDecoder(), protocol.SweepAssembler()
        self._tuning = self._ask("-inf", protocol.decode_tuning)
        self._calibration, serial_number = self._ask("-cal", protocol.decode_registers)
        latency_s = 1.0 + self._sweep_s
        return DeviceInfo(model="Atom Spectra", serial_number=serial_number, latency_s=latency_s)

    def start(self) -> None:
        if self._tuning.mode:
            self._command("-mode 0")
        # On a slow line the device refuses to push, and each histogram must be asked for.
        self._pushes = b"silent" not in self._command("-sta")
        self._ask_at_s = time.monotonic() + _TEMPERATURE_EVERY_S * self._pushes

    def listen(self) -> None:
        if (now_s := time.monotonic()) >= self._ask_at_s:
            self._send("-inf")
            again_s = self.options.reply_timeout_s + 1.5 * self._sweep_s
            self._ask_at_s = now_s + (_TEMPERATURE_EVERY_S if self._pushes else again_s)
        for kind, payload in self._frames.feed(self.link.read(LISTEN_S)):
            if kind == Kind.CHUNK:
                self._sweep.add(payload)
                if self._sweep.complete and not self._pushes:
                    self._finish_sweep(self._tuning.seconds, 0)
                    self._ask_at_s = time.monotonic() + 1.0
            elif kind == Kind.STATUS and self._pushes:
                if status := protocol.decode_status(payload):
                    self._finish_sweep(*status)
            elif kind == Kind.TEXT and (tuning := protocol.decode_tuning(payload)):
                self._tuning = tuning
                if not self._pushes:
                    self._send("-sho")

    def _finish_sweep(self, seconds: float | None, rejected: int) -> None:
        if (counts := self._sweep.take()) is None:
            return
        # The last channel takes every pulse beyond full scale. Those cost time all the same.
        unseen, counts[-1] = rejected + int(counts[-1]), 0
        dead_s = self._tuning.dead_time_s
        readout = Readout(
            counts=counts,
            cumulative=True,
            real_s=seconds,
            live_s=None if seconds is None else max(seconds - unseen * dead_s, 0.0),
            live_estimated=True,
            dead_per_count_s=dead_s,
            temperature_c=self._tuning.temperature_c,
            calibration=self._calibration,
            wraps_at=protocol.COUNT_WRAP,
        )
        self.offer(readout, time.monotonic())

    def _send(self, command: str) -> None:
        self.link.write(Frame(Kind.TEXT, command.encode()).encode())

    def _command(self, command: str) -> bytes:
        if (reply := self._ask(command, protocol.decode_acknowledgement)).endswith(b"-err"):
            raise DeviceError(f"the device at {self.address} refused the command {command}")
        return reply

    def _ask(self, command: str, decode: Callable[[bytes], T | None]) -> T:
        for _ in range(_TRIES):
            self._send(command)
            deadline_s = time.monotonic() + self.options.reply_timeout_s
            while (left_s := deadline_s - time.monotonic()) > 0:
                for kind, payload in self._frames.feed(self.link.read(left_s)):
                    if kind == Kind.TEXT and (reply := decode(payload)) is not None:
                        return reply
        raise DeviceError(
            f"no answer to {command} from {self.address}; check that it is an Atom Spectra, "
            f"set to {self.options.baud} baud"
        )
