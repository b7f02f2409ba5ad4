"""RadWare's SPE: two Fortran records, of a name with the size, and of counts as floats."""

import struct

import numpy as np

from daq.errors import InputError
from daq.files import fields, limits
from daq.files.file import File
from daq.files.text import one_line
from daq.spectrum import Spectrum

_BYTE_ORDERS = {b"\x18\0\0\0": "<", b"\0\0\0\x18": ">"}
_HEADER = "4x8sI16xI"


def recognises(file: File) -> bool:
    return file.data[:4] in _BYTE_ORDERS and file.data[28:32] == file.data[:4]


def read(file: File) -> list[Spectrum]:
    order = _BYTE_ORDERS[file.data[:4]]
    header = struct.Struct(order + _HEADER)
    if len(file.data) < header.size:
        raise InputError("it is cut off in its header")
    name, channels, size = header.unpack_from(file.data)
    if size != 4 * channels:
        raise InputError("it holds Fortran records, but not those of a RadWare spectrum")
    limits.check_channels(channels)
    fields.check_complete(min((len(file.data) - header.size) // 4, channels), channels)
    counts = fields.round_counts(np.frombuffer(file.data, f"{order}f4", channels, header.size))
    return [Spectrum(counts, title=one_line(name.decode("latin-1")))]
