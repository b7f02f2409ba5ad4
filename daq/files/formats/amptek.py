"""Amptek's MCA text format, from DppMCA, ADMCA and PMCA."""

import re

from daq.errors import InputError
from daq.files import dates, fields, limits, scales
from daq.files.file import File
from daq.files.text import one_line
from daq.spectrum import Calibration, Spectrum

_HEADING = re.compile(r"^[ \t]*<<([^<>\n]+)>>", re.MULTILINE)
_ENTRY = re.compile(r"^[ \t]*+(\w++)[ \t]*+-(.*)$", re.MULTILINE)
_CLOSED_SECTIONS = ("DP5 CONFIGURATION", "DPP CONFIGURATION", "DPP STATUS")
_MAX_HEADER = 65_536


def recognises(file: File) -> bool:
    return re.search(r"<<(PMCA SPECTRUM|DATA)>>", file.text[:8192], re.IGNORECASE) is not None


def read(file: File) -> list[Spectrum]:
    limits.check_parts(file.text, "<", "sections")
    parts = _HEADING.split(file.text)
    sections = dict(zip(map(str.upper, parts[1::2]), parts[2::2], strict=True))
    if "DATA" not in sections or "END" not in sections:
        raise InputError("it is cut off: its counts do not end in <<END>>")
    for name in _CLOSED_SECTIONS:
        if name in sections and f"{name} END" not in sections:
            raise InputError(f"it is cut off in its <<{name}>> section")
    counts = fields.parse_counts(limits.words(sections["DATA"]))
    header = _entries(sections.get("PMCA SPECTRUM", ""))
    return [
        Spectrum(
            counts,
            fields.seconds(header.get("LIVE_TIME")),
            fields.seconds(header.get("REAL_TIME")),
            dates.parse_start(header.get("START_TIME", ""), day_first=False),
            _calibration(sections.get("CALIBRATION", ""), len(counts)),
            one_line(header.get("DESCRIPTION", "")),
        )
    ]


def _entries(section: str) -> dict[str, str]:
    return {key.upper(): value.strip() for key, value in _ENTRY.findall(section[:_MAX_HEADER])}


def _calibration(section: str, channels: int) -> Calibration | None:
    """The line through the stored (channel, energy) points, as Amptek's programs draw it."""
    lines = section[:_MAX_HEADER].split("\n")
    rows = [[fields.number(word) for word in line.split()] for line in lines]
    points = [(row[0], row[1]) for row in rows if len(row) == 2]
    known = [(x, energy) for x, energy in points if x is not None and energy is not None]
    # The label is free text, and is often left at "Channel" over energies in keV.
    unit = re.search(r"\b[km]?ev\b", _entries(section).get("LABEL", "").lower())
    unit_kev = scales.KEV_PER_UNIT[unit[0]] if unit else 1
    return scales.from_points(known, channels, 0, unit_kev, most_degree=1)
