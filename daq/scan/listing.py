"""A file of sample IDs, as an editor or a spreadsheet saves it."""

import csv
from pathlib import Path

from daq.config.scan import checked_sample_id
from daq.disk import read_text
from daq.errors import InputError


def read_listing(path: Path) -> list[str]:
    samples = []
    for number, line in enumerate(read_text(path, limit_mb=1).splitlines(), 1):
        try:
            if sample := _unquoted(line.strip("\ufeff\x1a").strip()):
                samples.append(checked_sample_id(sample))
        except (ValueError, csv.Error) as error:
            raise InputError(f"{path}: line {number}: {error}") from None
    if not samples:
        raise InputError(f"{path}: holds no sample IDs")
    return samples


def _unquoted(line: str) -> str:
    """A spreadsheet quotes a cell that holds a comma or a quote."""
    if len(line) > 1 and line[0] == line[-1] == '"' and len(cells := next(csv.reader([line]))) == 1:
        return cells[0].strip()
    return line
