"""Takes the device's own histogram, never its event lists, so that a bad line loses nothing.

Switching the output to histograms would write flash. Unless that is allowed, or was done before,
the histogram is asked for.
"""

import time
from collections.abc import Callable

from pydantic import Field, field_validator

from daq.driver import DeviceError, DeviceInfo, Options, Readout
from daq.spectrum import Counts

from ..links.streaming import LISTEN_S, StreamingDriver
from . import protocol

_TRIES = 3
_INFO_EVERY_S = 60.0
_PUSH_OVERDUE_S = 3.0
_USUAL_DEAD_TIME_US = 10.0
_LONGEST_DEAD_TIME_US = 1000.0
_GEIGER_PULSES = 20
_INFO_LABELS = ("Firmware Version", "Runtime", "Average Dead Time", "Temperature", "Supply Voltage")
_SETUP = {
    "set trng off": "Disabled True Random Number Generator",
    "set mode energy": "Enabled energy measuring mode",
    "set out spectrum": "Set serial output mode to spectrum",
}


class OpenGammaOptions(Options):
    write_flash: bool = False
    """Switch the device to energy mode and pushed histograms. It stores both in its flash."""
    ask_every_s: float = Field(1.0, ge=0.001, le=60)
    """How often to ask for the histogram, if the device does not push it."""
    baud: int = Field(2_000_000, ge=300, le=4_000_000)
    """The rate of the hardware UART. USB ignores it."""
    reply_timeout_s: float = Field(1.5, ge=0.001, le=60)
    """After this long, a command is sent again."""

    @field_validator("baud")
    @classmethod
    def _leaves_the_firmware_running(cls, baud: int) -> int:
        if baud == 1200:
            raise ValueError("1200 baud would start the board's boot loader")
        return baud


class OpenGammaDriver(StreamingDriver[OpenGammaOptions]):
    options_model = OpenGammaOptions
    emulator = "daq_drivers.open_gamma.emulator:OpenGammaEmulator"
    example_address = "/dev/ttyACM0"

    def __init__(self, address: str | None, options: OpenGammaOptions) -> None:
        super().__init__(address, options, options.baud)
        self._text, self._witnesses = protocol.TextDecoder(), protocol.Witnesses()
        self._info: dict[str, float | None] = {}
        self._ask_at_s = self._asked_s = self._info_at_s = 0.0

    def identify(self) -> DeviceInfo:
        self._text, self._witnesses = protocol.TextDecoder(), protocol.Witnesses()
        self._info.clear()
        self._ask("read info", lambda _: {"Firmware Version", "Supply Voltage"} <= set(self._info))
        uptime_s = self._info.get("Runtime")
        return DeviceInfo(
            model="Open Gamma Detector",
            latency_s=2 * max(self.options.ask_every_s, 1.0),
            uptime_s=None if uptime_s is None else abs(uptime_s),
        )

    def start(self) -> None:
        if self.options.write_flash:
            for command, confirmation in _SETUP.items():
                self._ask(command, lambda message, start=confirmation: message.startswith(start))
        now_s = time.monotonic()
        self._ask_at_s, self._info_at_s = now_s, now_s + _INFO_EVERY_S

    def listen(self) -> None:
        now_s = time.monotonic()
        if now_s >= self._ask_at_s:
            self.link.write(b"read spectrum\n")
            self._asked_s, self._ask_at_s = now_s, now_s + self.options.reply_timeout_s
        elif now_s >= self._info_at_s:
            self.link.write(b"read info\n")
            self._info_at_s = now_s + _INFO_EVERY_S
        self._receive(min(LISTEN_S, self._ask_at_s - now_s))

    def _receive(self, timeout_s: float) -> list[str]:
        messages, pushed = [], self._text.pushed
        for item in self._text.feed(self.link.read(timeout_s)):
            if not isinstance(item, str):
                self._take(item)
                continue
            messages.append(item)
            label, _, value = item.partition(":")
            if label in _INFO_LABELS:
                self._info[label] = protocol.leading_number(value)
        if self._text.pushed > pushed:
            self._ask_at_s = time.monotonic() + _PUSH_OVERDUE_S
        return messages

    def _take(self, counts: Counts) -> None:
        self._ask_at_s = self._asked_s + self.options.ask_every_s
        if (vouched := self._witnesses.add(counts, time.monotonic())) is None:
            return
        new = counts - self._witnesses.recent[0][0]
        if _GEIGER_PULSES <= new[0] == new.sum() and vouched[0][0] < counts[0]:
            raise DeviceError(
                "the device is in Geiger mode; press its button, or set write_flash = true"
            )
        energies = vouched[0].copy()
        energies[0] = 0  # pulses that could not be measured
        dead_us = self._info.get("Average Dead Time") or _USUAL_DEAD_TIME_US
        readout = Readout(
            counts=energies,
            cumulative=True,
            dead_per_count_s=1e-6 * min(abs(dead_us), _LONGEST_DEAD_TIME_US),
            temperature_c=self._info.get("Temperature"),
            wraps_at=protocol.COUNT_WRAP,
        )
        self.offer(readout, vouched[1])

    def _ask(self, command: str, is_answer: Callable[..., bool]) -> None:
        for _ in range(_TRIES):
            # Ctrl-C first, to abandon whatever another program half typed.
            self.link.write(b"\x03" + command.encode() + b"\n")
            deadline_s = time.monotonic() + self.options.reply_timeout_s
            while (left_s := deadline_s - time.monotonic()) > 0:
                if any(map(is_answer, self._receive(left_s))):
                    return
        raise DeviceError(
            f"no answer to `{command}` from {self.address}; check that it is an Open Gamma "
            "Detector with firmware 4"
        )
