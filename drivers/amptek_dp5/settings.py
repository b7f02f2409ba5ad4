"""The driver's options, and the text in which a unit takes and reports its settings."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from daq.driver import Options

from .protocol import CHANNEL_WRAP, OVERHEAD

# A setting of lower rank must reach the unit first.
_RANKS = {"CLCK": 0, "TPEA": 1, "RTDE": 3, "RTDD": 4, "RTDW": 4, "MCAS": 4, "SOFF": 4, "INOF": 4}
_USUAL_RANK = 2
_REFUSED = {
    "RESC": "it would switch off bias, cooling and preamplifier power; name each setting instead",
    "HVSE": "set high_voltage_v instead",
    "MCAC": "set channels instead",
    "MCAE": "the daemon starts and stops counting",
    "SCAI": "single-channel windows are not supported",
}
_EXACT = ("MCAC", "GAIA", "CLCK", "TLLD", "PREC", "PRCL", "PRCH")
_ITEMS_A_PACKET = 16  # keeps the reply to a read-back short, too
_USB_PACKET = 64
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)")


class Dp5Options(Options):
    """With none of these, the unit is used as it is."""

    channels: Literal[256, 512, 1024, 2048, 4096, 8192] | None = None
    """The number of channels to set."""
    high_voltage_v: int | None = Field(None, ge=-5000, le=5000)
    """The bias to set, with its sign; 0 switches it off."""
    restore_high_voltage: bool = False
    """Switch an HPGe's bias on when it is off, as after a power cut. That can ruin a detector
    that has warmed up."""
    settings: dict[str, str] = Field({})
    """Amptek's four-letter settings, such as `{ GAIN = 4.2, PRER = "OFF" }`."""
    write_flash: bool = False
    """Store changed settings in the unit's flash. Firmware before 6.08 knows no other way."""
    clear_at_counts: int = Field(CHANNEL_WRAP // 2, ge=1, le=CHANNEL_WRAP - 1)
    """The unit is cleared, with no loss, when a channel holds this many counts."""
    baud: Literal[115_200, 57_600, 19_200] = 115_200
    """The rate that the unit's RS-232 port is set to."""
    reply_timeout_s: float = Field(1.0, ge=0.001, le=60)
    """After this much silence, a reply is given up and asked for again."""

    @field_validator(
        "settings", mode="before", json_schema_input_type=dict[str, str | float | bool]
    )
    @classmethod
    def _as_text(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {str(name).upper(): _text(value) for name, value in given.items()}

    @model_validator(mode="after")
    def _can_be_sent(self) -> Self:
        for name, value in self.settings.items():
            if name in _REFUSED:
                raise ValueError(f"{name} is not allowed in settings: {_REFUSED[name]}")
            if not re.fullmatch(r"[A-Z0-9]{4}", name):
                raise ValueError(f"the name of a setting has four characters, unlike {name!r}")
            if not re.fullmatch(r"[A-Z0-9.+%-]{1,10}", value):
                raise ValueError(f"{name} needs a word or number of at most 10 characters")
        return self

    def wanted(self) -> dict[str, str]:
        """Every setting, in the order in which the unit must get them."""
        wanted = dict(self.settings)
        if self.channels is not None:
            wanted["MCAC"] = str(self.channels)
        if self.high_voltage_v is not None:
            wanted["HVSE"] = str(self.high_voltage_v or "OFF")
        return dict(sorted(wanted.items(), key=lambda item: _RANKS.get(item[0], _USUAL_RANK)))


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "ON" if value else "OFF"
    return f"{value:.10g}" if isinstance(value, float) else str(value).upper()


def pack(items: Iterable[str]) -> Iterator[bytes]:
    """The data of as many packets as the items need.

    None fills its last USB packet, since a unit may then wait for an empty one.
    """
    waiting = [f"{item};".encode() for item in items]
    while waiting:
        count = min(len(waiting), _ITEMS_A_PACKET)
        while (sum(map(len, waiting[:count])) + OVERHEAD) % _USB_PACKET == 0:
            count -= 1
        yield b"".join(waiting[:count])
        del waiting[:count]


def unpack(data: bytes) -> dict[str, str]:
    items = (item.partition("=") for item in data.decode("ascii", "replace").split(";"))
    return {name.strip(): value.strip() for name, _, value in items if name.strip()}


def number(value: str) -> float | None:
    """A unit suffix is ignored, and OFF is zero."""
    if match := _NUMBER.match(value):
        return float(match[0])
    return 0.0 if value in ("OF", "OFF") else None


def same(sent: str, read: str) -> bool:
    """A unit reformats numbers and shortens words."""
    if number(sent) is not None:
        return number(sent) == number(read)
    return len(read) >= min(len(sent), 2) and (sent.startswith(read) or read.startswith(sent))


def took(name: str, sent: str, read: str) -> bool:
    """Whether `read` is what a unit may make of `sent`, given the steps of its hardware."""
    wanted, found = number(sent), number(read)
    if wanted is None and found is not None and sent in ("AUTO", "DEF", "MAX", "ON"):
        return sent != "ON" or found != 0
    if wanted is None or found is None or name in _EXACT:
        return same(sent, read)
    if name == "HVSE":  # it may come back without its sign
        return math.isclose(abs(wanted), abs(found), rel_tol=0.01, abs_tol=2)
    if name in ("GAIN", "GAIF"):
        return math.isclose(wanted, found, rel_tol=0.01)
    return math.isclose(wanted, found, rel_tol=0.15, abs_tol=0.2)
