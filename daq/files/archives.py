"""ZIP and gzip, unpacked within the limit on a file's size."""

import gzip
import io
import zipfile
import zlib

from daq.errors import InputError
from daq.files import limits
from daq.files.file import File

_ZIP, _GZIP = b"PK\x03\x04", b"\x1f\x8b\x08"
_ENTRY = b"PK\x01\x02"
# The other methods cannot be stopped at a size.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError)
_TOO_LARGE = f"it unpacks to more than the limit of {limits.MAX_FILE_MB} MB"


def recognises(file: File) -> bool:
    return file.data.startswith((_ZIP, _GZIP))


def unpack(file: File, name: str) -> dict[str, bytes]:
    """The files in an archive of that name, by their names."""
    try:
        if file.data.startswith(_ZIP):
            return _unzip(file.data)
        data = gzip.GzipFile(fileobj=io.BytesIO(file.data)).read(limits.MAX_FILE_BYTES + 1)
    except InputError:
        raise
    except (*_FAULTS, NotImplementedError, OverflowError):
        raise InputError("it is an archive that is cut off or damaged") from None
    if len(data) > limits.MAX_FILE_BYTES:
        raise InputError(_TOO_LARGE)
    return {name.removesuffix(".gz").removesuffix(".GZ"): data}


def _unzip(data: bytes) -> dict[str, bytes]:
    if data.count(_ENTRY) > limits.MAX_SPECTRA:
        raise InputError(f"it has more than the limit of {limits.MAX_SPECTRA:,} files; split it")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
        if sum(entry.file_size for entry in entries) > limits.MAX_FILE_BYTES:
            raise InputError(_TOO_LARGE)
        if any(entry.compress_type not in _METHODS or entry.flag_bits & 1 for entry in entries):
            raise InputError("it is an archive with a password or a rare method; unpack it first")
        return {entry.filename: archive.open(entry).read(entry.file_size) for entry in entries}
