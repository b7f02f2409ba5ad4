"""Bytes, counts and points as the store keeps them: compressed, with a checksum."""

import zlib
from typing import Any

import numpy as np
import zstandard
from numpy.typing import NDArray

from daq.spectrum import Counts

_FRAME = zstandard.FRAME_HEADER
_FEW_MATCHES = zstandard.ZstdCompressionParameters.from_level(
    1, min_match=7, hash_log=12, write_checksum=True
)
"""Among counts and digits, a short or distant match takes more room than it saves."""
_NO_TIME = b"\xff" * 8
"""Points that are not packed begin with a time or the number of a series, which this is not."""


def compress(content: bytes | memoryview, like: bytes = b"") -> bytes:
    """What it shares with `like` takes no room, and `expand` then needs the same."""
    if like:
        return zstandard.ZstdCompressor(1, _dictionary(like), write_checksum=True).compress(content)
    return zstandard.ZstdCompressor(compression_params=_FEW_MATCHES).compress(content)


def is_compressed(stored: bytes) -> bool:
    return stored[: len(_FRAME)] == _FRAME


def expand(packed: bytes, like: bytes = b"") -> bytes:
    """Raises ValueError if it is spoilt. Up to format 3, the store used zlib."""
    # As a stream, so that a spoilt length cannot ask for all memory.
    library = zstandard.ZstdDecompressor(_dictionary(like)) if is_compressed(packed) else zlib
    stream = library.decompressobj()
    try:
        content = stream.decompress(packed)
    except (zstandard.ZstdError, zlib.error) as error:
        raise ValueError(error) from None
    if not stream.eof:
        raise ValueError("it is cut short")
    return content


def _dictionary(like: bytes) -> zstandard.ZstdCompressionDict | None:
    return zstandard.ZstdCompressionDict(like, zstandard.DICT_TYPE_RAWCONTENT) if like else None


def pack_counts(*parts: Counts) -> bytes:
    """The number of bytes a value, then all first bytes, all second bytes and so on, compressed.

    The sign is in the lowest bit, so that small values of either sign are short.
    """
    largest = max(max(2 * int(p.max(initial=0)), -2 * int(p.min(initial=0)) - 1, 1) for p in parts)
    width, kind = (largest.bit_length() + 7) // 8, f"i{np.min_scalar_type(largest).itemsize}"
    narrow = np.concatenate(parts, dtype=kind, casting="unsafe")
    folded = (narrow << 1) ^ (narrow >> (8 * narrow.itemsize - 1))
    planes = np.empty((width, len(narrow)), np.uint8)
    for number, plane in enumerate(planes):
        np.right_shift(folded, 8 * number, out=plane, casting="unsafe")
    return bytes([width]) + compress(planes.ravel().data)


def unpack_counts(packed: bytes) -> NDArray[np.signedinteger[Any]]:
    """In the narrowest type that holds them."""
    planes = np.frombuffer(expand(packed[1:]), np.uint8)
    if not 1 <= packed[0] <= 8 or len(planes) % packed[0]:
        raise ValueError("impossible width of counts")
    planes = planes.reshape(packed[0], -1)
    folded = planes[-1].astype(np.min_scalar_type(256 ** len(planes) - 1))
    for plane in planes[-2::-1]:
        folded <<= 8
        folded |= plane
    return np.asarray((folded >> 1) ^ -(folded & 1)).view(f"i{folded.itemsize}")


def pack_points(points: bytes, size: int) -> bytes:
    """Likewise, points of `size` bytes each. Very few are shorter as they are."""
    planes = np.frombuffer(points, np.uint8).reshape(-1, size).T
    return min(points, _NO_TIME + compress(planes.tobytes()), key=len)


def unpack_points(row: bytes, size: int) -> bytes:
    if row[: len(_NO_TIME)] == _NO_TIME:
        return np.frombuffer(expand(row[len(_NO_TIME) :]), np.uint8).reshape(size, -1).T.tobytes()
    if len(memoryview(row)) % size:
        raise ValueError("a point is cut short")
    return row
