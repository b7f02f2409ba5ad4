"""A file of sample IDs, as an editor or a spreadsheet saves it."""

import csv
import logging
import re
from dataclasses import dataclass
from pathlib import Path

from daq.config.scan import checked_sample_id
from daq.disk import read_text
from daq.errors import InputError

log = logging.getLogger(__name__)

_SAMPLE = r"samples?|crystals?|specimens?|proben?|kristalle?|échantillons?|muestras?"
_LABEL = r"ids?|names?|serials?|s/?n|barcodes?|labels?"
_NUMBER = r"no\.?|nr\.?|numbers?|nummer|#"
_HEADINGS = (
    rf"(?:{_SAMPLE})[ _-]?(?:{_LABEL})",
    rf"(?:{_SAMPLE}|{_LABEL})(?:[ _-]?(?:{_NUMBER}))?",
)
"""Of the column of IDs, the surer first."""
_DETAILS = {
    "operator": "operator|tester|(?:tested|measured) by|bediener|prüfer|opérateur|operador",
    "lot": "lot|batch|charge|los|lote|lotto|boule|ingot",
    "comment": "comments?|remarks?|notes?|bemerkung(?:en)?|kommentar|commentaires?|comentarios?",
}
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_COMMENT = re.compile(r'(?:"?#(?!\S*[0-9])|//|```)')
"""#2 is an ID."""
_QUOTED = re.compile(r'"[^"]*"')
_TOTAL = re.compile(r"(?:total|summe?|gesamt)(?::|$)", re.IGNORECASE)
_TITLE_ROWS = 10


@dataclass(frozen=True, slots=True)
class _Row:
    line: int
    cells: list[str]


def read_listing(path: Path) -> list[tuple[str, dict[str, str]]]:
    """Each ID, with the operator, lot and comment that its row gives."""
    text = read_text(path, limit_mb=1).replace("\ufeff", "").rstrip("\x1a")
    try:
        rows = _rows([line.strip(" ") for line in text.splitlines()])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    header, column, body = _below_the_header(rows) or ([], *_without_a_header(rows, path))
    columns = {
        key: at
        for at, title in reversed([*enumerate(header)])
        for key, heading in _DETAILS.items()
        if re.fullmatch(f"(?i)(?:{heading})(?:[ _-]?(?:{_LABEL}|{_NUMBER}))?:?", title)
    }
    samples = []
    for row in body:
        try:
            if column >= len(row.cells) or not row.cells[column]:
                raise InputError(f"column {column + 1} holds no sample ID")
            details = {key: "".join(row.cells[at : at + 1]) for key, at in columns.items()}
            samples.append((checked_sample_id(row.cells[column]), details))
        except InputError as error:
            raise InputError(f"{path}: line {row.line}: {error}") from None
    if not samples:
        raise InputError(f"{path}: holds no sample IDs")
    return samples


def _rows(lines: list[str]) -> list[_Row]:
    declared = _DECLARED_DELIMITER.fullmatch(lines[0]) if lines else None
    kept = [
        "\n" if (declared and not at) or _is_comment(line.strip()) else f"{line}\n"
        for at, line in enumerate(lines)
    ]
    bare = _QUOTED.sub("", "".join(kept)).splitlines()
    delimiter = max("\t;,", key=lambda mark: sum(mark in line for line in bare))
    # A cell in quotes may span lines, but one whose quote never ends must not take the rest.
    reader = csv.reader(
        kept, delimiter=declared[1] if declared else delimiter, skipinitialspace=True, strict=True
    )
    rows = []
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                rows.append(_Row(reader.line_num, cells))
    except csv.Error:
        raise InputError(f"line {reader.line_num}: its quotes do not pair up") from None
    return rows[:-1] if rows and _TOTAL.match(rows[-1].cells[0]) else rows


def _is_comment(line: str) -> bool:
    # A header may call its column of row numbers "#".
    return _COMMENT.match(line) is not None and not re.match(r"#[,;\t]+\w", line)


def _below_the_header(rows: list[_Row]) -> tuple[list[str], int, list[_Row]] | None:
    """It, the column of IDs, and the rows. What stands above a header is a title."""
    for heading in _HEADINGS:
        for at, row in enumerate(rows[:_TITLE_ROWS]):
            named = [bool(re.fullmatch(f"(?i)(?:{heading}):?", cell)) for cell in row.cells]
            # In "A1,crystal" the word is a remark on a sample.
            if any(named) and not re.search("[0-9]", row.cells[0]):
                return row.cells, named.index(True), rows[at + 1 :]
    return None


def _without_a_header(rows: list[_Row], path: Path) -> tuple[int, list[_Row]]:
    """Leading rows of several words are a title if no ID below them has a space."""
    titles = next((at for at, row in enumerate(rows) if " " not in row.cells[0]), 0)
    if len(rows) - titles < 2 or any(" " in row.cells[0] for row in rows[titles:]):
        titles = 0
    for row in rows[:titles]:
        log.warning("%s: line %d, %r, is taken for a title", path, row.line, row.cells[0])
    body = rows[titles:]
    seconds = {row.cells[1] for row in body if re.search("[0-9]", "".join(row.cells[1:2]))}
    numbered = [row.cells[0] for row in body] == [str(at + 1) for at in range(len(body))]
    return int(numbered and len(seconds) == len(body) > 1), body
