"""Spectrum files. Each format's module turns bytes or text into spectra, and does no I/O."""

from daq.files.read import read_spectra, read_spectrum
from daq.files.write import spectrum_bytes, write_spectrum

__all__ = ["read_spectra", "read_spectrum", "spectrum_bytes", "write_spectrum"]
