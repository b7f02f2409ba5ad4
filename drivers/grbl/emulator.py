"""GRBL 1.1h with a stage on its X and Y axes, as far as homing and jogging go."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, Self

from daq.errors import InputError

from ..emulation import Emulator, Server
from . import protocol

_DEFAULTS = {10: 1, 13: 0, 20: 0, 21: 0, 22: 0, 23: 0, 24: 25, 25: 500, 27: 1} | {
    first + axis: value
    for first, value in ((100, 250), (110, 500), (120, 10), (130, 200))
    for axis in range(3)
}
_BOOT_S = 0.05
_REPORTS_AN_OFFSET = 10
_JOG = re.compile(r"\$J=(?:G21|G90|G53)*((?:[XYZ]-?[\d.]+)+)F([\d.]+)")


class GrblEmulator(Emulator):
    """`settings` go by GRBL's numbers. With `reboots`, opening the port restarts the board."""

    tick_s = 0.005

    def __init__(
        self, settings: Mapping[int, float] | None = None, *, reboots: bool = False
    ) -> None:
        self.settings: dict[int, float] = {**_DEFAULTS, **(settings or {})}
        self.reboots = reboots
        self.position_mm = self.y_mm = 0.0
        self.work_offset_mm = 0.0
        self.state = "Alarm" if self.settings[22] else "Idle"
        self.has_switch = True
        self.targets_mm: list[float] = []
        """Along X, of every jog that was accepted."""
        self.moved: Callable[[float], None] = lambda position_mm: None
        """Called with each new position along X, once `y_mm` is up to date too."""
        self._speed = self._feed = 0.0
        self._target_mm = [0.0, 0.0]
        self._braking = self._critical = False
        self._now_s: float | None = None
        self._boots_in_s: float | None = None
        self._line = bytearray()
        self._reports = 0
        self._unasked: list[str] = []

    @classmethod
    def serve(
        cls, link: str | None = None, options: Mapping[str, Any] | None = None, **where: Any
    ) -> Server[Self]:
        """`options` are settings, such as `{"22": 1}` for homing."""
        settings = {}
        for key, value in (options or {}).items():
            number = next((each for each in _DEFAULTS if str(each) == key.lstrip("$")), None)
            if number is None or not isinstance(value, int | float) or not 0 <= value < 1e9:
                known = ", ".join(map(str, _DEFAULTS))
                raise InputError(f"{key}={value}: give a number to one of the settings {known}")
            settings[number] = value
        return Server(cls(settings), link, **where)

    def hit_limit(self) -> None:
        self.state, self._speed, self._critical = "Alarm", 0.0, True
        self._unasked += ["ALARM:1", "[MSG:Reset to continue]"]

    def power_cycle(self) -> None:
        self.position_mm = self.y_mm = self._speed = 0.0
        self.state, self._boots_in_s = "Alarm" if self.settings[22] else "Idle", _BOOT_S

    def connected(self) -> list[bytes]:
        if self.reboots:
            self.power_cycle()
        return []

    def tick(self, now_s: float) -> list[bytes]:
        elapsed_s = 0.0 if self._now_s is None else now_s - self._now_s
        self._now_s = now_s
        if self._boots_in_s is not None:
            self._boots_in_s -= min(elapsed_s, self.tick_s)
            if self._boots_in_s <= 0:
                self._boots_in_s = None
                self._unasked += self._reset()
        elif self.state in ("Jog", "Home"):
            self._advance(elapsed_s)
        lines, self._unasked = self._unasked, []
        return _encoded(lines)

    def receive(self, data: bytes) -> list[bytes]:
        lines: list[str] = []
        for byte in (bytes([each]) for each in data if self._boots_in_s is None):
            if byte == protocol.RESET:
                lines += self._reset()
            elif self._critical or self.state == "Home":
                continue
            elif byte == protocol.STATUS:
                lines.append(self._report())
            elif byte in (protocol.HOLD, protocol.CANCEL_JOG):
                self._braking = self.state == "Jog"
                if byte == protocol.HOLD and self.state == "Idle":
                    self.state = "Hold:0"
            elif byte == b"~":
                self.state = "Idle" if self.state == "Hold:0" else self.state
            elif byte in b"\r\n":
                lines += self._execute(self._line.decode("latin-1").replace(" ", "").upper())
                self._line.clear()
            elif len(self._line) < 128:
                self._line += byte
        return _encoded(lines)

    def _reset(self) -> list[str]:
        alarms = {"Jog": ["ALARM:3"], "Home": ["ALARM:6"]}.get(self.state, [])
        self.state = "Alarm" if alarms or self.state == "Alarm" else "Idle"
        self._speed, self._critical, self._reports = 0.0, False, 0
        self._line.clear()
        unlock = ["[MSG:'$H'|'$X' to unlock]"] if self.state == "Alarm" else []
        return [*alarms, "", "Grbl 1.1h ['$' for help]", *unlock]

    def _execute(self, line: str) -> list[str]:
        if not line:
            return ["ok"]
        if not line.startswith("$"):
            return ["error:20" if self.state == "Idle" else "error:9"]
        if line.startswith("$J="):
            return [self._jog(line)]
        if self.state not in ("Idle", "Alarm"):
            return ["error:8"]
        match line:
            case "$I":
                return ["[VER:1.1h.20190830:]", "[OPT:V,15,128]", "ok"]
            case "$$":
                return [*(f"${key}={value:g}" for key, value in self.settings.items()), "ok"]
            case "$X":
                self.state = "Idle"
                return ["[MSG:Caution: Unlocked]", "ok"]
            case "$H" if self.settings[22]:
                pull_off, towards_low = self.settings[27], int(self.settings[23])
                ends = [self.settings[130 + axis] * (towards_low >> axis & 1) for axis in (0, 1)]
                home = [pull_off - end if end else -pull_off for end in ends]
                self._start("Home", home, self.settings[25])
                return []
        return ["error:5" if line == "$H" else "error:3"]

    def _jog(self, line: str) -> str:
        if self.state not in ("Idle", "Jog"):
            return "error:8"
        try:
            words, feed = match.groups() if (match := _JOG.fullmatch(line)) else ()
            given = {"XYZ".index(w[0]): float(w[1:]) for w in re.findall(r"[XYZ][^XYZ]+", words)}
            feed_mm_min = float(feed)
        except ValueError:
            return "error:16"
        beyond = (not -self.settings[130 + axis] <= at <= 0 for axis, at in given.items())
        if self.settings[20] and any(beyond):
            return "error:15"
        if moving := given.keys() - {2}:
            target = [given.get(axis, at) for axis, at in enumerate((self.position_mm, self.y_mm))]
            self.targets_mm.append(target[0])
            steps = self.settings[100], self.settings[101]
            on_a_step = [round(at * n) / n for at, n in zip(target, steps, strict=True)]
            self._start(
                "Jog", on_a_step, min(feed_mm_min, *(self.settings[110 + n] for n in moving))
            )
        return "ok"

    def _start(self, state: str, target_mm: list[float], feed_mm_min: float) -> None:
        slowest = protocol.SLOWEST_STEPS_A_SECOND / self.settings[100]
        self.state, self._target_mm, self._feed = state, target_mm, max(feed_mm_min / 60, slowest)
        self._braking = False

    def _advance(self, elapsed_s: float) -> None:
        here, acceleration = (self.position_mm, self.y_mm), self.settings[120]
        left_mm = math.dist(here, self._target_mm)
        if self._braking:
            self._speed = max(self._speed - acceleration * elapsed_s, 0.0)
        else:
            stoppable = math.sqrt(2 * acceleration * left_mm)
            self._speed = min(self._speed + acceleration * elapsed_s, self._feed, stoppable)
        arrives = self._speed * elapsed_s >= left_mm
        rest = 0.0 if arrives else 1 - self._speed * elapsed_s / left_mm
        self.position_mm, self.y_mm = (
            to + rest * (at - to) for at, to in zip(here, self._target_mm, strict=True)
        )
        self.moved(self.position_mm)
        if arrives or (self._braking and not self._speed):
            homing, self.state, self._speed = self.state == "Home", "Idle", 0.0
            if homing and not self.has_switch:
                self.state = "Alarm"
                self._unasked += ["ALARM:9", "ok", *self._reset()]
            elif homing:
                self._unasked.append("ok")

    def _report(self) -> str:
        def triple(mm: float, y_mm: float = 0.0) -> str:
            scale, digits = (protocol.MM_AN_INCH, 4) if self.settings[13] else (1, 3)
            return ",".join(f"{each / scale:z.{digits}f}" for each in (mm, y_mm, 0))

        place = f"MPos:{triple(self.position_mm, self.y_mm)}"
        if not int(self.settings[10]) & 1:
            place = f"WPos:{triple(self.position_mm - self.work_offset_mm, self.y_mm)}"
        offset = "" if self._reports % _REPORTS_AN_OFFSET else f"|WCO:{triple(self.work_offset_mm)}"
        self._reports += 1
        return f"<{self.state}|{place}|FS:{60 * self._speed:.0f},0{offset}>"


def _encoded(lines: list[str]) -> list[bytes]:
    return [f"{line}\r\n".encode() for line in lines]
