"""An Open Gamma Detector's output and command shell, as in firmware 4.3.2."""

import json
from typing import Any, Literal

import numpy as np
from pydantic import Field

from daq.spectrum import Counts

from ..emulation import EmulatedAnalyzer
from ..sim import SimOptions
from . import protocol

_EVENT_BUFFER = 50_000
_LONGEST_COMMAND = 100
_CTRL_C = 3
_SETTINGS = {
    "out": {
        "events": "Set serial output mode to events.",
        "spectrum": "Set serial output mode to spectrum histogram.",
        "off": "Disabled serial outputs.",
    },
    "mode": {"energy": "Enabled energy measuring mode.", "geiger": "Enabled geiger mode."},
    "trng": {"off": "Disabled True Random Number Generator output."},
}


class OpenGammaEmulatorOptions(SimOptions):
    out: Literal["events", "spectrum", "off"] = "events"
    """What the device is set to push."""
    push_s: float = Field(1.0, ge=0.001)
    """The time between pushed lines."""


class OpenGammaEmulator(EmulatedAnalyzer):
    options_model = OpenGammaEmulatorOptions
    options: OpenGammaEmulatorOptions
    channel_counts = (protocol.CHANNELS,)
    not_energy = (0,)

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.tick_s = min(self.tick_s, self.options.push_s)
        self.settings: dict[str, str] = {"out": self.options.out, "mode": "energy", "trng": "off"}
        self._events = np.zeros(protocol.CHANNELS, np.int64)
        self._order = np.random.default_rng(self.options.seed)
        self._typed = ""
        self._push_at_s = self._booted_s = 0.0
        self._pulses = 0

    def receive(self, data: bytes) -> list[bytes]:
        printed = ""
        for byte in data:
            if byte == _CTRL_C:
                printed, self._typed = printed + "^C\r\n> ", ""
            elif byte in b"\r\n":
                command, self._typed = self._typed, ""
                printed += "".join(f"\r\n{line}" for line in self._run(command)) + "\r\n> "
            elif 0x20 <= byte < 0x7F and len(self._typed) < _LONGEST_COMMAND:
                printed, self._typed = printed + chr(byte), self._typed + chr(byte)
        return [printed.encode()] if printed else []

    def tick(self, now_s: float) -> list[bytes]:
        super().tick(now_s)
        if now_s < self._push_at_s:
            return []
        self._push_at_s = max(
            self._push_at_s + self.options.push_s, now_s + self.options.push_s / 2
        )
        self.catch_up()
        waiting, self._events = self._events, np.zeros_like(self._events)
        if not self.heard:
            return []
        numbers = []
        if self.settings["out"] == "spectrum":
            numbers = self._shown()
        elif self.settings["out"] == "events" and waiting.sum() <= _EVENT_BUFFER:
            numbers = self._order.permutation(np.repeat(np.arange(len(waiting)), waiting)).tolist()
        return [f"{';'.join(map(str, numbers))};\r\n".encode()] if numbers else []

    def add(self, counts: Counts) -> None:
        self._pulses += int(counts.sum())
        if self.settings["out"] == "off":
            return
        before = self.histogram.copy()
        if self.settings["mode"] == "geiger":
            self.histogram[0] += counts.sum()
        else:
            super().add(counts)
        self._events += self.histogram - before

    def power_cycle(self) -> None:
        super().power_cycle()
        self._events[:], self._pulses, self._booted_s = 0, 0, self.simulator.time_s

    def _shown(self) -> list[int]:
        shown: list[int] = (self.histogram % protocol.COUNT_WRAP).tolist()
        return shown

    def _run(self, command: str) -> list[str]:
        self.catch_up()
        for name, choices in _SETTINGS.items():
            if command.startswith(f"set {name}"):
                return self._set(name, command.removeprefix(f"set {name}").strip(), choices)
        if command.startswith("read spectrum"):
            hint = "[#] Hint: for Gamma MCA, put a ; in place of each\nline break."
            return ["", f"[#] {protocol.DUMP_HEADING}", *map(str, self._shown()), "", hint]
        if command.startswith("read info"):
            return self._info()
        if command.startswith("read settings"):
            return [*json.dumps(self.settings, indent=2).split("\n"), "[#] Read the settings."]
        if command.startswith("reset spectrum"):
            self.clear()
            return ["[#] Resetting spectrum...", "[#] Successfully reset spectrum!"]
        if command.startswith("reboot"):
            self.power_cycle()
            return ["[#] The connection may drop.", "[#] Rebooting now."]
        return ["Command not found.", "Type 'help' for the commands."] if command else []

    def _set(self, name: str, value: str, choices: dict[str, str]) -> list[str]:
        if value not in choices:
            return [f"[!] Invalid input '{value}'.", f"[!] Must be one of {', '.join(choices)}."]
        if self.settings[name] != value:
            self.settings[name] = value
            self.harm.append(f"flash written: set {name} {value}")
        if name == "mode":
            self._events[:] = 0
        return [f"[#] {choices[value]}"]

    def _info(self) -> list[str]:
        runtime_s, dead_us = self.simulator.time_s - self._booted_s, self.options.dead_time_us
        dead_percent = 1e-4 * dead_us * self._pulses / max(runtime_s, 1e-3)
        return [
            "=========================",
            "-- Open Gamma Detector --",
            "[#] Firmware Version: 4.3.2",
            "=========================",
            f"[#] Runtime: \t\t{runtime_s:.2f} s",
            "[#] Last reset reason: \tpower-on",
            f"[#] Average Dead Time: \t{f'{dead_us:.0f} µs' if self._pulses else 'n/a'}",
            f"[#] Total Dead Time: \t{f'{dead_percent:.2f} %' if self._pulses else 'n/a'}",
            f"[#] Total Pulses: \t{self._pulses % protocol.COUNT_WRAP}",
            f"[#] Temperature: \t{self.simulator.temperature_c:.1f} °C",
            "[#] Supply Voltage: \t5.0 V",
        ]
