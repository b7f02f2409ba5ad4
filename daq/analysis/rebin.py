"""Undo a change of gain, conserving counts and the width of narrow peaks."""

import numpy as np

from daq.analysis.jit import inner, kernel
from daq.spectrum import Doubles, GainShift

_REACH = 3
"""The interpolating polynomial runs through this many edges on either side."""


def rebin(counts: Doubles, shift: GainShift) -> Doubles:
    """The counts as they would have been without `shift`.

    What falls off either end stays in the end channel. A channel beside a lone count can come
    out below zero: clipping it would widen the peaks of a sum of sparse spectra.
    """
    rebinned = np.empty(len(counts))  # a kernel takes longer to hand over a new array
    _rebin(counts, shift.gain, shift.shift, rebinned)
    return rebinned


@kernel
def _rebin(counts: Doubles, gain: float, shift: float, rebinned: Doubles) -> None:
    """Differences of the running sum, interpolated at the new edges by a Lagrange quintic."""
    size = len(counts)
    below, at_edges = np.zeros(size + 1 + 2 * _REACH), np.zeros(size + 1)
    total = 0.0
    for channel in range(size):
        total += counts[channel]
        below[_REACH + 1 + channel] = total
    below[_REACH + size :] = at_edges[size] = total

    first = 0
    while first < size - 1:
        # While the edges are a channel apart, their neighbours are too, and the loop vectorises.
        edge = min(max(gain * (first + 0.5) + shift + 0.5, 0.0), float(size))
        whole = int(edge)
        t = edge - whole
        room = (1 - t if gain > 1 else t) / max(abs(gain - 1), 1 / size) if edge else 0.0
        length = min(int(room), size - 2 - first, max(size - whole - 1, 0)) + 1
        _interpolate(below[whole + 1 :], t, gain - 1, at_edges[first + 1 : first + 1 + length])
        first += length
    for channel in range(size):
        rebinned[channel] = at_edges[channel + 1] - at_edges[channel]


@inner
def _interpolate(below: Doubles, first_t: float, t_step: float, values: Doubles) -> None:
    """Value i lies a share t of the way from `below[i + 2]` to the next."""
    for i in range(len(values)):
        t, base = first_t + np.int32(i) * t_step, below[i + 2]
        near, middle, far = t * (t - 1), (t + 1) * (t - 2), (t + 2) * (t - 3)
        values[i] = base + (
            (below[i + 3] - base) * middle * far * t / 12
            + ((below[i + 1] - base) * (t - 2) - (below[i + 4] - base) * (t + 1))
            * (near * far / 24)
            + ((below[i + 5] - base) * (t + 2) - (below[i] - base) * (t - 3))
            * (near * middle / 120)
        )
