"""The bridge to SandiaSpecUtils, which reads vendors' binary formats."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daq.errors import InputError
from daq.files import dates, fields, limits, scales
from daq.files.text import one_line
from daq.spectrum import Calibration, Counts, Spectrum

_EXACT_IN_SINGLE = 2**24


def read(
    data: bytes, loaders: Sequence[str], first: float, unit_kev: float = 1.0
) -> list[Spectrum]:
    """Nothing if no loader takes it. `first` is where our channel 0 lies in its polynomial."""
    try:
        import SpecUtils
    except ImportError:
        raise InputError(
            "reading it needs the SandiaSpecUtils package, which is not installed; "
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
            return limits.collect(_spectrum(one, first, unit_kev, data) for one in measurements)
    return []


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


def _spectrum(measurement: Any, first: float, unit_kev: float, data: bytes) -> Spectrum:
    counts = _exact_counts(np.array(measurement.gammaCounts(), dtype=np.float32), data)
    try:
        start = measurement.startTime()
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
        start if start and start.year != dates.NO_START.year else None,
        _calibration(measurement, len(counts), first, unit_kev),
        title,
        measurement.sourceType().name in ("Background", "Calibration", "IntrinsicActivity"),
    )
    return fields.without_stored_times(spectrum)


def _calibration(
    measurement: Any, channels: int, first: float, unit_kev: float
) -> Calibration | None:
    model, terms = measurement.energyCalibrationModel().name, measurement.calibrationCoeffs()
    if model == "LowerChannelEdge":
        return scales.from_edges(terms, channels)
    if model == "FullRangeFraction":
        scale = scales.from_full_range(terms, channels)
    elif model == "Polynomial":
        scale = scales.from_polynomial(terms, channels, first, unit_kev)
    else:  # the library invents 0 to 3 MeV where a file has none
        return None
    if scale is None:
        return None
    # The library cannot hand over its deviation pairs, but it applies them to its edges.
    edges = np.array(measurement.channelEnergies(), np.float64)
    plain = scales.energies_kev(scale, np.arange(len(edges), dtype=np.float64) - first)
    if np.allclose(edges, plain / unit_kev, rtol=1e-5, atol=1e-3):
        return scale
    return scales.from_edges(edges.tolist(), channels)
