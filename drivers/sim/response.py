"""The pulse-height distribution of each source, tabulated finely and shared.

The tables are cumulative, so a channel's content is the difference between its two edges at any
gain. That conserves counts, and neither shifts nor broadens a line.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from daq.spectrum import Doubles

from .presets import Detector
from .sources import (
    ANNIHILATION_KEV,
    LEAD_K_EDGE_KEV,
    LEAD_X_RAYS,
    LED,
    LED_KEV,
    NATURAL_ACTIVITIES,
    NUCLIDES,
    Emissions,
)

BACKGROUND = "background"
HIGHEST_LINE_KEV = 2615.0

_TOP_KEV = 4000.0
_COUNTED_FROM_KEV = 15.0
_COARSE_CELLS_PER_SIGMA = 4  # the continuum needs less detail than the lines
_REACH_SIGMAS = 7

# Shares of the photons that miss the photopeak; the rest scatter once in the detector.
_MULTIPLE_SCATTER = 0.09
_BACKSCATTER = 0.08
_ESCAPE_PER_KEV = 2e-5  # for each escape peak, by the energy above the pair threshold
_TAIL_SIGMAS = 2.0
_SCATTERED_PER_DIRECT = 2.0  # most natural background has scattered in the walls

Lines = tuple[tuple[float, float], ...]
"""Pairs of energy in keV and share of the source's counts."""


@dataclass(frozen=True, slots=True, eq=False)
class Response:
    cumulative: Doubles
    """Counts below each node of `grid`, for one count above 15 keV."""
    lines: Lines


@lru_cache(maxsize=16)
def grid(detector: Detector) -> Doubles:
    """Energies that lie a fixed fraction of the local line width apart."""
    top_kev = _TOP_KEV + _REACH_SIGMAS * detector.sigma_kev(HIGHEST_LINE_KEV)
    energy = np.linspace(0, math.sqrt(top_kev), 4096) ** 2
    sigmas = _running_sum(np.diff(energy) / detector.sigma_kev(_centres(energy)))
    coarse_cells = math.ceil(sigmas[-1] * _COARSE_CELLS_PER_SIGMA)
    nodes = np.linspace(0, sigmas[-1], coarse_cells * _stride(detector) + 1)
    return np.interp(nodes, sigmas, energy)


@lru_cache(maxsize=32)
def mixture(detector: Detector, rates: tuple[tuple[str, float], ...]) -> Doubles:
    """Counts a second below each node of `grid`, for sources at these rates."""
    total = np.zeros_like(grid(detector))
    for source, cps in rates:
        total += cps * response(detector, source).cumulative
    return total


@lru_cache(maxsize=64)
def response(detector: Detector, source: str) -> Response:
    nodes = grid(detector)
    coarse = nodes[:: _stride(detector)]
    lines, continuum = _deposits(detector, source, coarse)
    centres, widths = _centres(nodes), np.diff(nodes)
    cells = widths * np.interp(centres, _centres(coarse), _blurred(continuum) / np.diff(coarse))
    for energy_kev, area in lines:
        sigma = detector.sigma_kev(energy_kev)
        reach = _REACH_SIGMAS * sigma
        near = slice(*np.searchsorted(centres, [energy_kev - reach, energy_kev + reach]))
        shape = np.exp(-0.5 * ((centres[near] - energy_kev) / sigma) ** 2)
        cells[near] += area * widths[near] * shape / (sigma * math.sqrt(math.tau))
    cumulative = _running_sum(cells)
    counted = float(cumulative[-1] - np.interp(_COUNTED_FROM_KEV, nodes, cumulative))
    return Response(cumulative / counted, tuple((kev, area / counted) for kev, area in lines))


@lru_cache(maxsize=1)
def normal_table() -> tuple[Doubles, Doubles]:
    """Nodes and values of the standard normal distribution function."""
    nodes = np.linspace(-_REACH_SIGMAS, _REACH_SIGMAS, 2048)
    return nodes, np.array([math.erfc(-z / math.sqrt(2)) / 2 for z in nodes])


def _deposits(detector: Detector, source: str, nodes: Doubles) -> tuple[Lines, Doubles]:
    """The lines, and the continuum between `nodes`, as a detector of perfect resolution sees."""
    if source == LED:
        return _flash(detector.photoelectrons), np.zeros(len(nodes) - 1)
    if source != BACKGROUND:
        return _gammas(detector, NUCLIDES[source], nodes)
    energy = _centres(nodes)
    if not detector.sees_gammas:
        return (), _spread(np.exp(-energy / 60), nodes)
    natural = tuple(
        (energy_kev, activity * intensity)
        for nuclide, activity in NATURAL_ACTIVITIES.items()
        for energy_kev, intensity in NUCLIDES[nuclide]
    )
    lines, continuum = _gammas(detector, natural, nodes)
    direct = continuum.sum() + sum(area for _, area in lines)
    skyshine = -np.expm1(-((energy / 70) ** 3)) * np.exp(-energy / 170)
    cosmic = 4e-4 * np.exp(-energy / 2000)
    return lines, continuum + _SCATTERED_PER_DIRECT * direct * _spread(skyshine + cosmic, nodes)


def _flash(photoelectrons: float | None) -> Lines:
    """One line, or one for each number of photoelectrons with its Poisson chance."""
    if photoelectrons is None:
        return ((LED_KEV, 1.0),)
    step_kev = LED_KEV / photoelectrons
    return tuple(
        (n * step_kev, math.exp(-photoelectrons) * photoelectrons**n / math.factorial(n))
        for n in range(1, max(int(_TOP_KEV / step_kev), 1) + 1)
    )


def _gammas(detector: Detector, emissions: Emissions, nodes: Doubles) -> tuple[Lines, Doubles]:
    exciting = sum(intensity for kev, intensity in emissions if kev > LEAD_K_EDGE_KEV)
    if x_rays := exciting * detector.shield_x_ray_percent / 100:
        emissions += tuple((kev, x_rays * share) for kev, share in LEAD_X_RAYS)
    lines = []
    continuum = np.zeros(len(nodes) - 1)
    for energy_kev, intensity in emissions:
        detected = intensity * detector.efficiency(energy_kev)
        absorbed = detected * detector.photofraction(energy_kev)
        tail = absorbed * detector.tail_percent / 100
        high_tail = absorbed * detector.high_tail_percent / 100
        lines.append((energy_kev, absorbed - tail - high_tail))
        scattered = detected - absorbed
        escaped = scattered * _ESCAPE_PER_KEV * (energy_kev - 2 * ANNIHILATION_KEV)
        if escaped > 0:
            lines += [(energy_kev - photons * ANNIHILATION_KEV, escaped) for photons in (1, 2)]
            scattered -= 2 * escaped
        continuum += scattered * _scatter(energy_kev, nodes)
        beyond = (nodes - energy_kev) / (_TAIL_SIGMAS * detector.sigma_kev(energy_kev))
        if tail:
            continuum += tail * np.diff(np.exp(np.minimum(beyond, 0)))
        if high_tail:
            continuum -= high_tail * np.diff(np.exp(-np.maximum(beyond, 0)))
    return tuple(lines), continuum


def _scatter(photon_kev: float, nodes: Doubles) -> Doubles:
    """Where the photons that miss the photopeak go. Sums to 1."""
    energy = _centres(nodes)
    alpha = photon_kev / ANNIHILATION_KEV
    backscatter_kev = photon_kev / (1 + 2 * alpha)
    edge_kev = photon_kev - backscatter_kev

    # The Klein-Nishina cross-section by the electron's share s of the energy.
    s = np.minimum(energy, edge_kev) / photon_kev
    klein_nishina = 2 + (s / (alpha * (1 - s))) ** 2 + s / (1 - s) * (s - 2 / alpha)
    single = _spread(klein_nishina, np.minimum(nodes, edge_kev))

    toward_peak = np.clip((energy - edge_kev) / backscatter_kev, 0, 1)
    multiple = _spread(0.1 + (1 - toward_peak) ** 2, np.clip(nodes, edge_kev, photon_kev))

    # Photons come back from the surroundings at 180 degrees or less, hence the long upper side.
    excess = energy / backscatter_kev - 1
    hump = np.exp(-np.maximum(excess, 0) / 0.25 - 0.5 * (np.minimum(excess, 0) / 0.08) ** 2)
    back = _spread(hump, np.minimum(nodes, photon_kev))

    single_share = 1 - _MULTIPLE_SCATTER - _BACKSCATTER
    return single_share * single + _MULTIPLE_SCATTER * multiple + _BACKSCATTER * back


def _spread(density: Doubles, nodes: Doubles) -> Doubles:
    """One count shared among the cells in proportion to `density`."""
    cells = density * np.diff(nodes)
    total = float(cells.sum())
    return cells / total if total > 0 else cells


def _blurred(coarse_cells: Doubles) -> Doubles:
    """With the detector's resolution, which is the same number of cells everywhere."""
    sigma = _COARSE_CELLS_PER_SIGMA
    reach = _REACH_SIGMAS * sigma
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    padded = np.pad(coarse_cells, reach, mode="symmetric")
    return np.asarray(np.convolve(padded, kernel / kernel.sum(), mode="valid"), dtype=np.float64)


def _stride(detector: Detector) -> int:
    return detector.cells_per_sigma // _COARSE_CELLS_PER_SIGMA


def _centres(nodes: Doubles) -> Doubles:
    return (nodes[1:] + nodes[:-1]) / 2


def _running_sum(cells: Doubles) -> Doubles:
    return np.concatenate(([0.0], np.cumsum(cells)))
