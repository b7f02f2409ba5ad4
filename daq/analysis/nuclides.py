"""The lines of the usual calibration sources and of the natural background."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

from daq.errors import InputError

BACKGROUND = "background"

# Energy in keV, then photons in 100 decays. Ra-226 and Th-232 stand for their chains in
# equilibrium. A group of X-rays is one line at about (~) its mean energy.
_TABLE = {
    "Am-241": "~13.9 13, ~17.6 19, ~20.9 4.8, 26.345 2.3, 59.541 35.9",
    "Ba-133": "~30.85 96, ~35.1 22.6, 53.162 2.1, 79.614 2.6, 80.998 32.9, 276.399 7.2, "
    "302.851 18.3, 356.013 62.1, 383.849 8.9",
    "Bi-207": "~74.2 58, ~85.4 16, 569.698 97.8, 1063.656 74.5, 1770.228 6.9",
    "Cd-109": "~22.1 85, ~25.0 17, 88.034 3.7",
    "Ce-139": "~33.3 64, ~37.9 15, 165.858 79.9",
    "Co-57": "14.413 9.2, 122.061 85.6, 136.474 10.7",
    "Co-60": "1173.228 99.9, 1332.492 100",
    "Cr-51": "320.082 9.9",
    "Cs-134": "563.246 8.3, 569.331 15.4, 604.721 97.6, 795.864 85.5, 801.953 8.7, 1365.185 3.0",
    "Cs-137": "~32.06 5.6, ~36.5 1.3, 661.657 85.1",
    "Eu-152": "~39.91 59, ~45.6 15, 121.782 28.5, 244.697 7.6, 344.279 26.6, 411.117 2.2, "
    "443.961 3.1, 778.905 12.9, 867.380 4.2, 964.057 14.5, 1085.837 10.1, 1089.737 1.7, "
    "1112.076 13.7, 1212.948 1.4, 1299.142 1.6, 1408.013 20.9",
    "Eu-154": "~42.8 20, 123.071 40.4, 247.929 6.9, 591.755 5.0, 723.301 20.1, 756.802 4.5, "
    "873.183 12.1, 996.29 10.5, 1004.76 18.0, 1274.429 34.8",
    "Ge-68": "510.999 178, 1077.34 3.2",
    "I-131": "80.185 2.6, 284.305 6.1, 364.489 81.5, 636.989 7.2, 722.911 1.8",
    "K-40": "1460.822 10.7",
    "Lu-176": "~55.4 26, ~63.3 7, 88.34 14.5, 201.83 78.0, 306.78 93.6",
    "Mn-54": "834.848 100",
    "Na-22": "510.999 180.7, 1274.537 99.9",
    "Ra-226": "~76.3 17, 186.211 3.6, 241.997 7.3, 295.224 18.4, 351.932 35.6, 609.312 45.5, "
    "768.356 4.9, 934.061 3.1, 1120.287 14.9, 1238.11 5.8, 1377.669 4.0, 1729.595 2.9, "
    "1764.494 15.3, 2204.21 4.9, 2447.86 1.5",
    "Tc-99m": "140.511 89",
    "Th-232": "~76.3 28, 209.253 3.9, 238.632 43.6, 240.986 4.1, 270.245 3.5, 300.087 3.3, "
    "338.320 11.3, 463.004 4.4, 510.77 8.1, 583.187 30.5, 727.330 6.7, 794.947 4.3, "
    "860.557 4.5, 911.204 25.8, 964.766 5.0, 968.971 15.8, 1588.19 3.2, 2614.511 35.8",
    "U-235": "143.76 11.0, 163.356 5.1, 185.715 57.0, 205.316 5.0",
    "Y-88": "898.042 93.7, 1836.063 99.2",
    "Zn-65": "510.999 2.8, 1115.539 50.0",
}
SOURCES = tuple(_TABLE)
_YEAR = 365.2422
HALF_LIFE_DAYS = {
    "Am-241": 432.6 * _YEAR,
    "Ba-133": 10.54 * _YEAR,
    "Bi-207": 32 * _YEAR,
    "Cd-109": 461.9,
    "Ce-139": 137.64,
    "Co-57": 271.8,
    "Co-60": 5.2711 * _YEAR,
    "Cr-51": 27.704,
    "Cs-134": 2.0644 * _YEAR,
    "Cs-137": 30.05 * _YEAR,
    "Eu-152": 13.52 * _YEAR,
    "Eu-154": 8.601 * _YEAR,
    "Ge-68": 270.95,
    "I-131": 8.023,
    "K-40": 1.25e9 * _YEAR,
    "Lu-176": 3.7e10 * _YEAR,
    "Mn-54": 312.19,
    "Na-22": 2.6029 * _YEAR,
    "Ra-226": 1600 * _YEAR,
    "Tc-99m": 6.007 / 24,
    "Th-232": 1.40e10 * _YEAR,
    "U-235": 7.04e8 * _YEAR,
    "Y-88": 106.63,
    "Zn-65": 244.01,
}
_MAIN_LINE = 4.0
"""A main line is so many times as intense as any other gamma line of its nuclide."""
NATURAL = ("K-40", "Ra-226", "Th-232")
_ELEMENTS = {
    "americium": "am",
    "barium": "ba",
    "caesium": "cs",
    "cesium": "cs",
    "cobalt": "co",
    "europium": "eu",
    "potassium": "k",
    "radium": "ra",
    "sodium": "na",
    "thorium": "th",
}


@dataclass(frozen=True, slots=True)
class GammaLine:
    source: str
    energy_kev: float
    intensity_percent: float
    is_group: bool = False


def source_name(text: str) -> str:
    """The table's name for a source: "Co-60" for "co60", "60Co" or "cobalt 60"."""
    word = re.sub(r"[\s_\u2010-\u2015-]", "", text).lower()
    if word == BACKGROUND:
        return BACKGROUND
    for spelt, symbol in _ELEMENTS.items():
        word = word.replace(spelt, symbol)
    for name in _TABLE:
        symbol, mass = name.lower().split("-")
        if word in (symbol + mass, mass + symbol):
            return name
    raise InputError(
        f"the source {text[:40]!r} is not known; choose from {', '.join(_TABLE)} and {BACKGROUND}"
    )


def lines_of(sources: Iterable[str]) -> list[GammaLine]:
    """The lines of the sources, each once, in order of energy."""
    names = {source_name(source) for source in sources}
    if BACKGROUND in names:
        names = names - {BACKGROUND} | set(NATURAL)
    lines = [
        GammaLine(name, float(kev.lstrip("~")), float(intensity), kev.startswith("~"))
        for name in sorted(names)
        for kev, intensity in map(str.split, _TABLE[name].split(","))
    ]
    return sorted(lines, key=lambda line: line.energy_kev)


@cache
def main_line_kev(nuclide: str) -> float | None:
    gammas = [line for line in lines_of([nuclide]) if not line.is_group]
    main, *others = sorted(gammas, key=lambda line: -line.intensity_percent)
    alone = all(main.intensity_percent > _MAIN_LINE * each.intensity_percent for each in others)
    return main.energy_kev if alone else None


LIBRARY = lines_of(SOURCES)
