"""What a monitor keeps across restarts, as JSON.

The fields of these dataclasses are the keys of format 3. A test holds them to its frozen sample:
to rename one, add a format and a step like `_from_format_1`.
"""

from dataclasses import dataclass, field
from functools import cache
from typing import Any, Literal

from pydantic import ConfigDict, TypeAdapter
from pydantic_core import from_json, to_json

from daq.alarms import Alarm
from daq.monitor.epoch import Epoch
from daq.monitor.gain import GainState
from daq.monitor.line_list import LinesState
from daq.monitor.rates import Rates
from daq.monitor.scale import EnergyScale
from daq.spectrum import Calibration, GainShift


@dataclass(slots=True)
class State:
    __pydantic_config__ = ConfigDict(ser_json_inf_nan="constants")

    version: Literal[3] = 3
    epoch: Epoch = field(default_factory=Epoch)
    gain: GainState = field(default_factory=GainState)
    scale: EnergyScale = field(default_factory=EnergyScale)
    lines: LinesState = field(default_factory=lambda: LinesState({}, {}))
    rates: Rates = field(default_factory=Rates)
    alarms: list[Alarm] = field(default_factory=list)
    held: bool = False
    held_until: float | None = None
    offline_since: float | None = None


@cache
def _adapter() -> TypeAdapter[State]:
    return TypeAdapter(State)


def dump(state: State) -> bytes:
    return _adapter().dump_json(state, warnings=False)


def load(saved: bytes) -> State:
    """Raises ValueError if it cannot be read."""
    try:
        fields = from_json(saved)
        if (version := fields.get("version", 1)) < 3:  # the third only added the points
            saved = to_json(_from_format_1(fields) if version == 1 else fields | {"version": 3})
        if version <= 3:
            return _adapter().validate_json(saved)
    except (ValueError, LookupError, TypeError, AttributeError, ZeroDivisionError):
        raise ValueError("the monitor's saved state is damaged") from None
    raise ValueError("the monitor's saved state was written by a later release")


def _from_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """Its reference gain gives the first channels."""
    gain, energy = old["gain"], old["energy"]
    reference = gain["reference"] and {
        "counts": gain["reference"],
        "first_total": gain["first_total"],
        "drift": gain["warp"],
        "drift_err": gain["gain_err"],
    }
    device = energy["device"] and GainShift(**energy["device_warp"]).carry(
        Calibration(tuple(energy["device"]["coefficients"]))
    )
    return {key: old[key] for key in ("alarms", "held", "held_until", "offline_since")} | {
        "epoch": {"channels": old["channels"]},
        "gain": {"reference": reference},
        "scale": {"given": energy["device"], "given_channels": old["channels"], "device": device},
        "lines": {
            "lines": {name: _line_1(line) for name, line in old["lines"].items()},
            "spare": {},
        },
        "rates": old["health"],
    }


def _line_1(old: dict[str, Any]) -> dict[str, Any]:
    stated = {key: old[key] for key in ("channel", "reference_channel", "reference_fwhm")}
    line = {
        "stated": None if old["adopted"] else stated | {"energy_kev": 0},
        "hint": old["hint"] or old["channel"] or old["reference_channel"],
        "rebased": old["rebased"],
    }
    if not (track := old["track"]):
        return line
    significance = (track["information"] * track["counts_per_s"]) ** 0.5 or 1.0
    place = {"position": track["anchor"], "fwhm": track["width"], "area": track["area_per_s"]}
    return line | {
        "peak": track["last"] | place | {"significance": significance},
        "settled": True,
        "reference": track | {"surroundings": track["setting"]},
    }
