"""CNF, SPC and the other vendors' formats that SandiaSpecUtils reads."""

import io
import struct
from datetime import UTC
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daq.errors import InputError
from daq.files import fields, limits
from daq.files.text import one_line
from daq.spectrum import Calibration, Counts, Spectrum

# Left to choose a parser itself, the library can take a damaged file for a table.
LOADERS = {
    ".cnf": ("loadFromCnf",),
    ".spc": ("loadFromBinarySpc", "loadFromIaeaSpc"),
    ".pcf": ("loadFromPcf",),
    ".phd": ("loadFromPhd",),
}
XML_LOADERS = ("loadFromN42", "loadFromLzs", "loadFromCaenGxml")

# Where our channel 0 lies in each format's polynomial: Genie counts from 1, ORTEC from 0,
# and the library's own convention is the lower edge.
_FIRST_CHANNEL = {"loadFromCnf": 1.0, "loadFromBinarySpc": 0.0, "loadFromIaeaSpc": 0.0}
_EXACT_IN_SINGLE = 2**24
_CNF_SIZE = struct.Struct("<10xI")
_SPC_LAST_RECORD = struct.Struct("<56xH")
_SPC_RECORD_BYTES = 128


def recognises_cnf(data: bytes) -> bool:
    return data[:2] == b"\x00\x04" and data[6:10] == b"\x00\x08\x00\x00"


def read_cnf(data: bytes) -> list[Spectrum]:
    if len(data) < _CNF_SIZE.size or len(data) < _CNF_SIZE.unpack_from(data)[0]:
        raise InputError("it is cut off: it is shorter than its header declares")
    return read(data, LOADERS[".cnf"], "CNF")


def recognises_spc(data: bytes) -> bool:
    """ORTEC's binary SPC, with integer or real counts."""
    return data[:4] in (b"\x01\x00\x01\x00", b"\x01\x00\x05\x00")


def read_spc(data: bytes) -> list[Spectrum]:
    records, rest = divmod(len(data), _SPC_RECORD_BYTES)
    if not records or (rest and records < _SPC_LAST_RECORD.unpack_from(data)[0]):
        raise InputError("it is cut off in the middle of a record")
    return read(data, LOADERS[".spc"], "SPC")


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
            first = _FIRST_CHANNEL.get(loader, 0.5)
            return limits.collect(_spectrum(one, first, data) for one in measurements)
    raise InputError(f"it cannot be read as {kind}: it is cut off, damaged or of another format")


def _exact_counts(rounded: NDArray[np.float32], data: bytes) -> Counts:
    """The library rounds to single precision, so large counts are looked up in the file again."""
    counts = fields.round_counts(rounded.astype(np.float64))
    top = int(counts.argmax())
    if counts[top] >= _EXACT_IN_SINGLE:
        stored = np.frombuffer(data, "<u4", len(data) // 4)
        held = counts > 0  # the library may empty the first channels
        for at in np.flatnonzero(stored[top:].astype(np.float32) == rounded[top])[:100]:
            block = stored[at : at + len(counts)]
            if len(block) == len(counts) and (block.astype(np.float32) == rounded)[held].all():
                return np.where(held, block, 0).astype(np.int64)
    return counts


def _spectrum(measurement: Any, first: float, data: bytes) -> Spectrum:
    counts = _exact_counts(np.array(measurement.gammaCounts(), dtype=np.float32), data)
    try:
        start = measurement.startTime().replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        start = None
    try:
        title = one_line(measurement.title())
    except UnicodeDecodeError as error:
        title = one_line(error.object.decode("cp1252", errors="replace"))
    spectrum = Spectrum(
        counts,
        # The library keeps times in single precision; str drops the digits that mean nothing.
        fields.seconds(str(np.float32(measurement.liveTime()))),
        fields.seconds(str(np.float32(measurement.realTime()))),
        start if start and start.year != fields.NO_START.year else None,
        _calibration(measurement, len(counts), first),
        title,
        measurement.sourceType().name in ("Background", "Calibration", "IntrinsicActivity"),
    )
    return fields.without_stored_times(spectrum)


def _calibration(measurement: Any, channels: int, first: float) -> Calibration | None:
    model, terms = measurement.energyCalibrationModel().name, measurement.calibrationCoeffs()
    if model == "FullRangeFraction":
        terms = [term / channels**power for power, term in enumerate(terms[:4])]
    elif model == "LowerChannelEdge":
        terms = fields.fitted_calibration(range(len(terms)), terms, 3)
    elif model != "Polynomial":  # the library invents 0 to 3 MeV where a file has none
        return None
    return fields.stored_calibration(terms, channels, first)
