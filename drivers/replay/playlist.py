"""From a file or a pattern to the spectra that are played."""

import glob
import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from daq.errors import InputError
from daq.files.read import read_spectra, without_backgrounds
from daq.files.scales import as_polynomial
from daq.spectrum import Calibration, Counts, Spectrum

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True, eq=False)
class Clip:
    """A spectrum with both of its times, recorded or assumed."""

    counts: Counts
    real_s: float
    live_s: float
    times_assumed: bool
    calibration: Calibration | None


def load(address: str, untimed_s: float) -> list[Clip]:
    """Every measurement that `address` names, in order. Raises InputError."""
    measured: list[Spectrum] = []
    for path in _matches(address):
        measured += without_backgrounds(read_spectra(path))
    sizes = {len(spectrum.counts) for spectrum in measured}
    channels = max(sizes)
    if len(sizes) > 1:
        _log.warning(
            "%s: the spectra have from %d to %d channels; the short ones are padded with zeros",
            address,
            min(sizes),
            channels,
        )
    if simplified := max(as_polynomial(each.calibration)[1] for each in measured):
        _log.warning("%s: %s", address, simplified)
    return [_clip(spectrum, channels, untimed_s) for spectrum in measured]


def _clip(spectrum: Spectrum, channels: int, untimed_s: float) -> Clip:
    counts = spectrum.counts
    if len(counts) < channels:
        counts = np.pad(counts, (0, channels - len(counts)))
    # Files write 0 for a time that they do not know, and some round the real time down.
    real_s = max(spectrum.real_s or 0.0, spectrum.live_s or 0.0) or untimed_s
    assumed = not (spectrum.real_s and spectrum.live_s)
    scale, _ = as_polynomial(spectrum.calibration)
    return Clip(counts, real_s, spectrum.live_s or real_s, assumed, scale)


def _matches(address: str) -> list[Path]:
    path = Path(address)
    try:
        if path.is_dir():
            raise InputError(f"{path}: it is a folder; give a pattern such as {path / '*.Spe'}")
        if path.exists() or glob.escape(address) == address:
            return [path]
        # The part that exists is taken literally, since a folder's name may hold brackets.
        folder = next(parent for parent in path.parents if parent.is_dir())
        found = glob.glob(str(path.relative_to(folder)), root_dir=folder, recursive=True)  # noqa: PTH207
        files = [folder / name for name in sorted(found, key=_by_number)]
        files = [file for file in files if not file.is_dir()]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if not files:
        raise InputError(f"{path}: no file matches; check the folder and the letter case")
    return files


def _by_number(name: str) -> tuple[list[int | str], str]:
    """Sorts run2 before run10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name
