"""FAST ComTec's MPA as text: a section of settings and one of counts for each ADC."""

import re
from collections.abc import Iterator

from daq.errors import InputError
from daq.files import dates, doubts, fields, limits, scales
from daq.files.file import File
from daq.files.text import one_line
from daq.spectrum import Calibration, Spectrum

_HEADING = re.compile(r"^\[([A-Z]+)([0-9]{1,3})(?:,([0-9]{1,9}) *)?\]", re.MULTILINE)
_FIRST = re.compile(r"^\[(?:ADC|CHN)1\] *\nrange=", re.MULTILINE)
_ENTRY = re.compile(r"^(\w++)[=:](.*)$", re.MULTILINE)
_TERMS = "caloff", "calfact", "calfact2", "calfact3"
_MAX_SETTINGS = 65_536


def recognises(file: File) -> bool:
    return _FIRST.search(file.text[:_MAX_SETTINGS]) is not None


def read(file: File) -> Iterator[Spectrum]:
    limits.check_parts(file.text, "[", "sections")
    parts = _HEADING.split(file.text)
    settings: dict[int, dict[str, str]] = {}
    read = set()
    for kind, number, size, body in zip(*(parts[at::4] for at in range(1, 5)), strict=True):
        if kind in ("ADC", "CHN"):
            entries = _ENTRY.findall(body[:_MAX_SETTINGS])
            settings[int(number) - 1] = {key.lower(): value.strip() for key, value in entries}
        elif kind in ("DATA", "TDAT") and size:
            read.add(int(number))
            if (own := settings.get(int(number), {})).get("active") != "0":
                yield _spectrum(body, int(size), own)
    if not read:
        raise InputError("it is cut off before its counts")
    if any(own.get("active") == "1" and adc not in read for adc, own in settings.items()):
        doubts.note("it lacks the counts of an active ADC, so it may be cut off")


def _spectrum(body: str, channels: int, settings: dict[str, str]) -> Spectrum:
    limits.check_channels(channels)
    # Saved as CSV, each count follows its channel.
    words = [row.split()[-1] for row in body.strip().split("\n", channels) if row.strip()]
    fields.check_complete(len(words), channels)
    return Spectrum(
        fields.parse_counts(words),
        fields.seconds(settings.get("livetime")),
        fields.seconds(settings.get("realtime")),
        dates.parse_start(settings.get("cmline0", "").partition(" - ")[0], day_first=False),
        _calibration(settings, channels),
        one_line(settings.get("cmline1", "")),
    )


def _calibration(settings: dict[str, str], channels: int) -> Calibration | None:
    # The lowest bit switches the scale on, and the unit may be one of time.
    in_use = int(fields.number(settings.get("caluse")) or 0) % 2
    if not (in_use and (unit_kev := scales.KEV_PER_UNIT.get(settings.get("calunit", "").lower()))):
        return None
    return scales.from_polynomial([settings.get(key, 0) for key in _TERMS], channels, 0, unit_kev)
