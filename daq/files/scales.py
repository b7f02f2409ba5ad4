"""Energy scales from what files hold: polynomials, points, tables and corrections."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.polynomial import polyval

from daq.files import doubts
from daq.files.fields import number
from daq.spectrum import Calibration, Doubles

KEV_PER_UNIT = {"ev": 1e-3, "kev": 1.0, "mev": 1e3}
EDGE = 0.5
"""Where our channel 0 lies in a scale that gives each channel's lower edge."""
MAX_TERMS = 32

_ABSURD = 1e9
"""For a channel, an energy or a coefficient."""
_TABLE_DEGREE, _POINTS_DEGREE = 5, 4
_SAME_CHANNELS = 0.01
"""A polynomial stands for a table if it is this close, beyond the table's rounding."""
_POINT_CHANNELS = 0.5
"""How well a calibration point is known."""
_SINGLE = 3e-7
"""The precision of the numbers that many programs compute with."""
_FITTED_POINTS, _SPLINE_KNOTS = 2000, 200


@dataclass(frozen=True, slots=True)
class TabulatedCalibration(Calibration):
    """A scale that no polynomial gives: the nearest one, and what each channel adds to it."""

    corrections_kev: Doubles = field(compare=False, repr=False)

    @property
    def largest_correction_kev(self) -> float:
        return float(np.abs(self.corrections_kev).max())

    def energy_kev(self, channel: float) -> float:
        correction = np.interp(channel, np.arange(len(self.corrections_kev)), self.corrections_kev)
        energy: float = Calibration.energy_kev(self, channel) + correction
        return energy if np.ndim(energy) else float(energy)

    def kev_per_channel(self, channel: float) -> float:
        return (self.energy_kev(channel + 1) - self.energy_kev(channel - 1)) / 2


def energies_kev(calibration: Calibration, channels: Doubles) -> Doubles:
    return np.asarray(calibration.energy_kev(channels))  # type: ignore[arg-type]


def as_polynomial(calibration: Calibration | None) -> tuple[Calibration | None, str]:
    """The scale as a monitor can carry it through changes of gain, and what is lost by that."""
    if not isinstance(calibration, TabulatedCalibration):
        return calibration, ""
    return Calibration(calibration.coefficients), (
        "the energy scale is a table; the polynomial that is followed in its place is "
        f"up to {calibration.largest_correction_kev:.2g} keV off it"
    )


def shifted(coefficients: Sequence[float], by: float) -> tuple[float, ...]:
    """The coefficients of p(channel + by)."""
    return tuple(
        sum(
            math.comb(power, low) * coefficient * by ** (power - low)
            for power, coefficient in enumerate(coefficients[low:], low)
        )
        for low in range(len(coefficients))
    )


def from_polynomial(
    words: Sequence[object], channels: int, first: float = 0.0, unit_kev: float = 1.0
) -> Calibration | None:
    """A file's polynomial, in which our channel 0 is at `first`; None for a placeholder."""
    terms = _terms(words)
    if terms is not None and (len(terms) < 2 or terms == [0, 1]):
        return None
    if terms is not None and abs(first) < _ABSURD:
        calibration = Calibration(shifted([unit_kev * term for term in terms], first))
        if all(calibration.kev_per_channel(part * channels) > 0 for part in (0.1, 0.5, 0.9)):
            return calibration
    doubts.unreadable("calibration", " ".join(map(str, words[:MAX_TERMS])))
    return None


def from_full_range(
    terms: Sequence[float], channels: int, unit_kev: float = 1.0
) -> Calibration | None:
    """GADRAS's form: a cubic in the fraction x of the range, plus a fifth term over 1 + 60 x."""
    cubic = [term / channels**power for power, term in enumerate(terms[:4])]
    scale = from_polynomial(cubic, channels, EDGE, unit_kev)
    if scale is None or not any(terms[4:5]):
        return scale
    places = np.arange(channels, dtype=np.float64)
    low = unit_kev * np.clip(terms[4], -_ABSURD, _ABSURD) / (1 + 60 * (places + EDGE) / channels)
    return from_table(places, energies_kev(scale, places) + low, channels)


def from_our_words(text: str) -> Calibration | None:
    """The polynomial that `our_words` wrote, which is never a placeholder."""
    terms = _terms(text.split(maxsplit=MAX_TERMS))
    return Calibration(tuple(terms)) if terms else None


def our_words(calibration: Calibration) -> str:
    return " ".join(repr(float(term)) for term in calibration.coefficients)


def _terms(words: Sequence[object]) -> list[float] | None:
    values = [number(word) for word in words[: MAX_TERMS + 1]]
    terms = [value for value in values if value is not None and abs(value) <= _ABSURD]
    if len(terms) < len(values) or len(terms) > MAX_TERMS:
        return None
    while terms and terms[-1] == 0:
        terms.pop()
    return terms


def from_points(
    points: Sequence[tuple[float, float]],
    channels: int,
    first: float = 0.0,
    unit_kev: float = 1.0,
    most_degree: int = _POINTS_DEGREE,
) -> Calibration | None:
    """The simplest polynomial through pairs of channel and energy. If none passes through all,
    they scatter, and a parabola is fitted."""
    places, energies = np.array([p for p in points if any(p)], np.float64).reshape(-1, 2).T
    if len(set(places)) < 2 or max(np.abs(places).max(), np.abs(energies).max()) > _ABSURD:
        if len(places):
            doubts.note("its calibration points give no scale, and are left out")
        return None
    allowed = _POINT_CHANNELS * np.ptp(energies) / np.ptp(places)
    degrees = range(1, min(most_degree, len(set(places)) - 1) + 1)
    fits = [_fit(places, energies, degree) for degree in degrees]
    close = (terms for terms in fits if np.abs(polyval(places, terms) - energies).max() <= allowed)
    return from_polynomial(next(close, fits[:2][-1]), channels, first, unit_kev)


def agrees(calibration: Calibration, points: Sequence[tuple[float, float]]) -> bool:
    """Whether the scale passes through calibration points."""
    return all(
        abs(calibration.energy_kev(place) - energy)
        <= _POINT_CHANNELS * calibration.kev_per_channel(place)
        for place, energy in points
    )


def from_table(
    places: Doubles,
    energies: Doubles,
    channels: int,
    rounding_kev: Doubles | float = 0.0,
    stated: Sequence[Calibration] = (),
) -> Calibration | None:
    """A scale with these energies at these rising places: the first `stated` one that has them,
    else the simplest polynomial that has, else the table itself."""
    sound = len(places) > 1 and np.abs(np.r_[places, energies]).max() <= _ABSURD
    if sound and np.diff(places).min() > 1 / _ABSURD:
        width_kev = np.ptp(energies) / np.ptp(places)
        allowed = 0.6 * rounding_kev + _SINGLE * np.abs(energies) + _SAME_CHANNELS * width_kev
        for calibration in stated:
            if np.all(np.abs(energies_kev(calibration, places) - energies) <= allowed):
                return calibration
        if width_kev > 1 / _ABSURD and energies[-1] > energies[0]:
            return _nearest(places, energies, channels, allowed)
    doubts.note("its table of energies does not rise, and is left out")
    return None


def _nearest(
    places: Doubles, energies: Doubles, channels: int, allowed: Doubles
) -> Calibration | None:
    some = slice(None, None, -(-len(places) // _FITTED_POINTS))
    for degree in range(1, min(_TABLE_DEGREE, len(places) - 1) + 1):
        terms = _fit(places[some], energies[some], degree, 1 / allowed[some])
        misfit = energies - polyval(places, terms)
        if np.all(np.abs(misfit) <= allowed):
            return from_polynomial(terms, channels)
    every = np.arange(channels, dtype=np.float64)
    # Beyond the table's ends, channels keep their width.
    inside = every.clip(places[0], places[-1])
    widths = np.diff(energies)[[0, -1]] / np.diff(places)[[0, -1]]
    beyond = (every - inside) * np.where(every < inside, *widths)
    kept = np.interp(inside, places, misfit) + polyval(inside, terms) + beyond
    return TabulatedCalibration(tuple(terms), kept - polyval(every, terms))


def from_edges(
    edges: Sequence[float], channels: int, stated: Sequence[Calibration] = ()
) -> Calibration | None:
    """From each channel's lower edge. Those below 0 keV are often written as zero."""
    energies = np.array(edges[: channels + 1], np.float64).clip(-1e30, 1e30)
    places = np.arange(len(energies)) - EDGE
    kept = energies != 0
    # A first edge of zero is true if its channel is as wide as the next.
    kept[:1] |= (
        not stated and len(kept) > 2 and abs(2 * energies[1] - energies[2]) < energies[1] / 10
    )
    if not kept.any():
        return stated[0] if stated else None
    return from_table(places[kept], energies[kept], channels, rounding(edges), stated)


def with_deviations(
    calibration: Calibration | None, pairs: Sequence[tuple[float, float]], channels: int
) -> Calibration | None:
    """Apply deviation pairs: true energies, each with what the polynomial lacks there."""
    if calibration is None or not any(deviation for _, deviation in pairs):
        return calibration
    known = {round(energy - deviation, 3): deviation for energy, deviation in pairs}
    # One pair alone corrects the gain.
    knots, deviations = np.array(
        sorted(({0.0: 0.0} | known if len(known) == 1 else known).items())
    ).T
    if max(np.abs(knots).max(), np.abs(deviations).max()) > _ABSURD:
        doubts.note("its deviation pairs cannot be read, so its calibration is left out")
        return None
    places = np.arange(channels, dtype=np.float64)
    energies = energies_kev(calibration, places)
    return from_table(places, energies + _spline(knots, deviations, energies), channels)


def _spline(knots: Doubles, values: Doubles, at: Doubles) -> Doubles:
    """Cubic, unbent at its first knot and level from its last, as GADRAS and InterSpec have it."""
    if not 1 < len(knots) <= _SPLINE_KNOTS:
        return np.interp(at, knots, values)
    steps = np.diff(knots)
    slopes = np.diff(values) / steps
    system = np.diag(np.r_[1, 2 * (steps + np.r_[steps[1:], 0])])
    system += np.diag(steps, -1) + np.diag(np.r_[0, steps[1:]], 1)
    bends = np.linalg.solve(system, 6 * np.r_[0, np.diff(np.r_[slopes, 0])])
    at = at.clip(knots[0], knots[-1])
    low = np.searchsorted(knots[1:-1], at)
    past, ahead = at - knots[low], knots[low + 1] - at
    bow = bends[low] * (steps[low] + ahead) + bends[low + 1] * (steps[low] + past)
    curve: Doubles = values[low] + slopes[low] * past - past * ahead * bow / (6 * steps[low])
    return curve


def rounding(values: Sequence[float] | Doubles) -> float:
    """The step to which the largest of some numbers were rounded, as far as their digits show."""
    largest = np.sort(np.abs(values))[-20:].clip(max=_ABSURD)
    steps = (10.0**power for power in range(1, -7, -1))
    return next((s for s in steps if np.abs(largest / s - np.round(largest / s)).max() < 1e-4), 0.0)


def _fit(
    places: Doubles, energies: Doubles, degree: int, weights: Doubles | None = None
) -> list[float]:
    fit, _ = Polynomial.fit(places, energies, degree, full=True, w=weights)
    terms = fit.convert().coef
    # A term that moves no energy is left over from rounding, and would hide a placeholder.
    reach = np.abs(terms) * np.abs(places).max() ** np.arange(len(terms))
    return [float(f"{term:.12g}") for term in np.where(reach > 1e-12 * reach.max(), terms, 0.0)]
