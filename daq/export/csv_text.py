"""CSV that a spreadsheet opens safely. Every table that we write comes through here."""

import csv
import io
from collections.abc import Iterable


def csv_text(rows: Iterable[Iterable[object]], line_end: str = "\n") -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator=line_end).writerows(rows)
    return text.getvalue()


def as_text(cell: str, guard: str = "'") -> str:
    """With `guard` in front, if a spreadsheet would take it for a formula."""
    risky = cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return guard + cell if risky else cell
