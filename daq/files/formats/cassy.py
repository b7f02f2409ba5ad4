"""Leybold's CASSY Lab 2, LABX: a list of values for each quantity and run."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from daq.errors import InputError
from daq.files import dates, fields, scales
from daq.files.file import File
from daq.files.markup import text_of
from daq.spectrum import Calibration, Spectrum


def recognises(file: File) -> bool:
    return file.root.tag == "cassylab"


def read(file: File) -> Iterator[Spectrum]:
    runs = [run for run in file.root.iter("run") if "channelcount" in run.attrib]
    if not runs:
        raise InputError("it is a CASSY Lab file that was not taken with the MCA box")
    by_symbol: dict[str, list[Element]] = {}
    starts: list[str] = []
    for stored in file.root.iterfind("allchannels/channels/channel"):
        by_symbol.setdefault(text_of(stored, "symbol"), []).append(stored)
        starts += filter(None, [stored.get("datetime")])
    # Events are N_A for the box at input A, and their energies are E_A.
    events = [
        (symbol, index, stored)
        for symbol, each in by_symbol.items()
        if re.fullmatch(r"N(_\w+)?", symbol)
        for index, stored in enumerate(each)
    ]
    for run, (symbol, index, stored) in zip(runs, events, strict=False):
        if not (words := _values(stored)):
            continue
        fields.check_complete(len(words), int(fields.number(run.get("channelcount")) or 0))
        energies = by_symbol.get(f"E{symbol[1:]}", [])[index:]
        yield Spectrum(
            fields.parse_counts(words),
            real_s=fields.seconds(run.get("elapsedtime")),
            start=dates.parse_start(starts[index]) if index < len(starts) else None,
            calibration=_calibration(energies[0], len(words)) if energies else None,
        )


def _values(stored: Element) -> list[str]:
    return [value.text or "" for value in stored.iterfind("values/value")]


def _calibration(stored: Element, channels: int) -> Calibration | None:
    unit_kev = scales.KEV_PER_UNIT.get(text_of(stored, "unit").lower())
    energies = np.array(fields.numbers(_values(stored)))
    places = np.arange(channels, dtype=np.float64)
    if not unit_kev or len(energies) != channels or np.array_equal(energies, places):
        return None
    return scales.from_table(places, unit_kev * energies.clip(-1e30, 1e30), channels)
