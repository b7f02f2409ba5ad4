"""Check a spectrum, encode it as a suffix says, and save it whole or not at all."""

import math
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from daq.disk import save
from daq.errors import InputError
from daq.files import dates, fields, scales
from daq.files.formats import n42_writer, spe
from daq.files.tables import table
from daq.spectrum import Spectrum

_WRITERS = {".spe": spe.write, ".n42": n42_writer.write, ".csv": table.write}


def spectrum_bytes(spectrum: Spectrum, suffix: str) -> bytes:
    """The content of an SPE, N42 or CSV file. The suffix may lack its dot."""
    writer = _WRITERS.get("." + suffix.lower().removeprefix("."))
    if writer is None:
        raise InputError(f"the suffix {suffix!r} names no format; use {', '.join(_WRITERS)}")
    return writer(_checked(spectrum))


def write_spectrum(spectrum: Spectrum, path: str | os.PathLike[str]) -> None:
    """Save as SPE, N42-2012 or CSV, by the suffix. A failure leaves an earlier file as it was."""
    try:
        data = spectrum_bytes(spectrum, Path(path).suffix)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    save(path, data)


def _checked(spectrum: Spectrum) -> Spectrum:
    counts = np.asarray(spectrum.counts)
    if counts.ndim != 1 or counts.dtype.kind not in "iuf":
        raise InputError("the counts must be one row of numbers")
    for name, time in (("live", spectrum.live_s), ("real", spectrum.real_s)):
        if time is not None and not 0 <= time < math.inf:
            raise InputError(f"the {name} time is {time}")
    if spectrum.calibration and not np.isfinite(spectrum.calibration.coefficients).all():
        raise InputError("the calibration's coefficients must be finite")
    if spectrum.calibration and len(spectrum.calibration.coefficients) > scales.MAX_TERMS:
        raise InputError(f"the calibration has more than {scales.MAX_TERMS} coefficients")
    whole = fields.parse_counts([str(count) for count in counts.tolist()])
    return replace(spectrum, counts=whole, start=dates.in_utc(spectrum.start))
