"""What a monitor keeps across restarts, as JSON.

`FORMAT_1` is released and never changes. Saving takes exactly its keys from the monitor's objects,
so renaming an attribute fails at once instead of changing what is stored.
"""

from dataclasses import dataclass, field
from functools import cache
from typing import Any, Literal

from pydantic import TypeAdapter, ValidationError
from pydantic_core import to_json

from daq.alarms import Alarm
from daq.monitor.energy import EnergyState
from daq.monitor.health import Health
from daq.monitor.tally import pack
from daq.monitor.track import Track
from daq.monitor.tracker import GainState


def _floats(names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split(), float)


# Any value may be null. A list holds items of one shape, and the key `str` stands for any name.
_SHIFT, _SCALE = _floats("gain shift"), {"coefficients": [float]}
_LEVELS = dict.fromkeys(("warning", "alarm"), _floats("evidence since") | {"exceeded": bool})
_MEAN = _floats("value err offered_weight offered_moment") | {"closed": bool}
_TRACK = (
    _floats("shape_width anchor home width recent_width fwhm_err growth_percent misfit")
    | _floats("area_per_count area_per_s counts_per_s information")
    | _floats("calm_time calm_percent lost_since lost_s hidden_s")
    | {"position": _MEAN, "log_fwhm": _MEAN, "up": _LEVELS, "down": _LEVELS, "wider": _LEVELS}
    | {"readings": int, "widths": int, "shape_settled": bool}
    | {
        "shape": _floats("below above shelf tail tail_length high_tail high_tail_length resolution")
        | {"background_order": int, "neighbours": [[float]]},
        "last": _floats("position position_err fwhm fwhm_err area area_err significance chi2_ndf")
        | {"reliable": bool},
        "setting": _floats("area_per_s nearby_per_s total_per_s"),
    }
)
_LINE = _floats("channel reference_channel reference_fwhm hint")
_SILENCE = _floats("evidence since elapsed_s recent_counts recent_s") | {"silent": bool}
_ALARM = {"kind": str, "line": str, "severity": int, "acknowledged": bool, "message": str}
FORMAT_1 = _floats("held_until offline_since") | {
    "version": int,
    "channels": int,
    "held": bool,
    "gain": _floats("gain_err first_total")
    | {"warp": _SHIFT, "reference": _floats("total live_s real_s") | {"counts": pack}},
    "energy": {"device": _SCALE, "device_warp": _SHIFT, "sources": [str], "identified": _SCALE},
    "lines": {str: _LINE | {"adopted": bool, "rebased": bool, "track": _TRACK}},
    "health": _floats("dead_percent rate_cps")
    | {"silence": _SILENCE, "dead": _LEVELS, "low": _LEVELS, "high": _LEVELS},
    "alarms": [_floats("time") | _ALARM],
}


@dataclass(slots=True)
class LineState:
    adopted: bool = False
    channel: float | None = None
    reference_channel: float | None = None
    reference_fwhm: float | None = None
    """These three as the configuration last stated them, so that an edit shows."""
    rebased: bool = False
    """A rebase has replaced the stated reference."""
    hint: float | None = None
    """Where it was last seen, at the reference gain, while it awaits a new reference."""
    track: Track | None = None


@dataclass(slots=True)
class State:
    version: Literal[1] = 1
    channels: int = 0
    gain: GainState = field(default_factory=GainState)
    energy: EnergyState = field(default_factory=EnergyState)
    lines: dict[str, LineState] = field(default_factory=dict)
    health: Health = field(default_factory=Health)
    alarms: list[Alarm] = field(default_factory=list)
    held: bool = False
    held_until: float | None = None
    offline_since: float | None = None


@cache
def _adapter() -> TypeAdapter[State]:
    return TypeAdapter(State)


def dump(state: State) -> bytes:
    return to_json(_plain(state, FORMAT_1), inf_nan_mode="null")


def _plain(value: Any, shape: Any) -> Any:
    if value is None or callable(shape):
        return None if value is None else shape(value)
    if isinstance(shape, list):
        return [_plain(item, shape[0]) for item in value]
    if str in shape:
        return {name: _plain(item, shape[str]) for name, item in value.items()}
    return {key: _plain(getattr(value, key), inner) for key, inner in shape.items()}


def load(saved: bytes) -> State:
    try:
        return _adapter().validate_json(saved)
    except ValidationError as error:
        newer = error.errors()[0]["loc"] == ("version",)
        why = "was written by a later release" if newer else "is damaged"
        raise ValueError(f"the monitor's saved state {why}") from None
