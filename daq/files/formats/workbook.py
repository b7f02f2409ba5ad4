"""Excel's XLSX. Each sheet is read as the table that saving it as text would give."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from daq.errors import InputError
from daq.files import doubts, limits
from daq.files.file import File
from daq.files.tables import table
from daq.spectrum import Spectrum

_MAX_CELLS = 4 * limits.MAX_PARTS
_MAX_SHEETS = 1000
# The library makes an object of each tag, but for those of the cells.
_MAX_CELL_TAGS, _MAX_OTHER_TAGS = 4 * limits.MAX_PARTS, limits.MAX_PARTS // 5


def is_document(members: dict[str, bytes]) -> bool:
    return "[Content_Types].xml" in members or "mimetype" in members


def read(members: dict[str, bytes]) -> Iterator[Spectrum]:
    if "xl/workbook.xml" not in members:
        raise InputError("it is an office document other than XLSX; save the sheet as XLSX or CSV")
    faults, sheets = [], _sheets(_repacked(members))
    for name, text in sheets:
        try:
            with doubts.gathered() as noted:
                spectra = table.read(File(text.encode()))
        except InputError as error:
            faults.append(f"sheet {name!r}: {error}")
            continue
        for doubt in noted:
            doubts.note(doubt)
        yield from spectra
    if len(faults) == len(sheets):
        raise InputError("; ".join(["it is a workbook that holds no spectrum", *faults[:1]]))
    for fault in faults:
        doubts.note(f"left out {fault}")


def _repacked(members: dict[str, bytes]) -> io.BytesIO:
    """The library gets only what has been unpacked and checked."""
    packed, cell_tags, other_tags = io.BytesIO(), 0, 0
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in members.items():
            # What Excel writes in UTF-16 is of no use here, and could hide a declaration.
            if not name.endswith((".xml", ".rels")) or b"\0" in data:
                continue
            if b"<!DOCTYPE" in data:
                raise InputError("its XML declares entities or attributes, which workbooks do not")
            cells = data.count(b"<", data.find(b"<sheetData"), data.rfind(b"</sheetData"))
            cell_tags, other_tags = cell_tags + cells, other_tags + data.count(b"<") - cells
            archive.writestr(name, data)
    if cell_tags > _MAX_CELL_TAGS or other_tags > _MAX_OTHER_TAGS:
        raise InputError(
            "it is a workbook that passes the limit on XML tags; save the sheet as CSV"
        )
    return packed


def _sheets(packed: io.BytesIO) -> list[tuple[str, str]]:
    """The name and the text of each sheet that is not empty."""
    import openpyxl

    sheets, room = [], _Room()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that it drops
            book = openpyxl.load_workbook(packed, read_only=True, data_only=True, keep_links=False)
            for sheet in book.worksheets[:_MAX_SHEETS]:
                sheet.reset_dimensions()
                rows = islice(sheet.iter_rows(values_only=True), limits.MAX_ROWS + 1)
                sheets.append((sheet.title, "".join(map(room.line, rows))))
    except InputError:
        raise
    except Exception:  # the library has no error of its own, and lets any through
        raise InputError("it is a workbook that is damaged") from None
    if any(text.count("\n") > limits.MAX_ROWS for _, text in sheets):
        raise InputError(limits.TOO_MANY_ROWS)
    return [(name, text) for name, text in sheets if text.strip()]


class _Room:
    """Empty cells and shared texts take no room in the file, so they are counted as they come."""

    cells, characters = _MAX_CELLS, limits.MAX_FILE_BYTES

    def line(self, row: Any) -> str:
        texts = ("" if cell is None else " ".join(str(cell)[:200].split()) for cell in row)
        line = "\t".join(texts).rstrip("\t") + "\n"
        self.cells, self.characters = self.cells - len(row) - 1, self.characters - len(line)
        if min(self.cells, self.characters) < 0:
            raise InputError(f"it is a workbook that passes the limit of {_MAX_CELLS:,} cells")
        return line
