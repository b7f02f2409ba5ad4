"""The fields that all formats share: counts and counting times."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from decimal import Decimal, InvalidOperation

import numpy as np
from numpy.typing import NDArray

from daq.errors import InputError
from daq.files import doubts
from daq.files.limits import check_channels
from daq.spectrum import Counts, Spectrum

MAX_COUNT = 2**63 - 1
SIGNATURE = "mca-daq"
"""In the files that we write, whose every value is meant as it stands."""
STAND_IN_S = 1.0
UNKNOWN_LIVE = "The live time is unknown; the one given only stands in for it."
UNKNOWN_REAL = "The real time is unknown; the one given only stands in for it."

_ROUNDING = Decimal("1e-6")
_CENTURY_S = 3.2e9


def check_complete(found: int, declared: int) -> None:
    if found < declared:
        raise InputError(f"it is cut off: it declares {declared} channels and holds {found}")
    if found > declared:
        raise InputError(f"it declares {declared} channels, but holds {found}")


def parse_counts(
    words: Sequence[str], place: Callable[[int], str] = lambda index: f"channel {index}"
) -> Counts:
    """Exact counts from integers, or from floats that are whole. `place` words an index."""
    check_channels(len(words))
    try:
        counts = np.array(words, dtype=np.int64)
        if counts.min() >= 0:
            return counts
    except (ValueError, OverflowError):
        pass
    values = []
    for index, word in enumerate(words):
        try:
            values.append(_whole(word))
        except InputError as error:
            raise InputError(f"{place(index)}: the count {word[:30]!r} {error}") from None
    return np.array(values, dtype=np.int64)


def _whole(word: str) -> int:
    try:
        value = Decimal(word.replace(",", ".") if re.fullmatch(r"\d+,0{1,2}", word) else word)
    except InvalidOperation:
        raise InputError("is not a number") from None
    if not value.is_finite():
        raise InputError("is not a number")
    if value < 0:
        raise InputError("is negative; the analysis needs raw counts, with nothing subtracted")
    if value > MAX_COUNT:
        raise InputError("does not fit in 64 bits")
    if abs(value - round(value)) > _ROUNDING:
        raise InputError("is not a whole number; the analysis needs raw counts, not rates")
    return round(value)


def round_counts(values: NDArray[np.floating]) -> Counts:
    """Whole counts with the same running sum, for formats that allow rebinned contents."""
    check_channels(len(values))
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() < MAX_COUNT):
        raise InputError("it holds counts that are negative, too large or not numbers")
    values = values.astype(np.float64)
    whole = np.floor(values)
    carried = np.diff(np.round(np.cumsum(values - whole)), prepend=0)
    return whole.astype(np.int64) + carried.astype(np.int64)


def number(word: object) -> float | None:
    """A finite number with a decimal point or comma, or None."""
    try:
        value = float(str(word).replace(",", "."))
    except (ValueError, OverflowError):
        return None
    return value if math.isfinite(value) else None


def numbers(words: Sequence[object]) -> list[float]:
    """Those of the words that are numbers."""
    return [value for value in map(number, words) if value is not None]


def seconds(word: object) -> float | None:
    """A counting time. Programs write zero where they have none."""
    value = number(word)
    if value is not None and value < _CENTURY_S:
        return value if value > 0 else None
    if re.search("[1-9]", str(word)):
        doubts.unreadable("counting time", word)
    return None


def without_stored_times(spectrum: Spectrum) -> Spectrum:
    """Empty channels 0 and 1 where they repeat the counting times, as Canberra's programs do."""
    times = sorted(time for time in (spectrum.live_s, spectrum.real_s) if time)
    if len(times) < 2 or len(spectrum.counts) < 4:
        return spectrum
    stored = np.sort(spectrum.counts[:2])
    if stored[0] == 0 or np.any(np.abs(stored - times) >= 1) or continues(spectrum.counts):
        return spectrum
    counts = spectrum.counts.copy()
    counts[:2] = 0
    return replace(spectrum, counts=counts)


def continues(values: Counts | Sequence[float]) -> bool:
    """Whether the first two values could be counts like the two that follow."""
    head = [float(value) for value in values[:4]]
    return max(head) - min(head) <= 6 * math.sqrt(max(head))


def decimal(value: float) -> str:
    """The shortest digits that read back as the same value, with no exponent."""
    return np.format_float_positional(float(value), trim="-")
