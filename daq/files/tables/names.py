"""What the names of a table's columns mean."""

import re
from functools import lru_cache
from typing import Literal

from daq.files.notes.times import UNITS_S
from daq.files.tables.cells import is_number
from daq.files.tables.likeness import FEWEST_CHANNELS

Role = Literal["counts", "channel", "energy", "rate", "other", "unknown"]

BACKGROUND = r"background|bkgd?|bg|bgd|untergrund|fondo?"
# The first match decides, so that "count rate" is a rate and "counts per channel" is counts.
_ROLES: dict[Role, str] = {
    "other": r"err\w*|unc\w*|sigma|std\w*|net|fit\w*|smooth\w*|roi|cumul\w*|resid\w*|width|"
    r"time|zeit",
    "rate": r"rate|cps|cpm|hz|per s\w*|(?:counts?|cts) (?:s|sec|min)|norm\w*",
    "counts": r"counts?|cnts?|cts|entries|events|hits|impulse?s?|pulses|coups|cuentas|conteggi|"
    rf"contagens|z\w{{1,2}}hl\w*|anzahl|ereignisse|импульс\w*|отсч\w*|计数|{BACKGROUND}",
    "energy": r"energ\w*|énergie|[km]?ev|энергия|能量",
    "channel": r"channels?|chan|chn|chnl|ch|bins?|kanal|canal[e]?|canaux|index|adc|канал|道址",
}
WEAK_COUNTS = r"n|y|data|values?|intensity|frequency|freq|spectrum|content|gross"
_VALUE = re.compile(r"[-+0-9][-+0-9.,:/ TZ]*s?")
TIME = r"time\w*|date\w*|datum|zeit|temps|tiempo|время|elapsed|seconds?|minutes?|hours?|t s|t ms"
PULSE_HEIGHT = r"energ\w*|adc|amplitudes?|heights?|charge"
VARIED = (
    r"angle|theta|winkel|delay|distance|abstand|thickness|dicke|position|wavelength|temperature"
)
"""What an experiment varies while it counts."""
_MAX_NAME = 200
_LEYBOLD: dict[str, Role] = {"n": "channel", "N": "counts"}


def has_word(name: str, pattern: str) -> bool:
    name = name[:_MAX_NAME]
    words = re.sub(r"[\W\d_]+", " ", name).lower()
    parted = re.sub(r"[\W\d_]+|(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower()
    return re.search(rf"\b(?:{pattern})\b", f"{words} | {parted}") is not None


@lru_cache(maxsize=4096)
def role(name: str) -> Role:
    if symbol := re.search(r"\b([nN])#[0-9]+$", name):
        return _LEYBOLD[symbol[1]]
    return next((role for role, words in _ROLES.items() if has_word(name, words)), "unknown")


@lru_cache(maxsize=64)
def unit_s(name: str) -> float:
    """Of a column of times: seconds, unless its name says otherwise."""
    return next((s for words, s in UNITS_S.items() if has_word(name, words)), 1)


def names_counts(cells: list[str]) -> bool:
    """Whether a row is a header that names a column of counts or channels."""
    named = any(role(cell) in ("counts", "channel") for cell in cells)
    return named and not any(map(is_number, cells))


def names_anything(names: list[str]) -> bool:
    """Whether a row names a column that a spectrum has, as a row of units does not."""
    kinds = "|".join(_ROLES[role] for role in ("counts", "channel", "energy", "rate"))
    return any(has_word(name, kinds.replace("|[km]?ev", "")) for name in names)


def aligned(cells: list[str], width: int) -> list[str]:
    """A row as one name for each column, or nothing if it cannot be the header."""
    names = [cells[0].lstrip("#%!/ "), *cells[1:]]
    if len(names) > width and not names[0]:
        names.pop(0)
    # Where spaces delimit, a unit stands apart from its name.
    while len(names) > width and (
        units := [at for at, name in enumerate(names) if at and re.match(r"[(\[]", name)]
    ):
        names[units[0] - 1 : units[0] + 1] = [" ".join(names[units[0] - 1 : units[0] + 1])]
    is_title = width == 1 and len(names[0].split()) > 3
    is_note = len(names) == 2 and (names[0].endswith(":") or _VALUE.fullmatch(names[1]))
    if is_title or is_note or "=" in names:
        return []
    return names if len(names) >= width and (len(names) == width or all(names)) else []


def channel_run(names: list[str]) -> range:
    """The columns of a wide table whose names count up from 0 or 1, as in ch0, ch1, ch2."""
    if len(names) < FEWEST_CHANNELS:
        return range(0)
    matches = [re.fullmatch(r"(?i:ch\w*?|c|bin)?[ _]?([0-9]{1,6})", name) for name in names]
    numbers = [int(match[1]) if match else -2 for match in matches]
    first = next((at for at, number in enumerate(numbers) if number in (0, 1)), len(names))
    stop = first + 1
    while stop < len(names) and numbers[stop] == numbers[stop - 1] + 1:
        stop += 1
    return range(first, stop) if stop - first >= max(FEWEST_CHANNELS, len(names) / 2) else range(0)
