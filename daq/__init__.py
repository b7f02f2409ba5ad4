"""Gamma spectroscopy: spectrum files, peak search and fit, and the daemon around them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from daq.analysis import Peak, find_peaks
    from daq.files import read_spectra, read_spectrum, write_spectrum
    from daq.spectrum import Calibration, Spectrum

__all__ = [
    "Calibration",
    "Peak",
    "Spectrum",
    "find_peaks",
    "read_spectra",
    "read_spectrum",
    "write_spectrum",
]

# Loaded on first use, so that the command line starts without Numba.
_HOMES = {
    "Calibration": "spectrum",
    "Spectrum": "spectrum",
    "Peak": "analysis",
    "find_peaks": "analysis",
    "read_spectra": "files",
    "read_spectrum": "files",
    "write_spectrum": "files",
}


def __getattr__(name: str) -> Any:
    if name in ("analysis", "driver"):
        return import_module(f"daq.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'daq' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"daq.{_HOMES[name]}"), name)
    return value
