"""GRBL 1.1's commands and reports. Lengths are millimetres in machine coordinates."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

BAUD = 115_200
AXES = "XYZ"
STATUS, HOLD, CANCEL_JOG, RESET = b"?", b"!", b"\x85", b"\x18"
SLOWEST_STEPS_A_SECOND = 16e6 / 65_536 / 8
"""Where the step timer of its processor runs out."""
MM_AN_INCH = 25.4

ALARMS = {
    1: "a limit switch was hit",
    2: "the target is beyond the soft limits",
    3: "the controller was reset in motion",
    6: "the controller was reset while homing",
    7: "the door was opened while homing",
    8: "the limit switch stayed closed after homing; check it and $27",
    9: "homing found no switch; GRBL homes Z first unless it is built for fewer axes",
}
ERRORS = {
    3: "it does not know that command",
    5: "homing is not enabled",
    8: "it is not idle",
    9: "it is locked by an alarm",
    15: "the target is beyond the soft limits",
}

_NUMBERS = r"(-?\d+\.\d+(?:,-?\d+\.\d+)*)(?=[|>])"


@dataclass(frozen=True, slots=True)
class Report:
    """A status report, in the units that the controller reports in."""

    state: str
    position: tuple[float, ...]
    is_machine_position: bool
    work_offset: tuple[float, ...] | None


@dataclass(frozen=True, slots=True)
class Axis:
    """What the settings say of one axis."""

    mm_a_reported_unit: float
    step_mm: float
    top_speed_mm_s: float
    travel_mm: tuple[float, float]
    homes: bool
    home_command: str
    homing_s: float

    @property
    def slowest_mm_s(self) -> float:
        return SLOWEST_STEPS_A_SECOND * self.step_mm


def parse_report(line: str) -> Report | None:
    state = re.match(r"<([A-Za-z]+(?::\d)?)\|", line)
    position = re.search(rf"\|([MW])Pos:{_NUMBERS}", line)
    if not (state and position and line.endswith(">")):
        return None
    offset = re.search(rf"\|WCO:{_NUMBERS}", line)
    return Report(
        state[1], _numbers(position[2]), position[1] == "M", _numbers(offset[1]) if offset else None
    )


def parse_axis(lines: Sequence[str], letter: str) -> Axis:
    """From the replies to `$I` and `$$`. Raises ValueError if a setting is missing or absurd."""
    found = (re.match(r"\$(\d+)=(\d+(?:\.\d*)?)", line) for line in lines)
    settings = {int(match[1]): float(match[2]) for match in found if match}
    build = next((line[5:].split(",")[0] for line in lines if line.startswith("[OPT:")), "")
    index = AXES.index(letter)
    for number in (100 + index, 110 + index):
        if not settings.get(number):
            raise ValueError(f"its setting ${number} is missing or 0")
    homes, length = bool(settings.get(22)), settings.get(130 + index, math.inf)
    travel = -math.inf, math.inf
    if homes or settings.get(20):
        # Only a build that zeroes at the switch, with the switch at the low end, counts upward.
        upward = "Z" in build and int(settings.get(23, 0)) >> index & 1
        travel = (0.0, length) if upward else (-length, 0.0)
    # Each axis may search 1.5 times its travel, and then touches its switch again slowly.
    seek_mm = 1.5 * sum(settings.get(130 + each, 0) for each in range(len(AXES)))
    touch_mm = 15 * settings.get(27, 1)
    homing_min = seek_mm / (settings.get(25) or 500) + touch_mm / (settings.get(24) or 25)
    return Axis(
        MM_AN_INCH if settings.get(13) else 1.0,
        1 / settings[100 + index],
        settings[110 + index] / 60,
        travel,
        homes,
        f"$H{letter}" if "H" in build else "$H",
        60 * homing_min + 10,
    )


def jog(letters: str, target_mm: Sequence[float], speed_mm_s: float) -> str:
    """Unlike G1, a jog can be cancelled without a reset, and past a limit it is merely refused."""
    words = "".join(f"{letter}{at:z.3f}" for letter, at in zip(letters, target_mm, strict=True))
    return f"$J=G21G90G53{words}F{60 * speed_mm_s:.3f}"


def _numbers(text: str) -> tuple[float, ...]:
    return tuple(map(float, text.split(",")))
