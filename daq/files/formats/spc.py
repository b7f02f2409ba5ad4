"""ORTEC's binary SPC, with integer or real counts."""

import struct

from daq.errors import InputError
from daq.files import specutils
from daq.files.file import File
from daq.spectrum import Spectrum

_LAST_RECORD = struct.Struct("<56xH")
_RECORD_BYTES = 128


def recognises(file: File) -> bool:
    return file.data[:4] in (b"\x01\x00\x01\x00", b"\x01\x00\x05\x00")


def read(file: File) -> list[Spectrum]:
    records, rest = divmod(len(file.data), _RECORD_BYTES)
    short = not records or records < _LAST_RECORD.unpack_from(file.data)[0]
    if not (short and rest) and (spectra := specutils.read(file.data, ["loadFromBinarySpc"], 0)):
        return spectra
    raise InputError("it begins as an SPC file does, but is cut off or damaged")
