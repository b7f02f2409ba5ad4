"""A table's text into rows of cells, and a column's cells into plainly spelt numbers."""

import csv
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from daq.errors import InputError
from daq.files import limits
from daq.spectrum import MAX_CHANNELS

_GROUP_MARKS = " '\u2019\u00a0\u202f\u2009"
_NUMBER = re.compile(
    rf"[-+\u2212]?(?:[0-9]+(?:[{_GROUP_MARKS}.,][0-9]{{3}}(?![0-9]))*+(?:[.,][0-9]*)?|[.,][0-9]+)"
    r"(?:[eE][-+]?[0-9]+)?"
)
_PLAIN = str.maketrans({"\u2212": "-"} | dict.fromkeys(_GROUP_MARKS, ""))
_MAX_CELLS = MAX_CHANNELS + 64
_SAMPLED_LINES = 40
_SPACES = " "
_NO_DELIMITER = "\0"


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    text: str
    cells: list[str]
    numeric: frozenset[int]
    """The columns that hold a number."""


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def split_rows(lines: Sequence[str]) -> list[Row]:
    """The rows that are not empty, with their line numbers."""
    delimiter = _delimiter([line for line in lines if line.strip()[:1] not in ("", "#")])
    rows = []
    patterns: dict[frozenset[int], frozenset[int]] = {}
    for line, text in enumerate(lines, 1):
        if cells := _split(text, delimiter):
            if len(cells) > _MAX_CELLS:
                raise InputError(limits.TOO_MANY_CHANNELS)
            numeric = _numeric(cells)
            rows.append(Row(line, text, cells, patterns.setdefault(numeric, numeric)))
    return rows


def _numeric(cells: list[str]) -> frozenset[int]:
    joined = "".join(cells)
    if joined.isascii() and joined.isdigit() and all(cells):
        return _all_columns(len(cells))
    numbers = set(filter(is_number, set(cells)))
    return frozenset(column for column, cell in enumerate(cells) if cell in numbers)


@lru_cache(maxsize=4)
def _all_columns(width: int) -> frozenset[int]:
    return frozenset(range(width))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == _SPACES:
        line = line.replace("\t", " ").strip()
    if '"' not in line:
        cells = line.split(delimiter)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    # Counts repeat, so interning keeps a large table near the size of its file.
    cells = [sys.intern(cell.strip().strip("'")) for cell in cells if cell or delimiter != _SPACES]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _delimiter(lines: list[str]) -> str:
    """The delimiter that makes numbers of most lines. A tie goes to the least ambiguous."""
    if not lines:
        return _NO_DELIMITER
    sample = [line[:2000] for line in lines[:: max(len(lines) // _SAMPLED_LINES, 1)]]

    def score(delimiter: str) -> float:
        rows = [_split(line, delimiter) for line in sample if delimiter in line.strip(" ")]
        shares = (len(_numeric(cells)) / sum(map(bool, cells)) for cells in rows if cells)
        # A column of notes or dates must not lose the vote for the delimiter that is meant.
        return sum(min(share * (1 if delimiter == _SPACES else 2), 1) for share in shares)

    scores = {delimiter: score(delimiter) for delimiter in ("\t", ";", "|", ",", _SPACES)}
    spaced = [_split(line, _SPACES) for line in sample]
    if sum(len(_numeric(cells)) == len(cells) > 1 for cells in spaced) > 0.8 * len(sample) and (
        not any(cell.endswith(",") for cells in spaced[1:] for cell in cells)
    ):
        scores[","] = 0  # the commas are decimal commas
    best = max(scores.values())
    if best < 0.4 * len(sample) or _is_one_column(lines):
        return _NO_DELIMITER
    return next(delimiter for delimiter, value in scores.items() if value >= 0.8 * best)


def _is_one_column(lines: list[str]) -> bool:
    """Whether each line is one number, whose comma or space is part of its spelling."""
    numbers = [line.strip() for line in lines if is_number(line.strip())]
    if len(numbers) < 0.8 * len(lines):
        return False
    whole = [re.fullmatch(r"([0-9]+),0+|[0-9],[0-9]+[eE].*", number) for number in numbers]
    if all(whole):
        # An empty spectrum beside its channel numbers looks like this too.
        heads = [int(match[1][:20]) for match in whole if match and match[1]]
        return not heads or heads != list(range(heads[0], heads[0] + len(numbers)))
    grouped = all(re.fullmatch(r"[0-9]{1,3}([, ][0-9]{3})*", number) for number in numbers)
    return grouped and sum(number.isdigit() for number in numbers) > 1


def plain_numbers(cells: Sequence[str], are_large: bool = False) -> list[str]:
    """A column's numbers with a decimal point and no grouping.

    The column as a whole says what a mark means. In 1,234 it groups digits if every marked
    number could be grouped, and if they `are_large`, some number has two such marks, or a small one
    has none.
    """
    if "".join(cells).isdigit():
        return list(cells)
    words = [cell.translate(_PLAIN) for cell in cells]
    for mark in ".,":
        marked = [word for word in words if mark in word]
        grouped = re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(\{mark}[0-9]{{3}})+(?:[^0-9{mark}][0-9]*)?")
        if not marked or not all(map(grouped.fullmatch, marked)):
            continue
        bare = [re.split("[.,]", word.lstrip("+-"))[0] for word in words if mark not in word]
        certain = are_large or any(word.count(".") + word.count(",") > 1 for word in marked)
        if certain or (bare and all(len(word) <= 3 for word in bare)):
            words = [word.replace(mark, "") for word in words]
            break
    words = [word.replace(",", ".") for word in words]
    for cell, word in zip(cells, words, strict=True):
        if word.count(".") > 1:
            raise InputError(f"the number {cell[:30]!r} is not spelt like the rest of its column")
    return words
