"""Tell which of a table's columns hold counts, and which hold channels or energies."""

import re
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from daq.errors import InputError
from daq.files import dates, doubts, fields, limits, scales
from daq.files.notes import Notes
from daq.files.tables import likeness, names
from daq.files.tables.cells import Row, plain_numbers
from daq.files.tables.likeness import FEWEST_CHANNELS
from daq.files.tables.names import BACKGROUND, WEAK_COUNTS, Role, has_word
from daq.spectrum import Calibration, Counts, Doubles, Spectrum

_FIRST_CHANNELS = 0.0, 1.0, scales.EDGE
_TIME_UNIT = re.compile(r"[(\[/] ?[mµun]?s(?:ec)? ?[)\]]?$")


@dataclass(frozen=True, slots=True, eq=False)
class _Column:
    number: int
    name: str
    role: Role
    words: list[str]
    values: Doubles

    @property
    def rounding(self) -> Doubles:
        """The step to which each value was rounded, by decimals or by significant digits."""
        spelt = [
            Decimal(word[:40]).as_tuple() for word in self.words[:: len(self.words) // 500 + 1]
        ]
        last = min(max(min(int(each.exponent) for each in spelt), -30), 30)
        digits = max(len(each.digits) for each in spelt)
        leading = np.floor(np.log10(np.abs(self.values).clip(min=1e-30)))
        step: Doubles = 10.0 ** np.maximum(last, leading - digits + 1)
        return step

    @property
    def is_even(self) -> bool:
        return likeness.is_even(self.values, self.rounding)


def spectra(header: list[str], body: list[Row], noted: Notes) -> list[Spectrum]:
    numeric = sorted(frozenset.intersection(*{row.numeric for row in body}))
    limits.check_channels(len(body))
    _check_named_counts(header, body, numeric)
    columns = [_column(number, header, body) for number in numeric]
    if len(columns) == 1 and numbers_rows(columns[0].values) and body[0].text[-1] in ",;\t":
        raise InputError("the column beside its channel numbers is empty")
    _check_not_against_time(columns, body)
    if not (noted.declare_a_spectrum or any(column.role == "counts" for column in columns)):
        likeness.check_size(len(body))
    counted = _count_columns(columns)
    if header and not noted.exact and _is_only_axis(counted[0], columns):
        if any(has_word(each.name, "[km]?ev") and not each.is_even for each in columns):
            raise likeness.refusal(likeness.LINES)
        return spectra([], body, noted)  # what looked like a header was a title
    axes = [column for column in columns if column not in counted]
    order = _order(axes, body)
    _check_axes(axes, order, counted[0], noted)
    counts = [
        fields.parse_counts(column.words, lambda index: f"line {body[index].line}")[order]
        for column in counted
    ]
    if not (noted.declare_a_spectrum or counted[0].role == "counts"):
        _check_counts(max(counts, key=np.count_nonzero), axes)
    calibration = _calibration(axes, order, noted)
    return [
        Spectrum(
            each,
            calibration=calibration,
            title=column.name if len(counted) > 1 else "",
            background=len(counted) > 1 and has_word(column.name, BACKGROUND),
        )
        for column, each in zip(counted, counts, strict=True)
    ]


def _is_only_axis(column: _Column, columns: list[_Column]) -> bool:
    return _is_ramp(column.values) and not all(_is_ramp(each.values) for each in columns)


def _check_not_against_time(columns: list[_Column], body: list[Row]) -> None:
    stamped = any(
        dates.CLOCK.search(first) and dates.CLOCK.search(last) and first != last
        for first, last in zip(body[0].cells[:4], body[-1].cells, strict=False)
    )
    timed = len(columns) > 1 and any(
        has_word(column.name, names.TIME) and _is_axis(column.values) for column in columns
    )
    binned = any(
        column.role in ("channel", "energy")
        and _is_axis(column.values)
        and not has_word(column.name, "index")
        for column in columns
    )
    if (stamped or timed) and not binned:
        heights = any(has_word(column.name, names.PULSE_HEIGHT) for column in columns)
        raise likeness.refusal(likeness.EVENTS if heights else likeness.LOG)


def _check_axes(
    axes: list[_Column], order: NDArray[np.intp], counts: _Column, noted: Notes
) -> None:
    """The rows of a spectrum are adjoining bins of pulse height."""
    even = [axis for axis in axes if likeness.is_even(axis.values[order], axis.rounding[order])]
    energies = [axis for axis in axes if axis.role == "energy" and np.ptp(axis.values)]
    if noted.exact or len(order) < 2:
        return
    if energies and energies[0] not in even:
        unordered = not _is_axis(energies[0].values[order]) and counts.role != "counts"
        listed = unordered and len(energies[0].values) > 5000
        raise likeness.refusal(likeness.EVENTS if listed else likeness.LINES)
    if noted.declare_a_spectrum or any(axis.role in ("channel", "energy") for axis in even):
        return
    if varied := [axis for axis in axes if has_word(axis.name, names.VARIED)]:
        raise likeness.refusal(f"a measurement against {varied[0].name[:40]!r}")
    # Errors and rates may stand beside counts that have no axis.
    others = [axis for axis in axes if axis.role not in ("rate", "other")]
    if others and not even and len(order) % likeness.USUAL_CHANNELS:
        raise likeness.refusal(f"{likeness.OTHER}: no column gives channels or energies")


def _check_counts(counts: Counts, axes: list[_Column]) -> None:
    likeness.check_counts(counts)
    doubtful = len(counts) < likeness.USUAL_CHANNELS or not np.ptp(counts)
    if doubtful and not all(_is_ramp(axis.values) for axis in axes):
        raise likeness.refusal(likeness.OTHER)


def _check_named_counts(header: list[str], body: list[Row], numeric: list[int]) -> None:
    """Never fall back on another column when the one called counts has holes."""
    named = [at for at, name in enumerate(header) if names.role(name) == "counts"]
    if named and not set(named) & set(numeric) and len(header) <= max(len(r.cells) for r in body):
        row = next(row for row in body if named[0] not in row.numeric)
        raise InputError(f"line {row.line} has no number under {header[named[0]]!r}")


def _column(number: int, header: list[str], body: list[Row]) -> _Column:
    name = header[number] if number < len(header) else ""
    words = plain_numbers([row.cells[number] for row in body])
    return _Column(
        number, name, names.role(name), words, np.array(words, dtype=np.float64).clip(-1e30, 1e30)
    )


def _is_axis(values: Doubles) -> bool:
    """Whether the values only rise or only fall, or number the rows in some order."""
    steps = np.diff(values)
    monotonic = bool(np.all(steps >= 0) or np.all(steps <= 0))
    return (monotonic and int(np.count_nonzero(steps)) > len(steps) / 5) or numbers_rows(values)


def _is_ramp(values: Doubles) -> bool:
    """Whether the values lie on a line or a gentle curve, as an axis does and counts never do."""
    steps = np.abs(np.diff(values))
    return len(steps) > 8 and _is_axis(values) and steps.max() <= 2 * steps.mean() + 1


def numbers_rows(values: Doubles) -> bool:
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
        listed = ", ".join(repr(column.name) for column in columns[:6])
        raise InputError(f"none of its columns ({listed}) holds raw counts; name one 'counts'")
    candidates = unknown
    for keeps in (
        lambda column: not numbers_rows(column.values),
        lambda column: not _is_ramp(column.values),
        lambda column: not _is_axis(column.values),
        _is_whole,
        lambda column: np.ptp(column.values) > 0,
        lambda column: has_word(column.name, WEAK_COUNTS),
    ):
        candidates = [column for column in candidates if keeps(column)] or candidates
    stems = {re.sub(r"\d+", "", column.name) for column in candidates}
    alike = len(stems) == 1 and candidates[0].name != ""
    if 1 < len(candidates) < FEWEST_CHANNELS and not alike:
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
        *(axis for axis in axes if axis.role == "unknown" and numbers_rows(axis.values)),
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
    if numbers_rows(axis.values) or (axis.role == "channel" and _is_whole(axis)):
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


def _calibration(axes: list[_Column], order: NDArray[np.intp], noted: Notes) -> Calibration | None:
    """By the column of energies, else by the notes."""
    size = len(order)
    numbered = (axis for axis in axes if axis.role != "energy" and numbers_rows(axis.values))
    first = next((float(axis.values.min()) for axis in numbered), 0.0)
    with doubts.gathered():
        stated = [scale for at in (first, *_FIRST_CHANNELS) if (scale := noted.scale(size, at))]
    places = np.arange(size, dtype=np.float64)
    named = [axis for axis in axes if axis.role == "energy" and np.ptp(axis.values)]
    if not named or any(np.array_equal(named[0].values[order], places + n) for n in (first, 0, 1)):
        # A column without a name can still show where the notes' channels begin.
        for axis in axes:
            with doubts.gathered():
                scale = scales.from_table(
                    places, axis.values[order], size, axis.rounding[order], stated
                )
            if scale in stated:
                return scale
        return noted.scale(size, first)
    column = named[0]
    if _TIME_UNIT.search(column.name):
        doubts.note(f"its column {column.name[:40]!r} holds times, which are no energies")
        return None
    edges = len(named) == 2 and has_word(column.name, "low|lower|min|start|from|left")
    energies = np.mean([axis.values[order] for axis in named[: 1 + edges]], axis=0)
    unit = next((unit for unit in scales.KEV_PER_UNIT if has_word(column.name, unit)), None)
    if unit is None and energies.max() < 20 and not stated:
        doubts.note(f"its column {column.name[:40]!r} has no unit, and is too small for keV")
        return None
    unit_kev = scales.KEV_PER_UNIT[unit or "kev"]
    rounding = unit_kev * column.rounding[order]
    return scales.from_table(places, unit_kev * energies, size, rounding, stated)
