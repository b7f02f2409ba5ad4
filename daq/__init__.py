"""Gamma spectroscopy: spectrum files, peak search and fit, and the daemon around them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from daq.analysis import Peak, find_peaks, fit_peak
    from daq.files import read_spectra, read_spectrum, write_spectrum
    from daq.notebook import analyze, open_store
    from daq.spectrum import Calibration, Spectrum

__all__ = [
    "Calibration",
    "Peak",
    "Spectrum",
    "analyze",
    "find_peaks",
    "fit_peak",
    "open_store",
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
    "fit_peak": "analysis",
    "analyze": "notebook",
    "open_store": "notebook",
    "read_spectra": "files",
    "read_spectrum": "files",
    "write_spectrum": "files",
}


def __dir__() -> list[str]:
    return [*__all__, "analysis", "driver"]


def __getattr__(name: str) -> Any:
    if name in ("analysis", "driver"):
        return import_module(f"daq.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'daq' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"daq.{_HOMES[name]}"), name)
    return value
