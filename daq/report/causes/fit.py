"""Fit a line's gain as a slow drift plus a coefficient times the lagged temperature.

What neither explains is taken for white noise, a wander that forgets, and a random walk. Their
sizes and the lag are not known, so a Metropolis chain averages over them, as do the errors.
"""

import math
from dataclasses import dataclass

import numpy as np

from daq.analysis.quality import Figure
from daq.report.causes.kernels import whitened
from daq.report.causes.temperature import LAGS_S, Felt
from daq.spectrum import Doubles

LEAST_POINTS = 8
GUESSED = 0.1
"""A point is left out if the log misses more than this share of its time."""
_UNKNOWN_PERCENT = 100.0
"""The sigma of the level at the start, and after a step."""
_LEAPS = 0.2
"""The share of the proposals that go anywhere, so that the chain sticks nowhere."""
_STEP_SIGMAS = 8.0
"""A change from one point to the next that is so far beyond the usual is a step."""
_CLOCK_OFF_S = 0.02, 1800.0
"""The range of the sigma by which the log's clock may be off. Most of it means no error at all."""
_USUAL_PERCENT_PER_K = 0.4
_PRIOR_SIGMA = 10.0
"""Of the coefficient in %/K, and of the drift in % over the whole period."""


@dataclass(frozen=True, slots=True, eq=False)
class Causes:
    percent_per_day: Figure
    percent_per_kelvin: Figure | None = None
    lag_s: Figure | None = None
    thermal_percent: Doubles | None = None
    """The temperature's share of each point, about its mean."""


def steps_in(gains: Doubles, errors: Doubles) -> Doubles:
    """1 at each point before which the gain may have jumped. A part of a step is also in the
    neighbour within which it fell."""
    changes = np.diff(gains)
    changes = abs(changes - np.median(changes))
    usual = np.maximum(1.48 * np.median(changes), np.hypot(errors[1:], errors[:-1]))
    near = np.convolve(changes > _STEP_SIGMAS * usual, np.ones(3), "same")
    return np.concatenate([[0.0], near > 0])


def fit(
    days: Doubles, gains: Doubles, errors: Doubles, steps: Doubles, felt: Felt | None, rounds: int
) -> Causes:
    """`gains` and their `errors` are in per cent. Each round tries to move every parameter."""
    model = _Model(days, gains, errors, steps, felt)
    random = np.random.default_rng(0)
    here = (model.low + model.high) / 2
    state, spreads, kept = model.at(here), (model.high - model.low) / 4, []
    for draw in range(rounds * len(here)):
        which, there = draw % len(here), here.copy()
        there[which] += spreads[which] * random.normal()
        if random.random() < _LEAPS:
            there[which] = random.uniform(model.low[which], model.high[which])
        accepted = False
        if model.low[which] <= there[which] <= model.high[which]:
            tried = model.at(there)
            if accepted := -random.exponential() < tried[0] - state[0]:
                here, state = there, tried
        if draw < rounds * len(here) / 3:
            spreads[which] *= 1.3 if accepted else 0.9
        else:
            kept.append((*state[1], *state[2], here[-1]))
    draws, width = np.array(kept), len(state[1])
    means = draws[:, :width].mean(axis=0)
    errs = np.sqrt(draws[:, :width].var(axis=0) + draws[:, width:-1].mean(axis=0))
    slope = float(means[0] / model.length), float(errs[0] / model.length)
    if felt is None:
        return Causes(slope)
    lags_s = np.exp(np.interp(draws[:, -1], np.arange(len(LAGS_S)), np.log(LAGS_S)))
    celsius = _between(felt.celsius, float(np.median(draws[:, -1])))
    return Causes(
        slope,
        (float(means[1]), float(errs[1])),
        (float(lags_s.mean()), float(lags_s.std())),
        means[1] * (celsius - celsius.mean()),
    )


class _Model:
    """Its parameters are the logarithms of the three noises and the memory. With a temperature,
    they go on with those of the noise where it was not logged and of its clock's error,
    and the lag's row."""

    def __init__(
        self, days: Doubles, gains: Doubles, errors: Doubles, steps: Doubles, felt: Felt | None
    ) -> None:
        self.length = float(days[-1] - days[0])
        self._gaps, self._variances, self._felt = np.diff(days, prepend=-np.inf), errors**2, felt
        if felt:  # a point whose own temperature is a guess says nothing, least of all of the lag
            self._variances += _UNKNOWN_PERCENT**2 * (felt.unknown[0] > GUESSED)
        self._walked = np.diff(days, prepend=days[0]) / self.length
        self._jumps = _UNKNOWN_PERCENT**2 * np.concatenate([[1.0], steps[1:]])
        # The states: the walk, the wander, and what a wrong guess of the temperature leaves.
        self._kept, self._added = np.ones((3, len(days))), np.zeros((3, len(days)))
        self._columns = np.zeros((len(days), 4 if felt else 2))
        self._columns[:, 0] = (days - days[0]) / self.length
        self._columns[:, -1] = gains - gains[0]
        least = math.log(float(np.median(errors)) / math.sqrt(len(days)))
        most = max(math.log(float(np.ptp(gains)) + 1e-9), least + 1)
        memories = math.log(self.length / len(days) / 2), math.log(self.length / 4)
        bounds = (
            [(least, most)] * 3
            + [memories]
            + [(least, most), (*np.log(_CLOCK_OFF_S),), (0.0, len(LAGS_S) - 1.0)] * bool(felt)
        )
        self.low, self.high = np.array(bounds).T

    def at(self, parameters: Doubles) -> tuple[float, Doubles, Doubles]:
        """The log likelihood with the coefficients integrated out, those, and their variances."""
        white, walk, swing, memory = np.exp(parameters[:4]).tolist()
        # Beside a wander, a walk of its size cannot be ruled out, and would spoil the slope.
        walk = math.hypot(walk, swing)
        kept, added, columns = self._kept, self._added, self._columns
        kept[1] = np.exp(-self._gaps / memory)
        added[0] = walk**2 * self._walked + self._jumps
        added[1] = swing**2 * (1 - kept[1] ** 2)
        if felt := self._felt:
            guessed, off_s = np.exp(parameters[4:6]).tolist()
            celsius, unknown = (
                _between(rows, parameters[-1]) for rows in (felt.celsius, felt.unknown)
            )
            lag_s = float(_between(LAGS_S, parameters[-1]))
            kept[2] = np.exp(-self._gaps * (86400 / lag_s))
            unknown[1:] -= kept[2, 1:] * unknown[:-1]
            added[2] = guessed**2 * np.maximum(unknown, 0) * (1 + kept[2])
            columns[:, 1] = celsius - celsius[0]
            # A clock's error adds the rate of change, which the lag's equation gives.
            rate = (felt.celsius[0] - celsius) / lag_s
            columns[:, 2] = _USUAL_PERCENT_PER_K * off_s / _PRIOR_SIGMA * rate
        columns, log_det = whitened(kept, added, self._variances + white**2, columns)
        products = columns.T @ columns
        normal = products[:-1, :-1] + np.eye(len(products) - 1) / _PRIOR_SIGMA**2
        covariance = np.linalg.inv(normal)
        terms = covariance @ products[:-1, -1]
        chi2 = products[-1, -1] - terms @ products[:-1, -1]
        cost = float(chi2 + log_det + np.linalg.slogdet(normal)[1])
        return -cost / 2, terms, np.asarray(covariance.diagonal(), np.float64)


def _between(rows: Doubles, row: float) -> Doubles:
    below = min(int(row), len(rows) - 2)
    return np.asarray(rows[below] + (row - below) * (rows[below + 1] - rows[below]))
