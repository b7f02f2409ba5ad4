"""LSRM SpectraLine's SPE: lines of KEY=value, then SPECTR= and 32-bit counts."""

import re

import numpy as np

from daq.errors import InputError
from daq.files import dates, doubts, fields, limits, scales
from daq.files.file import File
from daq.files.text import one_line
from daq.spectrum import Spectrum

_COUNTS_MARK = b"\nSPECTR="
_KEYS = re.compile(rb"^(?:SHIFR|TLIVE)=", re.MULTILINE)
_MAX_HEADER = 2**20


def recognises(file: File) -> bool:
    return re.match(rb"[A-Z]+=", file.data) is not None and bool(_KEYS.search(file.data[:4096]))


def read(file: File) -> list[Spectrum]:
    head, mark, body = file.data.partition(_COUNTS_MARK)
    if not mark:
        raise InputError("it is cut off before its counts")
    lines = head[:_MAX_HEADER].decode("cp1251", errors="replace").splitlines()
    header = {key: value.strip() for key, _, value in (line.partition("=") for line in lines)}
    body = _restored(body)
    if len(body) % 4:
        raise InputError("it is cut off within a count, or damaged")
    limits.check_channels(len(body) // 4)
    counts = np.frombuffer(body, "<u4").astype(np.int64)
    if declared := fields.number(header.get("SPECTRSIZE")):
        fields.check_complete(len(counts), int(declared))
    terms = header.get("ENERGY", "").split(",", scales.MAX_TERMS)
    # Early versions leave out the degree.
    terms = terms[1 : int(terms[0]) + 2] if re.fullmatch("[1-9]", terms[0]) else terms
    start = header.get("MEASBEGIN") or f"{header.get('DATE', '')} {header.get('TIME', '')}"
    return [
        Spectrum(
            counts,
            fields.seconds(header.get("TLIVE")),
            fields.seconds(header.get("TREAL")),
            dates.parse_start(start, day_first=True),
            scales.from_polynomial([term for term in terms if term], len(counts)),
            one_line(header.get("SHIFR", "")),
        )
    ]


def _restored(body: bytes) -> bytes:
    """The header makes git and FTP take the file for text, and put a CR before each LF."""
    shorter = body.replace(b"\r\n", b"\n")
    if len(shorter) % 4 or not 0 < body.count(b"\n") == len(body) - len(shorter):
        return body
    # Counts that are out of step have their small bytes in high places.
    if (
        not len(body) % 4
        and np.frombuffer(body, "<u4").sum() <= np.frombuffer(shorter, "<u4").sum()
    ):
        return body
    doubts.note("its counts were damaged by a change of line ends, which has been undone")
    return shorter
