"""The spectra of `trend`'s files with their peaks, as given or by their dates."""

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from functools import lru_cache
from pathlib import Path

from daq import analysis
from daq.analysis import Peak
from daq.cli.cores import Refusal, spread
from daq.errors import InputError
from daq.files.read import read_spectra, without_backgrounds
from daq.spectrum import Spectrum

Searched = tuple[Path, str, Spectrum, list[Peak]]
"""With its file and its label."""


def as_given(
    paths: Sequence[Path], refuse: Callable[[Refusal], None], advance: Callable[[], None]
) -> Iterator[Searched]:
    for found in spread(_all_searched, paths):
        if isinstance(found, Refusal):
            refuse(found)
        else:
            yield from found
        advance()


def by_date(
    paths: Sequence[Path], refuse: Callable[[Refusal], None], advance: Callable[[], None]
) -> Iterator[Searched]:
    """Each file is read twice, so that years of them need not fit into memory."""
    starts = []
    for number, found in enumerate(spread(_starts, paths)):
        if isinstance(found, Refusal):
            refuse(found)
            advance()
        else:
            starts += [(start, number, index) for index, start in enumerate(found)]
    places = [(paths[number], index) for _, number, index in sorted(starts)]
    for (_, index), searched in zip(places, spread(_searched, places), strict=True):
        if isinstance(searched, Refusal):
            refuse(searched)
        else:
            yield searched
        if index == 0:
            advance()


@lru_cache(maxsize=8)
def _spectra(path: Path) -> list[Spectrum]:
    return without_backgrounds(read_spectra(path))


def _starts(path: Path) -> list[datetime]:
    starts = [spectrum.start for spectrum in _spectra(path) if spectrum.start]
    if len(starts) < len(_spectra(path)):
        raise InputError(f"{path}: left out, as --by-date needs a start, and it has none")
    return starts


def _searched(place: tuple[Path, int]) -> Searched:
    path, index = place
    spectra = _spectra(path)
    label = path.name + f"[{index}]" * (len(spectra) > 1)
    return path, label, spectra[index], analysis.find_peaks(spectra[index].counts)


def _all_searched(path: Path) -> list[Searched]:
    return [_searched((path, index)) for index in range(len(_spectra(path)))]
