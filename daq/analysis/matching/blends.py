"""The lines of sources as a detector shows them: which are strong, and which run together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from daq.analysis.nuclides import SOURCES, GammaLine, lines_of
from daq.analysis.peak import Match

_TRIED_LINES = 3
"""Of each source."""
_BLEND_FWHM = 0.8
_GROUP_SHARE = 0.015
"""How far the X-rays of a group lie from their mean energy."""
_KNEE_KEV = 130.0
"""Efficiency is taken as flat up to here, and as falling with 1 / energy beyond."""
_RESOLUTION_STEP = 0.03
"""Resolutions that differ by less than this share give the same blends."""

UNNAMED = "unnamed "
"""What the name of a source begins with if nobody has said that it is there."""
UNNAMED_LINES = {
    source: tuple(replace(line, source=UNNAMED + source) for line in lines_of([source]))
    for source in SOURCES
}
POTASSIUM = GammaLine(f"{UNNAMED}K", 1460.822, 0.8)
AMBIENT = (
    POTASSIUM,
    GammaLine(f"{UNNAMED}Tl", 2614.511, 0.5),
    GammaLine(f"{UNNAMED}Bi", 609.312, 0.3, is_group=True),  # with 583 keV, in a scintillator
    GammaLine(f"{UNNAMED}Bi, high", 1764.494, 0.3),
)
"""Lines that need no source. In place of an intensity, each has the chance that it shows."""
AMBIENT_ODDS = {line.source: math.log(line.intensity_percent) for line in AMBIENT}


@dataclass(frozen=True, slots=True)
class Blend:
    """The lines of one source that the detector shows as one peak."""

    source: str
    energy_kev: float
    spread_kev: float
    area: float
    """Expected, but for a factor that all of the source's lines share."""

    @property
    def strength(self) -> float:
        return self.area * self.energy_kev


def is_named(match: Match) -> bool:
    return not match.source.startswith(UNNAMED)


def leading(lines: Sequence[GammaLine]) -> list[GammaLine]:
    """The lines of each source that would show among its strongest peaks."""
    leading = []
    for source in sorted({line.source for line in lines}):
        strengths = {line: _strength(line) for line in lines if line.source == source}
        ranked = sorted(strengths, key=lambda line: -strengths[line])[:_TRIED_LINES]
        leading += [line for line in ranked if strengths[line] > 0.4 * strengths[ranked[0]]]
    return leading


def blends_of(
    lines: Sequence[GammaLine], root_kev: float, first: GammaLine | None = None
) -> list[Blend]:
    """The lines at a FWHM of `root_kev * sqrt(energy)`: `first`, then the strongest first."""
    steps = round(math.log(root_kev) / _RESOLUTION_STEP)
    return _blends(tuple(lines), math.exp(steps * _RESOLUTION_STEP), first)


@lru_cache(maxsize=2048)
def _blends(lines: tuple[GammaLine, ...], root_kev: float, first: GammaLine | None) -> list[Blend]:
    left, found = sorted(lines, key=lambda line: (line != first, -_strength(line))), []
    while left:
        lead = left[0]
        reach = _BLEND_FWHM * root_kev * math.sqrt(lead.energy_kev)
        members = [
            line
            for line in left
            if line.source == lead.source and abs(line.energy_kev - lead.energy_kev) <= reach
        ]
        area = sum(map(_expected_area, members))
        shift = sum((m.energy_kev - lead.energy_kev) * _expected_area(m) for m in members) / area
        spread = math.hypot(shift, _GROUP_SHARE * lead.energy_kev * lead.is_group)
        found.append(Blend(lead.source, lead.energy_kev + shift, spread, area))
        left = [line for line in left if line not in members]
    return found


def _expected_area(line: GammaLine) -> float:
    return line.intensity_percent / max(line.energy_kev, _KNEE_KEV)


def _strength(line: GammaLine) -> float:
    return _expected_area(line) * line.energy_kev
