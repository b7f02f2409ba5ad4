"""The other formats that SandiaSpecUtils reads, told by their suffix or by being XML."""

import re

from daq.errors import InputError
from daq.files import foreign, specutils
from daq.files.file import File
from daq.files.scales import EDGE
from daq.spectrum import Spectrum

# Left to choose a parser itself, the library can take a damaged file for a table.
_BY_SUFFIX = {
    ".cnf": (["loadFromCnf"], 1.0),
    ".spc": (["loadFromBinarySpc", "loadFromIaeaSpc"], 0.0),
    ".pcf": (["loadFromPcf"], EDGE),
    ".phd": (["loadFromPhd"], EDGE),
}
_XML_LOADERS = ["loadFromN42", "loadFromLzs", "loadFromCaenGxml"]


def recognises(file: File) -> bool:
    return file.suffix in _BY_SUFFIX or (
        bool(file.root.tag) and re.search("(?i)spectr|channel", file.text) is not None
    )


def read(file: File) -> list[Spectrum]:
    if file.root.tag:
        spectra = specutils.read(file.text.encode(), _XML_LOADERS, EDGE)
    else:
        spectra = specutils.read(file.data, *_BY_SUFFIX[file.suffix])
    if spectra:
        return spectra
    if file.root.tag:
        raise InputError(f"it is {foreign.kind_of(file)}")
    raise InputError(
        f"it cannot be read as {file.suffix[1:].upper()}: it is damaged, or from another program "
        "that uses this suffix"
    )
