"""Canberra's CNF, from Genie."""

import struct
from dataclasses import replace

from daq.errors import InputError
from daq.files import doubts, specutils
from daq.files.file import File
from daq.files.scales import KEV_PER_UNIT
from daq.spectrum import Spectrum

_SIZE = struct.Struct("<10xI")
_SECTION = struct.Struct("<I6xI")
_SECTIONS = range(0x70, 0x800, 0x30)
_PARAMETERS = 0x12000
_MODE_AT, _CALIBRATION_AT, _UNIT_AT = 0xB0, 0x22, 0x8C
_FIRST_CHANNEL = 1


def recognises(file: File) -> bool:
    return file.data[:2] == b"\x00\x04" and file.data[6:10] == b"\x00\x08\x00\x00"


def read(file: File) -> list[Spectrum]:
    if len(file.data) < _SIZE.size or len(file.data) < _SIZE.unpack_from(file.data)[0]:
        raise InputError("it is cut off: it is shorter than its header declares")
    parameters = _parameters(file.data)
    unit_at = int.from_bytes(parameters[_CALIBRATION_AT:][:2], "little") + _UNIT_AT
    unit_kev = KEV_PER_UNIT.get(parameters[unit_at:][:3].decode("latin-1").lower(), 1.0)
    spectra = specutils.read(file.data, ["loadFromCnf"], _FIRST_CHANNEL, unit_kev)
    if not spectra:
        raise InputError("it is a CNF file that is damaged, or holds no spectrum")
    if parameters[_MODE_AT:].startswith(b"MCS"):
        doubts.note("it was taken in MCS mode, so its channels are times and have no energies")
        return [replace(spectrum, calibration=None) for spectrum in spectra]
    return spectra


def _parameters(data: bytes) -> bytes:
    held = (_SECTION.unpack_from(data, at) for at in _SECTIONS if at + _SECTION.size <= len(data))
    return next((data[start : start + 2**17] for kind, start in held if kind == _PARAMETERS), b"")
