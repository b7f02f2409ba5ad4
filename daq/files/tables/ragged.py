"""Several tables in one: columns of unequal length, or runs under a repeated header."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from daq.files import limits
from daq.files.tables import names
from daq.files.tables.cells import Row

_MAX_COLUMNS = 1024

Table = tuple[list[str], list[Row]]


def split(rows: list[Row]) -> tuple[list[Row], list[Table]]:
    """The notes, and a header with its rows for each spectrum. No tables if it is a plain one."""
    heads = (at for at, row in enumerate(rows[: limits.MAX_NOTE_ROWS]) if _is_header(row))
    if (head := next(heads, None)) is None:
        return [], []
    header = rows[head].cells
    runs: list[list[Row]] = [[]]
    for row, following in pairwise([*rows[head + 1 :], None]):
        assert row is not None
        if row.numeric:
            runs[-1].append(row)
        elif (
            not _is_header(row)
            or _roles(row.cells) != _roles(header)
            or not (runs[-1] and following)
        ):
            return [], []
        # A header may also be repeated on each page of one run.
        elif _restarts(header, runs[-1][0], following):
            runs.append([])
            limits.check_spectra(len(runs))
    tables = [table for run in runs if run for table in _by_length(header, run)]
    if len(runs) == 1 and all(len(body) >= len(runs[0]) - 1 for _, body in tables):
        heights = (_height(runs[0], at) for at in range(len(header)))
        if all(height == 0 or height >= len(runs[0]) - 1 for height in heights):
            return [], []
    return rows[:head], tables


def _is_header(row: Row) -> bool:
    if row.numeric or len(row.cells) > _MAX_COLUMNS:
        return False
    roles = set(map(names.role, row.cells))
    return "counts" in roles and bool(roles & {"channel", "energy"})


def _roles(header: list[str]) -> list[tuple[int, str]]:
    roles = enumerate(map(names.role, header))
    return [(at, role) for at, role in roles if role in ("counts", "channel", "energy")]


def _restarts(header: list[str], first: Row, row: Row) -> bool:
    axis = next(at for at, name in enumerate(header) if names.role(name) in ("channel", "energy"))
    return first.cells[axis : axis + 1] == row.cells[axis : axis + 1]


def _height(run: list[Row], column: int) -> int:
    return next((at for at in range(len(run), 0, -1) if column in run[at - 1].numeric), 0)


def _by_length(header: list[str], run: list[Row]) -> Iterator[Table]:
    """Each column of counts goes with the channels and energies that are nearest to its left."""
    roles = list(map(names.role, header))
    heights = [_height(run, at) for at in range(len(header))]
    for counts in (at for at, role in enumerate(roles) if role == "counts" and heights[at]):
        columns = [counts]
        for kind in ("channel", "energy"):
            axes = [at for at, role in enumerate(roles) if role == kind and heights[at]]
            columns += sorted(axes, key=lambda at: (at > counts, abs(at - counts)))[:1]
        # Channels that no counts reach the end of show a hole, which the reader reports.
        longest = max(
            height for height, role in zip(heights, roles, strict=True) if role == "counts"
        )
        tallest = max(heights[at] for at in columns)
        body = run[: tallest if tallest > longest else heights[counts]]
        yield [header[at] for at in columns], [_narrowed(row, columns) for row in body]


def _narrowed(row: Row, columns: list[int]) -> Row:
    cells = [row.cells[at] if at < len(row.cells) else "" for at in columns]
    numeric = frozenset(new for new, at in enumerate(columns) if at in row.numeric)
    return replace(row, cells=cells, numeric=numeric)
