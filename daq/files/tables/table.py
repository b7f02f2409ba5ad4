"""Tables as people save them: CSV, TSV, TKA and plain columns of numbers."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np

from daq.errors import InputError
from daq.files import doubts, fields, limits, notes, scales
from daq.files.file import File
from daq.files.tables import columns, likeness, names, ragged
from daq.files.tables import rows as wide
from daq.files.tables.cells import Row, plain_numbers, split_rows
from daq.files.text import one_line
from daq.spectrum import MAX_CHANNELS, Spectrum

_MAX_LINE_LENGTH = 32 * MAX_CHANNELS
_MAX_STRAY_ROWS = 16
_PADDED_ROWS = 16
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_DIGIT = re.compile("[0-9]")
_EXPONENT = re.compile(r"[0-9][eE][-+][0-9]{2,3}$")
_NO_VALUE = re.compile(r"[-+]?(nan|inf\w*)|#?n/?a|null|none|#\w+[!?]|#div/0!|-+|\?|[0-9]\S*", re.I)
_RULE = re.compile(r"[#%\s]*+[-=_*]{3}[-=_*+|\s]*+")
_COMMENT = re.compile(r"\s*(#|//|%|!)")


def read(file: File) -> list[Spectrum]:
    text = file.text
    lines = _lines(text)
    rows = split_rows(lines)
    before, tables = ragged.split(rows)
    if tables:
        return _side_by_side(tables, _notes(before))
    before, body, after = _find_body(rows, ended=text.endswith("\n"))
    if len(body[0].cells) == 1:
        _check_no_gaps(lines, before[-1].line if before else 0, body[-1].line)
    noted = _notes(before + after)
    ends_in_row = not after and not text.endswith("\n")
    if ends_in_row:
        _check_last_row(body)
    if file.suffix in (".tka", ".asc") and (
        timed := _with_leading_times(body, before, file.suffix)
    ):
        if ends_in_row and (len(timed.counts) + 2) % likeness.USUAL_CHANNELS > 4:
            raise InputError(
                f"it is cut off: it stops within a line, after {len(timed.counts)} channels; "
                "if that is all of it, end the line"
            )
        return [timed]
    header = _header(before, body[0])
    spectra = [
        replace(spectrum, calibration=noted.scale(len(spectrum.counts)))
        for spectrum in wide.spectra(header, body, noted.declare_a_spectrum)
    ] or columns.spectra(header, body, noted)
    # Other programs may leave out one of the channels that they declare.
    spared = not (noted.exact or ends_in_row)
    if noted.channels and len(spectra[0].counts) < noted.channels - spared:
        fields.check_complete(len(spectra[0].counts), noted.channels)
    if noted.exact and ends_in_row and noted.total not in (None, _total(spectra[0])):
        raise InputError("it is cut off in its last row")
    return [noted.applied_to(spectrum) for spectrum in spectra]


def _side_by_side(tables: list[ragged.Table], noted: notes.Notes) -> list[Spectrum]:
    def titled(header: list[str], body: list[Row]) -> Spectrum:
        spectrum = columns.spectra(header, body, noted)[0]
        if len(tables) == 1:
            return spectrum
        background = names.has_word(header[0], names.BACKGROUND)
        return replace(spectrum, title=one_line(header[0]), background=background)

    return limits.collect(noted.applied_to(titled(*table)) for table in tables)


def _notes(rows: list[Row]) -> notes.Notes:
    """A value stands after its name, or below it."""
    rows = rows[: limits.MAX_NOTE_ROWS]
    below = [
        f"{name}: {value}"
        for above, row in pairwise(rows)
        if 1 < len(above.cells) == len(row.cells) < 20
        and not _DIGIT.search(above.text)
        and all(map(_DIGIT.search, row.cells[:2]))
        for name, value in zip(above.cells, row.cells, strict=True)
    ]
    return notes.read([row.text for row in rows] + below)


def _lines(text: str) -> list[str]:
    if "\0" in text:
        raise InputError("it is damaged: there are NUL bytes in its text")
    if text.count("\n") > limits.MAX_ROWS:
        raise InputError(limits.TOO_MANY_ROWS)
    lines = (text if text.isascii() else text.translate(_FULL_WIDTH)).split("\n")
    if max(map(len, lines)) > _MAX_LINE_LENGTH:
        raise InputError(f"it has a row longer than the limit of {MAX_CHANNELS:,} channels")
    if sum(map(bool, map(_DIGIT.search, lines))) > MAX_CHANNELS + limits.MAX_NOTE_ROWS:
        raise InputError(limits.TOO_MANY_ROWS)
    return lines


def _check_no_gaps(lines: list[str], first: int, stop: int) -> None:
    """In a lone column, CSV writers mark a missing value by a pair of quotes."""
    if '""' in lines[first:stop]:
        line = lines.index('""', first) + 1
        raise InputError(f"line {line} has an empty cell; write 0, or remove the line")


def _check_last_row(body: list[Row]) -> None:
    """Where rows are padded to one length, or have one exponent form, a short last one shows."""
    *earlier, last = (row.text for row in body[-_PADDED_ROWS:])
    padded = all(text.startswith(" ") for text in earlier) and len(set(map(len, earlier))) == 1
    if len(body) >= _PADDED_ROWS and (
        (padded and len(last) < len(earlier[0]) and not earlier[0].endswith(" "))
        or (all(map(_EXPONENT.search, earlier)) and not _EXPONENT.search(last))
    ):
        raise InputError(f"it is cut off in its last row, line {body[-1].line}")


def _total(spectrum: Spectrum) -> int:
    return sum(spectrum.counts.tolist())


def _find_body(rows: list[Row], ended: bool) -> tuple[list[Row], list[Row], list[Row]]:
    """Split the rows into what comes before the numbers, the numbers, and what follows."""
    patterns = Counter(row.numeric for row in rows if row.numeric and not _is_comment(row))
    if not patterns:
        raise likeness.refusal("text, with no rows of numbers")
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
        elif repeats_header and "channel" not in map(names.role, row.cells):
            doubts.note("its header is repeated, but all its rows are taken as one spectrum")
    if before and _is_spoilt_first_row(before, body[0], usual):
        raise _bad_row(before[-1], usual)
    for row in before[-1:] + after:
        if _is_damaged(row, usual, is_after=row.line > body[-1].line):
            raise _bad_row(row, usual, is_last=row is rows[-1] and not ended)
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
        if not repeated and any(names.names_counts(row.cells) for row in between):
            first = index
    return first


def _is_spoilt_first_row(before: list[Row], first: Row, usual: frozenset[int]) -> bool:
    """Whether the row above the body is its first, with one number that has text around it.

    To pass over it as a title would shift every channel by one.
    """
    row, spoilt = before[-1], usual - before[-1].numeric
    if _is_comment(row) or len(row.cells) != len(first.cells) or len(spoilt) != 1:
        return False
    below_header = len(before) > 1 and names.names_counts(before[-2].cells)
    has_digit = _DIGIT.search(row.cells[min(spoilt)]) is not None
    return has_digit and (below_header or len(usual) > 1) and not names.channel_run(row.cells)


def _is_damaged(row: Row, usual: frozenset[int], is_after: bool) -> bool:
    """Whether a row beside the body is a broken row of it, not a title, header or footer."""
    if _is_comment(row) or names.channel_run(row.cells):
        return False
    cells = [row.cells[column] for column in sorted(usual) if column < len(row.cells)]
    if len(usual) == 1 and cells:
        return _NO_VALUE.fullmatch(cells[0]) is not None and not re.search(
            "--|[0-9][:/]..", cells[0]
        )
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
    width = len(first.cells)
    # A header may be underlined, and be spaced out where the rows have a delimiter.
    rows = [row for row in before[-5:] if not _RULE.fullmatch(row.text)][-3:]
    above = [_names(row, width) for row in rows]
    for skipped, named in enumerate(reversed(above)):
        if names.names_anything(named):
            units = (above[-1] if skipped else []) + [""] * len(named)
            return [f"{name} {unit}".strip() for name, unit in zip(named, units, strict=False)]
    return above[-1] if above else []


def _names(row: Row, width: int) -> list[str]:
    own = names.aligned(row.cells, width)
    return own if len(own) == width else _spaced(row.text, width) or own


def _spaced(text: str, width: int) -> list[str]:
    """A single space parts names only where that gives the counts and their axis."""
    text = text[:1000].strip().lstrip("#%!/ ")
    for between in (r"\s{2,}", r"\s*[,;\t]\s*"):
        if len(cells := re.split(between, text)) == width:
            return names.aligned(cells, width)
    cells = names.aligned(re.split(r"[\s,;]+", text), width)
    roles = set(map(names.role, cells))
    return cells if len(cells) == width and {"counts"} < roles - {"unknown"} else []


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
        energies = scales.energies_kev(calibration, np.arange(len(counts), dtype=np.float64))
        lines += [f"{at},{energies[at]:.6f},{count}" for at, count in enumerate(counts)]
    return "".join(f"{line}\n" for line in lines).encode()
