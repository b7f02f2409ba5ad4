"""The fields that all formats share: counts, times, dates and calibration coefficients."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from decimal import Decimal, InvalidOperation

import numpy as np
from numpy.polynomial import Polynomial

from daq.errors import InputError
from daq.files.limits import check_channels
from daq.spectrum import Calibration, Counts, Doubles, Spectrum

MAX_COUNT = 2**63 - 1
KEV_PER_UNIT = {"ev": 1e-3, "kev": 1.0, "mev": 1e3}

NO_START = datetime(1970, 1, 1, tzinfo=UTC)
"""What stands where a format demands a start and none is known."""

_ROUNDING = Decimal("1e-6")
_ABSURD = 1e9
"""For a channel, an energy or a coefficient."""
_DATES = (
    "%m/%d/%Y %m/%d/%y %d/%m/%Y %d/%m/%y %m-%d-%Y %d-%m-%Y %d.%m.%Y %d.%m.%y %Y/%m/%d %Y-%m-%d "
    "%d-%b-%Y %d-%b-%y %B_%d_%Y %b_%d_%Y %d_%B_%Y %d_%b_%Y"
)
_CLOCKS = ("%H:%M:%S", "%H:%M:%S.%f", "%I:%M:%S_%p", "%H:%M", "%I:%M_%p")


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


def round_counts(values: Doubles) -> Counts:
    """Whole counts with the same running sum, for formats that allow rebinned contents."""
    check_channels(len(values))
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() < MAX_COUNT):
        raise InputError("it holds counts that are negative, too large or not numbers")
    whole = np.floor(values)
    carried = np.diff(np.round(np.cumsum(values - whole)), prepend=0)
    return whole.astype(np.int64) + carried.astype(np.int64)


def number(word: object) -> float | None:
    """A finite number with a decimal point or comma, or None."""
    try:
        value = float(str(word).replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def seconds(word: object) -> float | None:
    """A counting time. Programs write zero where they have none."""
    value = number(word)
    return value if value is not None and value > 0 else None


def parse_start(text: str, day_first: bool = False) -> datetime | None:
    """A date and time; one that names no zone is taken as UTC."""
    try:
        start = datetime.fromisoformat(text.strip())
        return start.astimezone(UTC) if start.tzinfo else start.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        pass
    joined = "_".join(text[:100].replace(",", " ").split())
    if ":" not in joined:
        return None
    for date in sorted(_DATES.split(), key=lambda date: day_first and date.startswith("%m")):
        for clock in _CLOCKS:
            try:
                return datetime.strptime(joined, f"{date}_{clock}").replace(tzinfo=UTC)
            except ValueError:
                continue
    return None


def shifted(coefficients: Sequence[float], by: float) -> tuple[float, ...]:
    """The coefficients of p(channel + by)."""
    return tuple(
        sum(
            math.comb(power, low) * coefficient * by ** (power - low)
            for power, coefficient in enumerate(coefficients[low:], low)
        )
        for low in range(len(coefficients))
    )


def stored_calibration(
    words: Sequence[object], channels: int, first: float = 0.0, unit_kev: float = 1.0
) -> Calibration | None:
    """A file's polynomial, in which our channel 0 is at `first`; None for a placeholder."""
    values = [number(word) for word in words[:10]]
    coefficients = [unit_kev * value for value in values if value is not None]
    if len(coefficients) < len(values) or any(abs(value) > _ABSURD for value in coefficients):
        return None
    while coefficients and coefficients[-1] == 0:
        coefficients.pop()
    if len(coefficients) < 2 or coefficients == [0, 1]:
        return None
    calibration = Calibration(shifted(coefficients, first))
    rises = all(calibration.kev_per_channel(part * channels) > 0 for part in (0.1, 0.5, 0.9))
    return calibration if rises else None


def fitted_calibration(
    channels: Sequence[float] | Doubles,
    energies_kev: Sequence[float] | Doubles,
    degree: int,
) -> list[float]:
    """The least-squares coefficients through a file's points; none if they are too few."""
    if len(set(channels)) <= degree or np.abs(np.r_[channels, energies_kev]).max() > _ABSURD:
        return []
    fit, _ = Polynomial.fit(channels, energies_kev, degree, full=True)
    return [float(f"{value:.12g}") for value in fit.convert().coef]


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
