"""A log of time and temperature, as data loggers and spreadsheets save it."""

import csv
import re
import unicodedata
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

import numpy as np

from daq import disk
from daq.config.temperature import ONE_WIRE_FAULTS_C, POSSIBLE_C
from daq.errors import InputError
from daq.files import dates, limits
from daq.files.tables.cells import is_number
from daq.files.text import decode
from daq.spectrum import Doubles

_CLOCK = re.compile(
    r"([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}(?:[.,][0-9]+)?))? ?([AaPp])?\.?[Mm]?\.?$"
)
_NAMED = re.compile(r"(?i)temp(?!o\b|s\b)|celsius|fahrenheit|kelvin|°|^t\b|^t_")
_NOT_THE_AIR = re.compile(r"(?i)dew|taupunkt|ros[ée]e|rugiada|wet|index|\b(min|max)|_(min|max)")
_UNIT = re.compile(r"(?i) ?(?:°? ?[CFK])$")
_FAHRENHEIT = re.compile(r"(?i)fahrenheit|(?:[°(\[_ ]|deg|temp(?:erature)?)F\b|[0-9]F$")
_KELVIN = re.compile(r"(?i)kelvin|(?:[°(\[_ ]|temp(?:erature)?)K\b|[0-9]K$")
"""Both are sought in a column's title, followed by its first cell."""
_DECIMAL_COMMA = re.compile(r":[0-9]{2} +-?[0-9]+,[0-9]+\b")
_POSIX_S = 3e8, 5e9
_SAMPLED = 200

Row = list[str]


def read_temperatures(path: Path) -> tuple[Doubles, Doubles]:
    """POSIX times in rising order, and degrees Celsius. A time that names no zone is in UTC.

    Raises InputError, which names the file.
    """
    text = decode(disk.read_bytes(path, limits.MAX_FILE_MB))
    try:
        if text is None:
            raise InputError("it is not text; save the log as CSV")
        lines = unicodedata.normalize("NFKC", text.replace("º", "°")).split("\n")
        return _read(_rows([line for line in lines if line.strip()]))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _rows(lines: list[str]) -> list[Row]:
    sample = lines[len(lines) // 2 :][:_SAMPLED]
    delimiters = [
        each for each in "\t;|," if 2 * sum(each in line for line in sample) > len(sample)
    ]
    is_decimal = 2 * sum(bool(_DECIMAL_COMMA.search(line)) for line in sample) > len(sample)
    if not delimiters or (delimiters == [","] and is_decimal):
        return [re.sub(r" ([(\[°]|[AP]M\b)", r"\1", line.lstrip("#")).split() for line in lines]
    try:
        rows = csv.reader(lines, delimiter=delimiters[0], skipinitialspace=True)
        return [[cell.strip() for cell in row] for row in rows]
    except csv.Error as error:
        raise InputError(f"it is no table: {error}") from None


def _read(rows: list[Row]) -> tuple[Doubles, Doubles]:
    stamps = [_stamp_columns(row) for row in rows[len(rows) // 2 :][:_SAMPLED]]
    if not (when := max(stamps, key=stamps.count, default=())):
        raise InputError("no column holds dates and times, such as 2026-03-01 14:30")
    body = [row for row in rows if _stamp_columns(row) == when]
    heads = [row for row in rows[: rows.index(body[0])] if len(row) > 1]
    # A row of units may stand below the titles.
    titles = [row for row in heads[-2:] if len(row) == len(heads[-1])]
    head = [" ".join(cells) for cells in zip(*titles, strict=True)]
    column, name = _temperature_column(head, body, when)
    body = [row for row in body if is_number(_number(row, column))]
    values = np.array([float(_number(row, column).replace(",", ".")) for row in body])
    unit = f"{name} {body[0][column]}"
    if _FAHRENHEIT.search(unit):
        values = (values - 32) / 1.8
    elif _KELVIN.search(unit):
        values -= 273.15
    sound = (
        (values > POSSIBLE_C[0]) & (values < POSSIBLE_C[1]) & ~np.isin(values, ONE_WIRE_FAULTS_C)
    )
    if 2 * sound.sum() <= len(values):
        raise InputError(f"its values, such as {values[0]:g}, are no degrees Celsius")
    times = _times([" ".join(row[each] for each in when) for row in body])
    sound &= np.isfinite(times)
    times, firsts = np.unique(times[sound], return_index=True)
    if len(times) < 2:
        raise InputError("it holds fewer than two readings whose times can be read")
    return times, values[sound][firsts]


def _stamp_columns(row: Row) -> tuple[int, ...]:
    dated = next((at for at, cell in enumerate(row) if dates.DATE.search(cell)), None)
    if dated is None:
        return next(((at,) for at, cell in enumerate(row) if _posix(cell)), ())
    if dates.CLOCK.search(row[dated]):
        return (dated,)
    return next(((dated, at) for at, cell in enumerate(row) if _CLOCK.match(cell)), ())


def _posix(cell: str) -> float | None:
    if not re.fullmatch(r"[0-9]{9,13}(?:[.,][0-9]*)?", cell):
        return None
    seconds = float(cell.replace(",", "."))
    return next((s for s in (seconds, seconds / 1000) if _POSIX_S[0] < s < _POSIX_S[1]), None)


def _number(row: Row, column: int) -> str:
    return _UNIT.sub("", row[column]).replace("\u2212", "-") if column < len(row) else ""


def _temperature_column(head: Row, body: list[Row], when: tuple[int, ...]) -> tuple[int, str]:
    sample = body[:: max(len(body) // _SAMPLED, 1)]
    width = max(map(len, sample))
    numeric = [
        column
        for column in range(width)
        if column not in when
        and 2 * sum(is_number(_number(row, column)) for row in sample) > len(sample)
    ]
    # A date and its time may be two cells under one title.
    names = dict(enumerate(head, int(len(when) == 2 and len(head) == width - 1)))
    named = [
        column
        for column in numeric
        if _NAMED.search(name := names.get(column, "")) and not _NOT_THE_AIR.search(name)
    ]
    if len(chosen := named or numeric) != 1:
        found = ", ".join(repr(names.get(column, column + 1))[:40] for column in chosen[:6])
        raise InputError(
            f"the temperature could be in the columns {found}; keep only one of them"
            if chosen
            else "no column holds temperatures"
        )
    return chosen[0], names.get(chosen[0], "")


def _times(stamps: Sequence[str]) -> Doubles:
    """NaN where one cannot be read. Of day and month, the order that leaps least is taken."""
    readings = [np.array([*map(_parser(day_first), stamps)]) for day_first in (True, False)]
    return min(readings, key=lambda times: float(np.nan_to_num(abs(np.diff(times)), nan=1e9).sum()))


def _parser(day_first: bool) -> Callable[[str], float]:
    @cache
    def whole(text: str) -> float:
        moment = dates.parse_start(text, day_first)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() if moment else np.nan

    def parse(stamp: str) -> float:
        try:
            moment = datetime.fromisoformat(stamp)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except ValueError:
            clock = _CLOCK.search(stamp)
        # A log has few days and many times, and only days are slow to read.
        if clock is None or stamp[: clock.start()].endswith(("+", "-", ":")):
            return _posix(stamp) or whole(stamp)
        hour = int(clock[1]) % 12 + 12 * (clock[4] in "Pp") if clock[4] else int(clock[1])
        seconds = 3600 * hour + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))
        return whole(stamp[: clock.start()].strip(" ,T")) + seconds

    return parse
