"""How much a file may hold. Each reader checks before it unpacks, so a refusal is quick."""

from collections.abc import Iterable

from daq.errors import InputError
from daq.spectrum import MAX_CHANNELS, Spectrum

MAX_FILE_MB = 64
MAX_FILE_BYTES = MAX_FILE_MB * 2**20
"""Also of all that an archive unpacks to."""
MAX_SPECTRA = 50_000
MAX_TOTAL_CHANNELS = 2**25
"""Of all spectra in a file: runs of zeros let a small file unpack into a great deal of memory."""
MAX_PARTS = 1_000_000
"""Sections, XML tags and attributes, or JSON lists and objects."""
MAX_ROWS = 3 * MAX_CHANNELS
"""Of a table, with its empty ones."""
MAX_NOTE_ROWS = 1000

TOO_MANY_CHANNELS = f"it has more than the limit of {MAX_CHANNELS:,} channels"
TOO_MANY_ROWS = f"it has more rows than the limit of {MAX_CHANNELS:,} channels"


def check_channels(channels: int) -> None:
    if channels < 1:
        raise InputError("it holds no channels")
    if channels > MAX_CHANNELS:
        raise InputError(TOO_MANY_CHANNELS)


def check_spectra(spectra: int) -> None:
    if spectra > MAX_SPECTRA:
        raise InputError(f"it has more than the limit of {MAX_SPECTRA:,} spectra; split it")


def check_parts(text: str, marks: str, parts: str) -> None:
    """Refuse a text with too many of the characters that each begin a part."""
    if sum(map(text.count, marks)) > MAX_PARTS:
        raise InputError(f"it has more than the limit of {MAX_PARTS:,} {parts}")


def words(text: str) -> list[str]:
    """The words of a list that holds no more than a spectrum and a few values beside it."""
    most = MAX_CHANNELS + 8
    found = text.split(maxsplit=most)
    if len(found) > most:
        raise InputError(TOO_MANY_CHANNELS)
    return found


def collect(spectra: Iterable[Spectrum]) -> list[Spectrum]:
    """Take spectra for as long as they stay within the limits."""
    taken: list[Spectrum] = []
    channels = 0
    for spectrum in spectra:
        taken.append(spectrum)
        check_spectra(len(taken))
        channels += len(spectrum.counts)
        if channels > MAX_TOTAL_CHANNELS:
            raise InputError(
                f"its spectra pass the limit of {MAX_TOTAL_CHANNELS:,} channels in all; split it"
            )
    return taken
