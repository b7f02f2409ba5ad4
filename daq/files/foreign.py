"""What a file seems to be that is in none of our formats."""

from daq.files.file import File

_UNPACK = "an archive; unpack it first"
_BY_START = {
    b"\xd0\xcf\x11\xe0": "an old Office document; save the sheet as XLSX or CSV",
    b"\xfd7zXZ": _UNPACK,
    b"BZh": _UNPACK,
    b"7z\xbc\xaf": _UNPACK,
    b"Rar!": _UNPACK,
    b"\x28\xb5\x2f\xfd": _UNPACK,
    b"PK\x03\x04": _UNPACK,
    b"\x1f\x8b": _UNPACK,
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"GIF8": "a picture",
    b"%PDF": "a PDF document",
    b"%!PS": "a PostScript document",
    b"RIFF": "a recording of sound or video",
    b"\x7fELF": "a program",
    b"MZ\x90": "a program",
    b"\x89HDF": "an HDF5 file; save the histogram as CSV",
    b"root\0": "a ROOT file; save the histogram as CSV",
    b"\x93NUMPY": "a NumPy array; save it as CSV",
    b"SQLite format 3": "an SQLite database; `mca-daq export` reads a station's store",
}
_TAR_MARK = slice(257, 262)
_ADVICE = "save the spectrum as SPE, CHN, N42 or CSV"


def kind_of(file: File) -> str | None:
    """None for text that could be a table."""
    for start, kind in _BY_START.items():
        if file.data.startswith(start):
            return kind
    if file.data[_TAR_MARK] == b"ustar":
        return _UNPACK
    if not file.text or file.text.count("\0") > 1:
        return f"binary data in no known format; {_ADVICE}"
    if file.root.tag:
        return f"XML in no known format, with the root <{file.root.tag[:40]}>; {_ADVICE}"
    return None
