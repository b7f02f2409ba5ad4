"""Undo a change of gain, conserving counts and the width of narrow peaks."""

import numpy as np

from daq.analysis.jit import kernel
from daq.spectrum import Doubles, GainShift

_REACH = 3
"""The interpolating polynomial runs through this many edges on either side."""


def rebin(counts: Doubles, shift: GainShift) -> Doubles:
    """The counts as they would have been without `shift`.

    What falls off either end stays in the end channel. A channel beside a lone count can come
    out below zero: clipping it would widen the peaks of a sum of sparse spectra.
    """
    return _rebin(counts, shift.gain, shift.shift)


@kernel
def _rebin(counts: Doubles, gain: float, shift: float) -> Doubles:
    """Differences of the running sum, interpolated at the new edges by a Lagrange quintic."""
    size = len(counts)
    below = np.zeros(size + 1 + 2 * _REACH)
    total = 0.0
    for channel in range(size):
        total += counts[channel]
        below[_REACH + 1 + channel] = total
    below[_REACH + size :] = total

    rebinned = np.empty(size)
    previous = 0.0
    for channel in range(size - 1):
        edge = min(max(gain * (channel + 0.5) + shift + 0.5, 0.0), float(size))
        whole = int(edge)
        t, at = edge - whole, whole + _REACH
        base = below[at]
        inner, middle, outer = t * (t - 1), (t + 1) * (t - 2), (t + 2) * (t - 3)
        value = base + (
            (below[at + 1] - base) * middle * outer * t / 12
            + ((below[at - 1] - base) * (t - 2) - (below[at + 2] - base) * (t + 1))
            * (inner * outer / 24)
            + ((below[at + 3] - base) * (t + 2) - (below[at - 2] - base) * (t - 3))
            * (inner * middle / 120)
        )
        rebinned[channel] = value - previous
        previous = value
    if size:
        rebinned[size - 1] = total - previous
    return rebinned
