"""Tell which of a table's columns, or rows, hold counts, and which hold channels or energies."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from daq.errors import InputError
from daq.files import fields, limits
from daq.files.cells import Row, is_number, plain_numbers
from daq.spectrum import Calibration, Doubles, Spectrum

Role = Literal["counts", "channel", "energy", "rate", "other", "unknown"]

_BACKGROUND = r"background|bkgd?|bg|bgd|untergrund|fondo?"
# The first match decides, so that "count rate" is a rate and "counts per channel" is counts.
_ROLES: dict[Role, str] = {
    "other": r"err\w*|unc\w*|sigma|std\w*|net|fit\w*|smooth\w*|roi|cumul\w*|resid\w*|width|time",
    "rate": r"rate|cps|cpm|hz|per s\w*|(?:counts?|cts) (?:s|sec|min)|norm\w*",
    "counts": r"counts?|cnts?|cts|entries|events|hits|impulse?s?|pulses|coups|cuentas|conteggi|"
    rf"contagens|z\w{{1,2}}hl\w*|anzahl|ereignisse|импульс\w*|отсч\w*|计数|{_BACKGROUND}",
    "energy": r"energ\w*|énergie|[km]?ev|энергия|能量",
    "channel": r"channels?|chan|chn|chnl|ch|bins?|kanal|canal[e]?|canaux|index|adc|канал|道址",
}
_WEAK_COUNTS = r"n|y|data|values?|intensity|frequency|freq|spectrum|content|gross"
_VALUE = re.compile(r"[-+0-9][-+0-9.,:/ TZ]*s?")
_MIN_ROW_CHANNELS = 16
_POSIX_TIMES = 1e9


@dataclass(frozen=True, slots=True, eq=False)
class _Column:
    number: int
    name: str
    role: Role
    words: list[str]
    values: Doubles


def _has_word(name: str, pattern: str) -> bool:
    words = re.sub(r"[\W\d_]+", " ", name).lower()
    parted = re.sub(r"[\W\d_]+|(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower()
    return re.search(rf"\b(?:{pattern})\b", f"{words} | {parted}") is not None


def _role(name: str) -> Role:
    return next((role for role, words in _ROLES.items() if _has_word(name, words)), "unknown")


def names_counts(cells: list[str]) -> bool:
    """Whether a row is a header that names a column of counts or channels."""
    named = any(_role(cell) in ("counts", "channel") for cell in cells)
    return named and not any(map(is_number, cells))


def names_anything(names: list[str]) -> bool:
    """Whether a row names a column that a spectrum has, as a row of units does not."""
    kinds = "|".join(_ROLES[role] for role in ("counts", "channel", "energy", "rate"))
    return any(_has_word(name, kinds.replace("|[km]?ev", "")) for name in names)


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
    if is_title or is_note:
        return []
    return names if len(names) >= width and (len(names) == width or all(names)) else []


def channel_run(names: list[str]) -> range:
    """The columns of a wide table whose names count up from 0 or 1, as in ch0, ch1, ch2."""
    if len(names) < _MIN_ROW_CHANNELS:
        return range(0)
    matches = [re.fullmatch(r"(?i:ch\w*?|c|bin)?[ _]?([0-9]{1,6})", name) for name in names]
    numbers = [int(match[1]) if match else -2 for match in matches]
    first = next((at for at, number in enumerate(numbers) if number in (0, 1)), len(names))
    stop = first + 1
    while stop < len(names) and numbers[stop] == numbers[stop - 1] + 1:
        stop += 1
    return (
        range(first, stop) if stop - first >= max(_MIN_ROW_CHANNELS, len(names) / 2) else range(0)
    )


def spectra(header: list[str], body: list[Row]) -> list[Spectrum]:
    if len(body) > 1 and channel_run(body[0].cells):
        header, body = body[0].cells, body[1:]
    numeric = sorted(frozenset.intersection(*{row.numeric for row in body}))
    if run := channel_run(header):
        return _row_spectra(header, body, [column for column in run if column in numeric])
    named = any(_role(name) in ("channel", "energy") for name in header)
    if len(numeric) >= _MIN_ROW_CHANNELS and not named and _runs_across(body, numeric):
        return _row_spectra([], body, _without_labels(body, numeric))
    limits.check_channels(len(body))
    _check_named_counts(header, body, numeric)
    columns = [_column(number, header, body) for number in numeric]
    if len(columns) == 1 and _numbers_rows(columns[0].values) and body[0].text[-1] in ",;\t":
        raise InputError("the column beside its channel numbers is empty")
    counted = _count_columns(columns)
    if header and _is_ramp(counted[0].values) and not all(_is_ramp(c.values) for c in columns):
        return spectra([], body)  # what looked like a header was a title
    axes = [column for column in columns if column not in counted]
    order = _order(axes, body)
    calibration = _calibration(axes, order)
    return [
        Spectrum(
            fields.parse_counts(column.words, lambda index: f"line {body[index].line}")[order],
            calibration=calibration,
            title=column.name if len(counted) > 1 else "",
            background=len(counted) > 1 and _has_word(column.name, _BACKGROUND),
        )
        for column in counted
    ]


def _check_named_counts(header: list[str], body: list[Row], numeric: list[int]) -> None:
    """Never fall back on another column when the one called counts has holes."""
    named = [at for at, name in enumerate(header) if _role(name) == "counts"]
    if named and not set(named) & set(numeric) and len(header) <= max(len(r.cells) for r in body):
        row = next(row for row in body if named[0] not in row.numeric)
        raise InputError(f"line {row.line} has no number under {header[named[0]]!r}")


def _column(number: int, header: list[str], body: list[Row]) -> _Column:
    name = header[number] if number < len(header) else ""
    words = plain_numbers([row.cells[number] for row in body])
    return _Column(
        number, name, _role(name), words, np.array(words, dtype=np.float64).clip(-1e30, 1e30)
    )


def _is_axis(values: Doubles) -> bool:
    """Whether the values only rise or only fall, or number the rows in some order."""
    steps = np.diff(values)
    monotonic = bool(np.all(steps >= 0) or np.all(steps <= 0))
    return (monotonic and int(np.count_nonzero(steps)) > len(steps) / 5) or _numbers_rows(values)


def _is_ramp(values: Doubles) -> bool:
    """Whether the values lie on a line or a gentle curve, as an axis does and counts never do."""
    steps = np.abs(np.diff(values))
    return len(steps) > 8 and _is_axis(values) and steps.max() <= 2 * steps.mean() + 1


def _numbers_rows(values: Doubles) -> bool:
    return len(values) > 1 and bool(np.mean(np.diff(np.sort(values)) == 1) > 0.9)


def _count_columns(columns: list[_Column]) -> list[_Column]:
    if named := [column for column in columns if column.role == "counts"]:
        return [column for column in named if _is_whole(column)] or named
    if len(columns) == 1 and columns[0].role != "rate":
        only = columns[0]
        # A title such as "Energy spectrum" can stand above a lone column of counts.
        listed_energies = only.role == "energy" and not _is_whole(only)
        if not (listed_energies or (only.role in ("channel", "energy") and _is_axis(only.values))):
            return columns
    unknown = [column for column in columns if column.role == "unknown"]
    if not unknown:
        names = ", ".join(repr(column.name) for column in columns[:6])
        raise InputError(f"none of its columns ({names}) holds raw counts; name one 'counts'")
    candidates = unknown
    for keeps in (
        lambda column: not _numbers_rows(column.values),
        lambda column: not _is_ramp(column.values),
        lambda column: not _is_axis(column.values),
        _is_whole,
        lambda column: np.ptp(column.values) > 0,
        lambda column: _has_word(column.name, _WEAK_COUNTS),
    ):
        candidates = [column for column in candidates if keeps(column)] or candidates
    stems = {re.sub(r"\d+", "", column.name) for column in candidates}
    alike = len(stems) == 1 and candidates[0].name != ""
    if 1 < len(candidates) < _MIN_ROW_CHANNELS and not alike:
        numbers = " and ".join(str(column.number + 1) for column in candidates)
        raise InputError(
            f"columns {numbers} could each be the counts; add a header that names one 'counts'"
        )
    return candidates


def _is_whole(column: _Column) -> bool:
    return bool(np.all(np.abs(column.values - np.round(column.values)) < 1e-6))


def _order(axes: list[_Column], body: list[Row]) -> NDArray[np.intp]:
    """The rows in the order of their channels, none of which may be missing or repeated."""
    ranked = [
        *(axis for axis in axes if axis.role == "channel"),
        *(axis for axis in axes if axis.role == "unknown" and _numbers_rows(axis.values)),
        *(axis for axis in axes if axis.role == "energy" and np.ptp(axis.values) > 0),
        *(axis for axis in axes if axis.role == "unknown" and _is_axis(axis.values)),
    ]
    if not ranked or len(body) < 3:
        return np.arange(len(body))
    axis = ranked[0]
    order = np.argsort(axis.values, kind="stable")
    if np.all(np.diff(axis.values) <= 0):  # rounded energies can tie
        order = np.arange(len(body))[::-1]
    steps = np.diff(axis.values[order])
    if _numbers_rows(axis.values) or (axis.role == "channel" and _is_whole(axis)):
        for at in np.flatnonzero(steps != np.median(steps[steps > 0] if steps.any() else 1))[:1]:
            low, high = order[at], order[at + 1]
            fault = "is there twice" if steps[at] == 0 else f"follows channel {axis.words[low]}"
            raise InputError(
                f"line {body[high].line}: channel {axis.words[high]} {fault}; "
                "the table needs one row for each channel"
            )
    elif not _is_axis(axis.values) and np.count_nonzero(steps) < len(steps):
        raise InputError(f"the values under {axis.name!r} repeat, and are not in order")
    return order


def _calibration(axes: list[_Column], order: NDArray[np.intp]) -> Calibration | None:
    """The simplest polynomial that gives the column of energies as it was rounded."""
    named = [axis for axis in axes if axis.role == "energy"]
    if not named:
        return None
    edges = len(named) == 2 and _has_word(named[0].name, "low|lower|min|start|from|left")
    energies = np.mean([axis.values[order] for axis in named[: 1 + edges]], axis=0)
    unit = next((unit for unit in fields.KEV_PER_UNIT if _has_word(named[0].name, unit)), None)
    channels = np.arange(len(energies), dtype=np.float64)
    if np.array_equal(energies, channels) or (unit is None and energies.max() < 20):
        return None
    decimals = max(len(word.partition(".")[2]) for word in named[0].words)
    terms: list[float] = []
    for degree in (1, 2, 3):
        terms = fields.fitted_calibration(channels, energies, degree) or terms
        misfit = np.polynomial.polynomial.polyval(channels, terms or [0]) - energies
        if np.abs(misfit).max() <= 0.6 * 10.0**-decimals + 1e-7 * np.abs(energies).max():
            break
    return fields.stored_calibration(terms, len(energies), 0, fields.KEV_PER_UNIT[unit or "kev"])


def _sample(body: list[Row], columns: list[int]) -> Doubles:
    rows = body[:: max(len(body) // 200, 1)]
    picked = columns[:: max(len(columns) // 200, 1)]
    cells = [[fields.number(row.cells[column]) or 0.0 for column in picked] for row in rows]
    return np.array(cells).clip(0, 1e30)


def _runs_across(body: list[Row], numeric: list[int]) -> bool:
    """Whether each row is a spectrum: a series differs less than the channels of a spectrum."""
    if len(body) < _MIN_ROW_CHANNELS:
        return True
    roots = np.sqrt(_sample(body, numeric[2:]))
    return bool(roots.mean(axis=0).std() >= roots.mean(axis=1).std())


def _without_labels(body: list[Row], numeric: list[int]) -> list[int]:
    """Drop leading columns that number the rows or give their times."""
    for skipped, column in enumerate(numeric[:4]):
        values = [fields.number(row.cells[column]) or 0.0 for row in body]
        rises = len(values) > 3 and all(low < high for low, high in pairwise(values))
        is_label = rises and (len(values) > 8 or _numbers_rows(np.array(values)))
        # What is left over from a usual number of channels is what can be a label.
        spare = (len(numeric) - skipped) % _MIN_ROW_CHANNELS != 0
        if not (spare and (is_label or min(values) > _POSIX_TIMES)):
            return numeric[skipped:]
    return numeric[4:]


def _row_spectra(header: list[str], body: list[Row], channels: list[int]) -> list[Spectrum]:
    limits.check_spectra(len(body))
    return limits.collect(
        _with_row_times(_row_spectrum(row, channels), header, row) for row in body
    )


def _row_spectrum(row: Row, channels: list[int]) -> Spectrum:
    words = plain_numbers([row.cells[column] for column in channels])
    counts = fields.parse_counts(words, lambda at: f"line {row.line}, column {channels[at] + 1}")
    stamps = (cell for at, cell in enumerate(row.cells[: channels[0]]) if at not in row.numeric)
    return Spectrum(counts, start=next(filter(None, map(fields.parse_start, stamps)), None))


def _with_row_times(spectrum: Spectrum, header: list[str], row: Row) -> Spectrum:
    def time_s(kind: str) -> float | None:
        cells = zip(header[:8] + header[-8:], row.cells[:8] + row.cells[-8:], strict=False)
        return fields.seconds(next((c for name, c in cells if name.lower().startswith(kind)), ""))

    return replace(spectrum, live_s=time_s("live"), real_s=time_s("real"))
