"""Tables as people save them: CSV, TSV, TKA and plain columns of numbers."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

from daq.errors import InputError
from daq.files import columns, fields, notes
from daq.files.cells import Row, plain_numbers, split_rows
from daq.files.text import one_line
from daq.spectrum import MAX_CHANNELS, Spectrum

_MAX_LINES = 3 * MAX_CHANNELS
_MAX_STRAY_ROWS = 16
_NO_VALUE = re.compile(r"[-+]?(nan|inf\w*)|#?n/?a|null|none|#\w+[!?]|#div/0!|-+|\?|[0-9]\S*", re.I)
_COMMENT = re.compile(r"\s*(#|//|%|!)")


def read(text: str, suffix: str) -> list[Spectrum]:
    if text.count("\n") > _MAX_LINES:
        raise InputError(f"it has too many rows; the limit is {MAX_CHANNELS:,} channels")
    if "\0" in text:
        raise InputError("it is damaged: there are NUL bytes in its text")
    rows = split_rows(text.split("\n"))
    before, body, after = _find_body(rows)
    noted = notes.read([row.text for row in before + after])
    if suffix in (".tka", ".asc") and (timed := _with_leading_times(body, before, suffix)):
        return [timed]
    spectra = columns.spectra(_header(before, body[0]), body)
    if noted.channels and len(spectra[0].counts) < noted.channels - 1 + noted.exact:
        fields.check_complete(len(spectra[0].counts), noted.channels)
    if noted.exact and not text.endswith("\n") and noted.total not in (None, _total(spectra[0])):
        raise InputError("it is cut off in its last row")
    return [noted.applied_to(spectrum) for spectrum in spectra]


def _total(spectrum: Spectrum) -> int:
    return sum(spectrum.counts.tolist())


def _find_body(rows: list[Row]) -> tuple[list[Row], list[Row], list[Row]]:
    """Split the rows into what comes before the numbers, the numbers, and what follows."""
    patterns = Counter(row.numeric for row in rows if row.numeric and not _is_comment(row))
    if not patterns:
        raise InputError("it is not a spectrum: it has no rows of numbers")
    # Weighing by width keeps a long preamble from outvoting a few long rows.
    usual = max(patterns, key=lambda pattern: patterns[pattern] * len(pattern))
    fits = [index for index, row in enumerate(rows) if row.numeric >= usual]
    fits = [index for index in fits if not _is_comment(rows[index])]
    first, last = _after_strays(rows, fits), fits[-1]
    before, after = rows[:first], rows[last + 1 :]
    body = []
    for row in rows[first : last + 1]:
        repeats_header = bool(before) and row.cells == before[-1].cells
        if row.numeric >= usual and not _is_comment(row):
            body.append(row)
        elif not (_is_comment(row) or repeats_header):
            raise _bad_row(row, usual)
    for row in before[-1:] + after:
        if _is_damaged(row, usual, is_after=row.line > body[-1].line):
            raise _bad_row(row, usual, is_last=row is rows[-1])
    _check_widths(body, usual, before)
    return before, body, after


def _is_comment(row: Row) -> bool:
    return _COMMENT.match(row.text) is not None and not _NO_VALUE.fullmatch(row.cells[0])


def _after_strays(rows: list[Row], fits: list[int]) -> int:
    """The first row of the body. A few rows of numbers above the header belong to the preamble."""
    first = fits[0]
    for previous, index in pairwise(fits[: _MAX_STRAY_ROWS + 1]):
        between = rows[previous + 1 : index]
        repeated = fits[0] > 0 and [row.cells for row in between] == [rows[fits[0] - 1].cells]
        if not repeated and any(columns.names_counts(row.cells) for row in between):
            first = index
    return first


def _is_damaged(row: Row, usual: frozenset[int], is_after: bool) -> bool:
    """Whether a row beside the body is a broken row of it, not a title, header or footer."""
    if _is_comment(row) or columns.channel_run(row.cells):
        return False
    cells = [row.cells[column] for column in sorted(usual) if column < len(row.cells)]
    if len(usual) == 1 and cells:
        return _NO_VALUE.fullmatch(cells[0]) is not None and not re.search("--|[:/]..", cells[0])
    if min(usual) in row.numeric:
        return is_after or len(row.cells) > max(usual) or row.cells[0] == "0"
    return bool(cells and row.numeric & usual and _NO_VALUE.fullmatch(cells[0] or "-"))


def _bad_row(row: Row, usual: frozenset[int], is_last: bool = False) -> InputError:
    column = min(usual - row.numeric)
    if column < len(row.cells):
        return InputError(
            f"line {row.line}: {row.cells[column][:30]!r} in column {column + 1} is not a number"
        )
    cause = "it is cut off: " if is_last else ""
    return InputError(f"{cause}line {row.line} has {len(row.cells)} of {max(usual) + 1} columns")


def _check_widths(body: list[Row], usual: frozenset[int], before: list[Row]) -> None:
    """Refuse rows with extra numbers, unless the header has a name for them."""
    width = max(max(usual) + 1, len(before[-1].cells) if before else 0)
    for row in body:
        if max(row.numeric) >= width:
            raise InputError(
                f"line {row.line} has {len(row.cells)} columns where most have {max(usual) + 1}; "
                "if a number holds the delimiter, quote it or save with another delimiter"
            )


def _header(before: list[Row], first: Row) -> list[str]:
    """The names of the columns, joined with a row of units where there is one."""
    for skipped, row in enumerate(reversed(before[-3:])):
        names = columns.aligned(row.cells, len(first.cells))
        if names and columns.names_anything(names):
            below = columns.aligned(before[-1].cells, len(names)) if skipped else []
            units = below + [""] * len(names)
            return [f"{name} {unit}".strip() for name, unit in zip(names, units, strict=False)]
    return columns.aligned(before[-1].cells, len(first.cells)) if before else []


def _with_leading_times(body: list[Row], before: list[Row], suffix: str) -> Spectrum | None:
    """A TKA or ASC column, whose first two values are the counting times in either order."""
    if len(body) < 4 or len(body[0].cells) > 1 or (before and suffix == ".asc"):
        return None
    words = [row.cells[0] for row in body]
    head = [fields.number(word) or 0.0 for word in words[:4]]
    live, real = sorted(head[:2])
    # Other programs use .asc for a bare column of counts.
    if suffix == ".asc" and (live <= 0.1 * real or fields.continues(head)):
        return None
    words = plain_numbers(["0", "0", *words[2:]])
    counts = fields.parse_counts(words, lambda index: f"line {body[index].line}")
    return replace(Spectrum(counts), live_s=fields.seconds(live), real_s=fields.seconds(real))


def write(spectrum: Spectrum) -> bytes:
    counts, calibration = spectrum.counts.tolist(), spectrum.calibration
    lines = notes.write(replace(spectrum, title=one_line(spectrum.title)))
    if calibration is None:
        lines += ["channel,counts", *(f"{at},{count}" for at, count in enumerate(counts))]
    else:
        lines.append("channel,energy_kev,counts")
        lines += [f"{at},{calibration.energy_kev(at):.6f},{n}" for at, n in enumerate(counts)]
    return "".join(f"{line}\n" for line in lines).encode()
