"""Solves the normal equations for an update that keeps each parameter within its bounds."""

from daq.analysis.jit import inner
from daq.analysis.kernels.lanes import LANES, counting, if_equal, load, store
from daq.analysis.kernels.model import Workspace

_LEAST_VARIANCE = 1e-30


@inner
def solve(work: Workspace, size: int) -> float:
    """Find the update, and return the fall in cost that it promises.

    The parameter that would cross its bound first is pinned to it, and the rest follow.
    """
    h, update = work.hessian, work.update
    for a in range(size):
        work.diagonal[a] = h[a, a] = h[a, a] * (1 + 1e-10) + 1e-30
        for b in range(a):
            h[b, a] = h[a, b]
    for b in range(0, size, LANES):
        store(update, b, load(work.gradient, b))
    for a in range(size):
        _sweep(work, size, a, max(h[a, a], 1e-12 * work.diagonal[a]), update[a], True)
    for _ in range(size):
        first, soonest = -1, 1.0
        for a in range(size):
            room = min(
                max(update[a], work.lowest[a] - work.value[a]), work.highest[a] - work.value[a]
            )
            if abs(room) < soonest * abs(update[a]) and h[a, a]:
                first, soonest = a, abs(room / update[a])
        if first < 0:
            break
        pinned = soonest * update[first]
        _sweep(work, size, first, -variance_of(work, first), update[first] - pinned, False)
        update[first] = pinned
    promised = 0.0
    for a in range(size):
        promised += update[a] * work.gradient[a]
    return abs(promised)


@inner
def variance_of(work: Workspace, a: int) -> float:
    """Of a parameter, after `solve`."""
    return max(-float(work.hessian[a, a]), _LEAST_VARIANCE)


@inner
def _sweep(work: Workspace, size: int, k: int, pivot: float, excess: float, free: bool) -> None:
    """Beaton's sweep operator, on the Hessian and the update.

    Sweeping every parameter leaves the solution, and the covariance with its sign changed.
    Sweeping one again holds it, and what is left is the covariance of the others given that one.
    """
    h, row, inverse = work.hessian, work.pivot_row, 1 / pivot
    for b in range(0, size, LANES):
        store(row, b, load(h[k], b))
    for b in range(0, size, LANES):
        kept = if_equal(counting(b), k, 0.0, 1.0)
        scaled = if_equal(counting(b), k, -1.0 * free, load(row, b)) * inverse
        for a in range(size):
            store(h[a], b, kept * load(h[a], b) - row[a] * scaled)
        store(h[k], b, scaled * (1.0 * free))
        store(work.update, b, kept * load(work.update, b) - excess * scaled)
