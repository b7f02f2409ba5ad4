"""Spectra as text, for the saved state: base64 of zlib of little-endian 32-bit floats."""

import base64
import zlib

import numpy as np
from numpy.typing import NDArray


def pack(counts: NDArray[np.float64]) -> str:
    return base64.b64encode(zlib.compress(counts.astype("<f4").tobytes(), 1)).decode()


def unpack(text: object) -> NDArray[np.float64]:
    try:
        packed = zlib.decompress(base64.b64decode(str(text)))
    except zlib.error as error:
        raise ValueError(f"a damaged spectrum: {error}") from None
    return np.frombuffer(packed, "<f4").astype(np.float64)
