"""A file of sample IDs, as an editor or a spreadsheet saves it."""

import codecs
import csv
from pathlib import Path

from daq.config.scan import checked_sample_id
from daq.errors import InputError

_MAX_BYTES = 2**20


def read_listing(path: Path) -> list[str]:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(data) > _MAX_BYTES:
        raise InputError(f"{path}: larger than the limit of 1 MB for a list of samples")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path}: not UTF-8 text; save it as that, with one ID a line")
    samples = []
    for number, line in enumerate(text.splitlines(), 1):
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
