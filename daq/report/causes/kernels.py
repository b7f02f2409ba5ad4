"""The two recursions of the fit: a detector's lag behind the air, and a Kalman filter."""

import math

import numpy as np

from daq.analysis.jit import kernel
from daq.spectrum import Doubles

_STATES = 3


@kernel
def lagged(values: Doubles, steps: float, start: float) -> Doubles:
    """The mean in each step of x, where dx/dt = (value - x) / lag, and the lag is so many steps."""
    kept = math.exp(-1 / steps)
    means, x = np.empty(len(values)), start
    for i in range(len(values)):
        means[i] = values[i] + (x - values[i]) * steps * (1 - kept)
        x = values[i] + (x - values[i]) * kept
    return means


@kernel
def whitened(
    kept: Doubles, added: Doubles, variances: Doubles, columns: Doubles
) -> tuple[Doubles, float]:
    """C^(-1/2) times `columns`, and ln det C.

    C is the covariance of white noise with those `variances`, plus some hidden states. Before point
    i, state s is multiplied by `kept[s, i]` and gains the variance `added[s, i]`.
    """
    points, width = columns.shape
    out, states = np.empty((points, width)), np.zeros((_STATES, width))
    covariance, share, log_det = np.zeros((_STATES, _STATES)), np.empty(_STATES), 0.0
    for i in range(points):
        total = variances[i]
        for s in range(_STATES):
            share[s] = added[s, i]
            for t in range(_STATES):
                covariance[s, t] *= kept[s, i] * kept[t, i]
                share[s] += covariance[s, t]
            covariance[s, s] += added[s, i]
            total += share[s]
        root = math.sqrt(total)
        for j in range(width):
            surprise = columns[i, j]
            for s in range(_STATES):
                states[s, j] *= kept[s, i]
                surprise -= states[s, j]
            out[i, j] = surprise / root
            for s in range(_STATES):
                states[s, j] += share[s] / total * surprise
        for s in range(_STATES):
            for t in range(_STATES):
                covariance[s, t] -= share[s] * share[t] / total
        log_det += math.log(total)
    return out, log_det
