"""What a monitor keeps across restarts, as JSON.

Later releases must open what this one saves. So a field of any class that is saved here may be
added, with a default, but never renamed or given another meaning without a new version.
"""

from dataclasses import dataclass, field
from functools import cache
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from daq.monitor.energy import EnergyState
from daq.monitor.health import Health
from daq.monitor.track import Track
from daq.monitor.tracker import GainState
from daq.monitor.values import Alarm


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
    return _adapter().dump_json(state)


def load(saved: bytes) -> State:
    try:
        return _adapter().validate_json(saved)
    except ValidationError as error:
        newer = error.errors()[0]["loc"] == ("version",)
        why = "was written by a later release" if newer else "is damaged"
        raise ValueError(f"the monitor's saved state {why}") from None
