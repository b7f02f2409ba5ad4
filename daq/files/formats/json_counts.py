"""JSON: NPES, or a plain list of counts with what stands beside it, once or on each line."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from daq.errors import InputError
from daq.files import fields, limits, notes, scales
from daq.files.file import File
from daq.files.formats import npes
from daq.files.tables import likeness
from daq.spectrum import MAX_CHANNELS, Calibration, Spectrum

_START = re.compile(r"\s*(?:\{\s*(?:\"|\}|$)|\[\s*(?:[\[{]|[0-9.]+\s*,\s*[0-9.]+\s*,))")
_COUNTS = re.compile(r"(?i)(?:\w*_)?(?:counts?|spectrum|hist(?:ogram)?)(?:_?data)?")
_MAYBE_COUNTS = re.compile(r"(?i)data|values|channels|bins|y|")
_ENERGIES = re.compile(r"(?i)energ(?:y|ies)(?:_?kev)?|kev")
_MAX_DEPTH = 4
_MAX_KEYS = 200


def recognises(file: File) -> bool:
    return _START.match(file.text) is not None


def read(file: File) -> Iterator[Spectrum]:
    found, fault = False, InputError("it is JSON, but holds no list of counts")
    for document in _documents(file.text):
        try:
            spectra = npes.read(document) or list(_plain(document, "", {}, _MAX_DEPTH))
        except likeness.NoSpectrumError as error:
            spectra, fault = [], error
        found |= bool(spectra)
        yield from spectra
    if not found:
        raise fault


def _documents(text: str) -> Iterator[Any]:
    limits.check_parts(text, "[{:", "lists, objects and keys")
    for match in re.finditer(r"\[[^\[\]{}]*+", text):
        if text.count(",", *match.span()) >= MAX_CHANNELS:
            raise InputError(limits.TOO_MANY_CHANNELS)
    decoder, at = json.JSONDecoder(), 0
    following = re.compile(r"\S")
    while begins := following.search(text, at):
        try:
            document, at = decoder.raw_decode(text, begins.start())
        except (ValueError, RecursionError) as error:
            ended = text.count("{") <= text.count("}") and text.count("[") <= text.count("]")
            raise InputError(
                f"it is {'' if ended else 'cut off, and '}not valid JSON: {error}"
            ) from None
        yield document


def _plain(value: Any, key: str, beside: dict[str, Any], depth: int) -> Iterator[Spectrum]:
    if isinstance(value, list) and value and type(value[0]) in (int, float, str):
        if _COUNTS.fullmatch(key) or _MAYBE_COUNTS.fullmatch(key):
            yield _spectrum(value, key, beside)
    elif isinstance(value, list) and depth:
        for each in value:
            yield from _plain(each, key, beside, depth - 1)
    elif isinstance(value, dict) and depth:
        # Beside a list that is called counts, the others are its channels or energies.
        named = any(_COUNTS.fullmatch(name) for name in value)
        beside = dict([*value.items(), *beside.items()][:_MAX_KEYS][::-1])
        for name, each in value.items():
            if not (named and _MAYBE_COUNTS.fullmatch(name)):
                yield from _plain(each, name, beside, depth - 1)


def _spectrum(values: list[Any], key: str, beside: dict[str, Any]) -> Spectrum:
    try:
        counts = fields.parse_counts([str(count) for count in values])
    except InputError as error:
        raise likeness.NoSpectrumError(f"it is JSON, and under {key!r}, {error}") from None
    noted = notes.read(list(_lines(beside, 1)))
    if not noted.declare_a_spectrum:
        likeness.check_counts(counts)
    scale = _tabulated(beside, len(counts)) or noted.scale(len(counts))
    return noted.applied_to(Spectrum(counts, calibration=scale))


def _tabulated(beside: dict[str, Any], channels: int) -> Calibration | None:
    places = np.arange(channels, dtype=np.float64)
    for name, value in beside.items():
        if _ENERGIES.fullmatch(name) and isinstance(value, list) and len(value) == channels:
            energies = np.array(fields.numbers(value))
            if len(energies) == channels and np.ptp(energies.clip(-1e30, 1e30) - places):
                return scales.from_table(places, energies, channels, scales.rounding(energies))
    return None


def _lines(entries: dict[str, Any], depth: int, prefix: str = "") -> Iterator[str]:
    """The short entries, as the notes above a table would give them."""
    for name, value in list(entries.items())[:_MAX_KEYS]:
        if isinstance(value, dict):
            yield from _lines(value, depth - 1, f"{name[:80]} ") if depth else ()
        elif not isinstance(value, list):
            yield f"{prefix}{name[:80]}: {str(value)[:200]}"
        elif len(value) < likeness.FEWEST_CHANNELS and all(type(x) in (int, float) for x in value):
            yield f"{prefix}{name[:80]}: {' '.join(map(str, value))}"
