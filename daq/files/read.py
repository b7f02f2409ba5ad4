"""Open a file, tell its format, and hand it to that format's reader."""

import logging
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Protocol

from daq import disk
from daq.errors import InputError
from daq.files import archives, dates, doubts, foreign, limits
from daq.files.file import File
from daq.files.formats import (
    amptek,
    atom_spectra,
    becqmoni,
    cassy,
    chn,
    cnf,
    gammavision,
    iec,
    json_counts,
    lsrm,
    lynx,
    mpa,
    n42,
    others,
    quantum,
    radware,
    spc,
    spe,
    spectrogram,
    spu,
    workbook,
)
from daq.files.tables import table
from daq.spectrum import Spectrum

log = logging.getLogger(__name__)


class Format(Protocol):
    def recognises(self, file: File) -> bool: ...
    def read(self, file: File) -> Iterable[Spectrum]: ...


# The content decides where it can, because programs disagree on suffixes.
_FORMATS: tuple[Format, ...] = (
    *(chn, cnf, lsrm, quantum, radware, spc, spu),
    *(amptek, atom_spectra, gammavision, iec, json_counts, mpa, spe, spectrogram),
    *(becqmoni, cassy, lynx, n42),
    others,
)


def read_spectra(path: str | os.PathLike[str]) -> list[Spectrum]:
    """Every spectrum in a file, in order. Stored backgrounds come last, with `background` set.

    Raises InputError, a ValueError, that names the file and what is wrong with it. What a header
    holds and cannot be read is logged as a warning.
    """
    spectra, noted = read_as_saved(path)
    for doubt in noted:
        log.warning("%s: %s", path, doubt)
    return [replace(spectrum, start=dates.in_utc(spectrum.start)) for spectrum in spectra]


def read_as_saved(path: str | os.PathLike[str]) -> tuple[list[Spectrum], list[str]]:
    """The spectra, whose starts have a zone only if the file names one, and the warnings."""
    data = disk.read_bytes(Path(path), limits.MAX_FILE_MB)
    try:
        with doubts.gathered() as noted:
            spectra = limits.collect(_unpacked(data, Path(path)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return sorted(spectra, key=lambda spectrum: spectrum.background), noted


def read_spectrum(path: str | os.PathLike[str]) -> Spectrum:
    """The first spectrum in a file that is not a background, unless it holds nothing else."""
    return read_spectra(path)[0]


def without_backgrounds(spectra: list[Spectrum]) -> list[Spectrum]:
    """Unless the file holds nothing else."""
    return [spectrum for spectrum in spectra if not spectrum.background] or spectra


def _unpacked(data: bytes, path: PurePath) -> Iterable[Spectrum]:
    file = File(data, path.suffix.lower())
    if not archives.recognises(file):
        return _parse(file)
    members = archives.unpack(file, path.name)
    if workbook.is_document(members):
        return workbook.read(members)
    return _of_members(members)


def _of_members(members: dict[str, bytes]) -> Iterator[Spectrum]:
    faults = []
    names = sorted(name for name in members if not name.startswith("__MACOSX/"))
    for name in names:
        try:
            yield from _parse(File(members[name], PurePath(name).suffix.lower()))
        except InputError as error:
            faults.append(f"{name[:80]!r}: {error}")
    if len(faults) == len(names):
        raise InputError("; ".join(["it is an archive that holds no spectrum", *faults[:1]]))
    for fault in faults:
        doubts.note(f"left out {fault}")


def _parse(file: File) -> list[Spectrum]:
    if not file.data.strip():
        raise InputError("it is empty")
    for each in _FORMATS:
        if each.recognises(file):
            if spectra := limits.collect(each.read(file)):
                return spectra
            raise InputError("it holds no spectrum")
    if kind := foreign.kind_of(file):
        raise InputError(f"it is {kind}")
    return table.read(file)
