"""Tables with a spectrum in each row."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from daq.errors import InputError
from daq.files import dates, fields, limits
from daq.files.tables import likeness, names
from daq.files.tables.cells import Row, is_number, plain_numbers
from daq.files.tables.columns import numbers_rows
from daq.files.tables.likeness import FEWEST_CHANNELS
from daq.spectrum import Doubles, Spectrum

_POSIX_TIMES = 1e9
_BRACKETED = re.compile(r"[\[({] ?[0-9.]+$|^[0-9.]+ ?[\])}]")
"""To pass over such a cell as a label would shift every channel."""


def spectra(header: list[str], body: list[Row], declared: bool) -> list[Spectrum]:
    """Nothing if the spectra are in its columns."""
    if len(body) > 1 and names.channel_run(body[0].cells):
        header, body = body[0].cells, body[1:]
    numeric = sorted(frozenset.intersection(*{row.numeric for row in body}))
    held = set(numeric)
    if channels := [column for column in names.channel_run(header) if column in held]:
        return _row_spectra(header, body, channels)
    named = any(names.role(name) in ("channel", "energy") for name in header)
    if len(numeric) < FEWEST_CHANNELS or named or not _runs_across(body, numeric):
        return []
    beside = body[0].cells[: numeric[0]][-1:] + body[0].cells[numeric[-1] + 1 :][:1]
    if spoilt := next(filter(_BRACKETED.search, beside), None):
        raise InputError(f"line {body[0].line}: {spoilt[-30:]!r} is not a number")
    found = _row_spectra([], body, _without_labels(body, numeric))
    if not declared:
        likeness.check_counts(np.max([spectrum.counts for spectrum in found[:100]], axis=0))
    return found


def _sample(body: list[Row], columns: list[int]) -> Doubles:
    rows = body[:: max(len(body) // 200, 1)]
    picked = columns[:: max(len(columns) // 200, 1)]
    cells = [[fields.number(row.cells[column]) or 0.0 for column in picked] for row in rows]
    return np.array(cells).clip(0, 1e30)


def _runs_across(body: list[Row], numeric: list[int]) -> bool:
    """Whether each row is a spectrum: a series differs less than the channels of a spectrum."""
    if len(body) < FEWEST_CHANNELS:
        return True
    roots = np.sqrt(_sample(body, numeric[2:]))
    return bool(roots.mean(axis=0).std() >= roots.mean(axis=1).std())


def _without_labels(body: list[Row], numeric: list[int]) -> list[int]:
    """Drop leading columns that number the rows or give their times."""
    for skipped, column in enumerate(numeric[:4]):
        values = [fields.number(row.cells[column]) or 0.0 for row in body]
        rises = len(values) > 3 and all(low < high for low, high in pairwise(values))
        is_label = rises and (len(values) > 8 or numbers_rows(np.array(values)))
        # What is left over from a usual number of channels is what can be a label.
        spare = (len(numeric) - skipped) % FEWEST_CHANNELS != 0
        if not (spare and (is_label or min(values) > _POSIX_TIMES)):
            return numeric[skipped:]
    return numeric[4:]


def _row_spectra(header: list[str], body: list[Row], channels: list[int]) -> list[Spectrum]:
    limits.check_spectra(len(body))
    # One row with a day past the 12th settles the order of day and month for all.
    stamps = " ".join(row.text[:40] for row in body[:: max(len(body) // 30, 1)] + body[-1:])
    *others, last = found = limits.collect(
        _with_row_times(_row_spectrum(row, channels, stamps), header, row) for row in body
    )
    labelled = len(others) > 1 and body[-1].cells[0].rstrip(":").isalpha()
    is_total = labelled and np.array_equal(last.counts, sum(each.counts for each in others))
    return others if is_total else found


def _row_spectrum(row: Row, channels: list[int], stamps_of_all: str) -> Spectrum:
    words = plain_numbers([row.cells[column] for column in channels])
    counts = fields.parse_counts(words, lambda at: f"line {row.line}, column {channels[at] + 1}")
    stamps = (cell for at, cell in enumerate(row.cells[: channels[0]]) if at not in row.numeric)
    stamp = " ".join(cell for cell in stamps if dates.DATE.search(cell) or dates.CLOCK.match(cell))
    return Spectrum(counts, start=dates.parse_start(stamp, header=stamps_of_all))


def _with_row_times(spectrum: Spectrum, header: list[str], row: Row) -> Spectrum:
    def time_s(kind: str) -> float | None:
        cells = zip(header[:8] + header[-8:], row.cells[:8] + row.cells[-8:], strict=False)
        name, cell = next((each for each in cells if each[0].lower().startswith(kind)), ("", ""))
        # Nothing is counted for a few milliseconds, so there a mark groups the digits.
        if (unit_s := names.unit_s(name)) < 1 and is_number(cell):
            (cell,) = plain_numbers([cell], are_large=True)
        value = fields.number(cell)
        return fields.seconds(cell if value is None else value * unit_s)

    return replace(spectrum, live_s=time_s("live"), real_s=time_s("real"))
