"""CNF, SPC and the other vendors' formats that SandiaSpecUtils reads."""

import io
from datetime import UTC
from typing import Any

import numpy as np

from daq.errors import InputError
from daq.files import fields
from daq.files.text import one_line
from daq.spectrum import Calibration, Spectrum

# Left to choose a parser itself, the library can take a damaged file for a table.
LOADERS = {
    ".cnf": ("loadFromCnf",),
    ".spc": ("loadFromBinarySpc", "loadFromIaeaSpc"),
    ".pcf": ("loadFromPcf",),
    ".phd": ("loadFromPhd",),
    ".lis": ("loadFromOrtecListmode",),
    ".rcspg": ("loadFromRadiacodeSpectrogram",),
}
XML_LOADERS = ("loadFromN42", "loadFromRadiacode", "loadFromLzs", "loadFromCaenGxml")
BINARY_LOADERS = ("loadFromBinarySpc", "loadFromCnf", "loadFromLsrmSpe")

# Where our channel 0 lies in each format's polynomial: Genie counts from 1, ORTEC from 0,
# and the library's own convention is the lower edge.
_FIRST_CHANNEL = {"loadFromCnf": 1.0, "loadFromBinarySpc": 0.0, "loadFromIaeaSpc": 0.0}
_NO_DATE_YEAR = 1970


def read(data: bytes, loaders: tuple[str, ...], kind: str) -> list[Spectrum]:
    try:
        import SpecUtils
    except ImportError:
        raise InputError(
            f"reading {kind} needs the SandiaSpecUtils package, which is not installed; "
            "install it, or save the spectrum as SPE, CHN, N42 or CSV"
        ) from None
    for loader in loaders:
        file = SpecUtils.SpecFile()
        try:
            loaded = getattr(file, loader)(io.BytesIO(data))
        except (RuntimeError, ValueError):
            continue
        measurements = [one for one in file.measurements() if one.numGammaChannels()]
        if loaded and measurements:
            return [_spectrum(one, _FIRST_CHANNEL.get(loader, 0.5)) for one in measurements]
    raise InputError(f"it cannot be read as {kind}: it is cut off, damaged or of another format")


def _spectrum(measurement: Any, first: float) -> Spectrum:
    counts = fields.round_counts(np.array(measurement.gammaCounts(), dtype=np.float64))
    try:
        start = measurement.startTime().replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        start = None
    try:
        title = one_line(measurement.title())
    except UnicodeDecodeError as error:
        title = one_line(error.object.decode("cp1252", errors="replace"))
    return Spectrum(
        counts,
        # The library keeps times in single precision; str drops the digits that mean nothing.
        fields.seconds(str(np.float32(measurement.liveTime()))),
        fields.seconds(str(np.float32(measurement.realTime()))),
        start if start and start.year != _NO_DATE_YEAR else None,
        _calibration(measurement, len(counts), first),
        title,
        measurement.sourceType().name in ("Background", "Calibration", "IntrinsicActivity"),
    )


def _calibration(measurement: Any, channels: int, first: float) -> Calibration | None:
    model, terms = measurement.energyCalibrationModel().name, measurement.calibrationCoeffs()
    if model == "FullRangeFraction":
        terms = [term / channels**power for power, term in enumerate(terms[:4])]
    elif model == "LowerChannelEdge":
        terms = fields.fitted_calibration(range(len(terms)), terms, 3)
    elif model != "Polynomial":  # the library invents 0 to 3 MeV where a file has none
        return None
    return fields.stored_calibration(terms, channels, first)
