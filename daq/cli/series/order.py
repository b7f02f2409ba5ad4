"""The spectra of `trend`'s files, as given or by their dates."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path

from daq.errors import InputError
from daq.files.read import read_spectra
from daq.spectrum import Spectrum

Labelled = tuple[Path, str, Spectrum]


def labelled(path: Path) -> list[Labelled]:
    spectra = read_spectra(path)
    spectra = [spectrum for spectrum in spectra if not spectrum.background] or spectra
    many = len(spectra) > 1
    return [(path, path.name + f"[{n}]" * many, each) for n, each in enumerate(spectra)]


def as_given(
    paths: Sequence[Path], refuse: Callable[[InputError], None], advance: Callable[[], None]
) -> Iterator[Labelled]:
    for path in paths:
        try:
            yield from labelled(path)
        except InputError as error:
            refuse(error)
        advance()


def by_date(
    paths: Sequence[Path], refuse: Callable[[InputError], None], advance: Callable[[], None]
) -> Iterator[Labelled]:
    """Each file is read twice, so that years of them need not fit into memory."""
    read, starts = lru_cache(maxsize=8)(labelled), []
    for number, path in enumerate(paths):
        try:
            found = [spectrum.start for _, _, spectrum in read(path)]
            if None in found:
                raise InputError(f"{path}: left out, as --by-date needs a start, and it has none")
            starts += [(start, number, index) for index, start in enumerate(found)]
        except InputError as error:
            refuse(error)
            advance()
    for _, number, index in sorted(starts):
        yield read(paths[number])[index]
        if index == 0:
            advance()
