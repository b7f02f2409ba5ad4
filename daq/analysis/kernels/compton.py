"""Where the strong lines' Compton edges and backscatter humps lie, the energy scale being unknown.

A photon that scatters straight back keeps 1 / (1 + 2E / mc²) of its energy, and leaves the rest
behind: the first is the backscatter hump, the second the edge. So one number, the scale, places
both for every line. Each scale is weighted by how far the continuum falls at its edges.
"""

import math
from typing import Annotated

import numpy as np

from daq.analysis.jit import inner
from daq.analysis.kernels.records import layout
from daq.analysis.kernels.relief import mean_between
from daq.spectrum import Doubles

MAX_LINES, SCALES = 6, 32
_ELECTRON_KEV = 511.0
_KEV = np.geomspace(200.0, 3000.0, SCALES)  # of the line that scatters most
_SPAN = 0.05  # of an edge's energy: the continuum is averaged over this much
_MOST_SCATTERED = 12.0  # photons for each in the photopeak, as in the smallest crystals
_EDGE_AREA = 0.4  # of its line's: a smaller peak at an edge may be the edge itself
_CUSP = 1.15  # times the plateau: what stands higher before an edge is another line
_HIDDEN_ODDS = 1.5  # that some other continuum hides all edges, against one scale with no fall
_FALL_WEIGHT = 24.0  # log odds of a scale at whose edges the whole plateau falls away


class Scatterers:
    """The layout of a record: the lines whose scattered photons shape the continuum."""

    count: int
    position: Annotated[Doubles, MAX_LINES]
    fwhm: Annotated[Doubles, MAX_LINES]
    area: Annotated[Doubles, MAX_LINES]
    past: Annotated[Doubles, MAX_LINES]
    """Counts a channel in the continuum above the line."""
    chance: Annotated[Doubles, SCALES]
    kept: Annotated[Doubles, SCALES, MAX_LINES]
    """The share of its energy that a backscattered photon keeps."""
    plateau: Annotated[Doubles, SCALES, MAX_LINES]
    """Counts a channel that the line adds to the continuum under its edge."""


SCATTERERS = layout(Scatterers)


@inner
def offer_line(lines: Scatterers, position: float, fwhm: float, area: float) -> None:
    """Keep the lines that carry most energy, in that order."""
    place = lines.count
    while place and lines.area[place - 1] * lines.position[place - 1] < area * position:
        place -= 1
    lines.count = min(lines.count + 1, MAX_LINES)
    for k in range(lines.count - 1, place, -1):
        lines.position[k], lines.fwhm[k] = lines.position[k - 1], lines.fwhm[k - 1]
        lines.area[k] = lines.area[k - 1]
    if place < MAX_LINES:
        lines.position[place], lines.fwhm[place], lines.area[place] = position, fwhm, area


@inner
def _floor(cumulative: Doubles, start: float, span: float) -> float:
    """The continuum beside `start`: the least of three spans, since other lines may be there."""
    level = math.inf
    for k in range(3):
        near, far = start + k * span, start + (k + 1) * span
        level = min(level, mean_between(cumulative, min(near, far), max(near, far)))
    return level + 1 / max(abs(span), 1.0)


@inner
def _is_hidden(lines: Scatterers, edge: float, blur: float, area: float) -> bool:
    """Whether a line lies so close that its flank would pass for the fall."""
    hidden = False
    for k in range(lines.count):
        near = abs(lines.position[k] - edge) < lines.fwhm[k] / 2 + blur
        hidden |= near and lines.area[k] > _EDGE_AREA * area
    return hidden


@inner
def weigh_scales(lines: Scatterers, cumulative: Doubles) -> None:
    total = _HIDDEN_ODDS * SCALES
    for k in range(lines.count):
        at, fwhm = lines.position[k], lines.fwhm[k]
        lines.past[k] = _floor(cumulative, at + 1.5 * fwhm, max(fwhm, _SPAN * at))
    for scale in range(SCALES):
        kev = _KEV[scale]
        falls = weights = every = 0.0
        for k in range(lines.count):
            at, fwhm = lines.position[k], lines.fwhm[k]
            lines.kept[scale, k] = kept = 1 / (1 + 2 * kev * at / lines.position[0] / _ELECTRON_KEV)
            edge, span = (1 - kept) * at, _SPAN * (1 - kept) * at
            under = _floor(cumulative, edge - fwhm / 2, -span)
            lines.plateau[scale, k] = min(
                max(under - lines.past[k], 0.0), _MOST_SCATTERED * lines.area[k] / edge
            )
            blur = fwhm / 2 + span / 2
            every += lines.area[k] * at
            if _is_hidden(lines, edge, blur, lines.area[k]):
                continue
            before = min(mean_between(cumulative, edge - blur, edge), _CUSP * under)
            # A smooth continuum falls as fast further down, where a plateau is level.
            lower = mean_between(cumulative, edge - 5 * blur, edge - 4 * blur)
            trend = max(lower - mean_between(cumulative, edge - 3 * blur, edge - 2 * blur), 0.0)
            fall = (before - mean_between(cumulative, edge, edge + blur) - trend) / under
            falls, weights = (
                falls + lines.area[k] * at * max(fall, 0.0),
                weights + lines.area[k] * at,
            )
        lines.chance[scale] = math.exp(_FALL_WEIGHT * falls / max(weights, every / 2, 1e-9))
        total += lines.chance[scale]
    for scale in range(SCALES if lines.count else 0):
        lines.chance[scale] /= total
