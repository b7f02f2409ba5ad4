"""Open a file, tell its format, and hand it to that format's reader."""

import os
from pathlib import Path

from daq import disk
from daq.errors import InputError
from daq.files import amptek, becqmoni, chn, iec, markup, n42, npes, spe, table, vendor
from daq.files.limits import MAX_FILE_BYTES
from daq.files.text import decode
from daq.spectrum import Spectrum

_BINARY_FORMATS = (
    (chn.recognises, chn.read),
    (vendor.recognises_cnf, vendor.read_cnf),
    (vendor.recognises_spc, vendor.read_spc),
)
_TEXT_FORMATS = (
    (amptek.recognises, amptek.read),
    (spe.recognises, spe.read),
    (iec.recognises, iec.read),
    (npes.recognises, npes.read),
)
_ARCHIVES = {
    b"PK\x03\x04": "a ZIP archive or a spreadsheet; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document; save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
}


def read_spectra(path: str | os.PathLike[str]) -> list[Spectrum]:
    """Every spectrum in a file, in order. Stored backgrounds come last, with `background` set.

    Raises InputError, a ValueError, that names the file and what is wrong with it.
    """
    data = disk.read_bytes(Path(path), MAX_FILE_BYTES // 2**20)
    try:
        spectra = _parse(data, Path(path).suffix.lower())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return sorted(spectra, key=lambda spectrum: spectrum.background)


def read_spectrum(path: str | os.PathLike[str]) -> Spectrum:
    """The first spectrum in a file that is not a background, unless it holds nothing else."""
    return read_spectra(path)[0]


def _parse(data: bytes, suffix: str) -> list[Spectrum]:
    """The content decides where it can, because programs disagree on suffixes."""
    if not data.strip():
        raise InputError("it is empty")
    for magic, advice in _ARCHIVES.items():
        if data.startswith(magic):
            raise InputError(f"it is {advice}")
    for recognises_bytes, read_bytes in _BINARY_FORMATS:
        if recognises_bytes(data):
            return read_bytes(data)
    text = decode(data)
    if text is not None:
        for recognises, read in _TEXT_FORMATS:
            if recognises(text):
                return read(text)
        if markup.recognises(text):
            return _parse_xml(text)
    if suffix in vendor.LOADERS:
        return vendor.read(data, vendor.LOADERS[suffix], suffix[1:].upper())
    if text is None:
        raise InputError("it is cut off, or in a binary format other than CHN, CNF, SPC and PCF")
    return table.read(text, suffix)


def _parse_xml(text: str) -> list[Spectrum]:
    root = markup.parse(text)
    spectra = n42.read(root) or becqmoni.read(root)
    return spectra or vendor.read(text.encode(), vendor.XML_LOADERS, "an XML spectrum")
